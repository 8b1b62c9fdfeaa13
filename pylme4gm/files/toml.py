"""Settings files."""

import os
import tomllib
from typing import Any

from pylme4gm.errors import DataError
from pylme4gm.files.source.loading import existing_file


def read_toml(source: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(existing_file(source).read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError, OSError) as error:
        raise DataError(f"{str(source)!r} is not a TOML file in UTF-8: {error}. Correct it.") from error
