"""The columns of a fit's data, each typed once so that its levels are sorted once."""

from contextlib import suppress

from pylme4gm.data.columns import Column
from pylme4gm.data.frames import find_column
from pylme4gm.errors import DataError
from pylme4gm.model.fitted import FittedModel, per_fit


@per_fit
def _typed(fit: FittedModel, name: str) -> Column:
    return find_column(fit.data, name, "")


def fit_column(fit: FittedModel, name: str, asked_by: str) -> Column:
    """The column of the fitted rows. If there is none, the error names `asked_by`."""
    with suppress(DataError):
        return _typed(fit, name)
    try:
        return find_column(fit.data, name, asked_by)  # fails again, in the asker's name
    except DataError as error:
        if fit.provenance.r_call is None:
            raise
        if not name.isidentifier() and (short := name.rpartition("$")[2]) in fit.data.columns:
            raise DataError(f"{asked_by} names {name!r}. That column is called {short!r} here.") from None
        raise DataError(f"{error} A model from R holds only its own variables: pass the table in data=.") from None
