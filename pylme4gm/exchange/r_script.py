"""Fit.r_code: a standalone lme4 script that reproduces a fit from its data file."""

import math
import os
import re
import textwrap
from typing import Any

import pandas as pd

from pylme4gm import rbridge
from pylme4gm.data.formula import parse_formula, quoted_name
from pylme4gm.data.frames import SOURCE
from pylme4gm.errors import DataError
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.summary import approximation, beyond_lme4

_R_ENCODINGS = {
    "utf-8": "UTF-8",
    "utf-8-sig": "UTF-8-BOM",
    "utf-16": "UTF-16",
    "utf-16-le": "UTF-16LE",
    "latin-1": "latin1",
}
_HAVEN = {"xport": "read_xpt", "sas7bdat": "read_sas", "dta": "read_dta", "sav": "read_sav"}


def _literal(text: str) -> str:
    """An R string in printable ASCII, so that no label or path can become code."""

    def escape(character: str) -> str:
        if character in '"\\':
            return "\\" + character
        return character if " " <= character <= "~" else f"\\U{{{ord(character):x}}}"

    return '"' + "".join(map(escape, text)) + '"'


def _vector(texts: list[str]) -> str:
    return f"c({', '.join(map(_literal, texts))})"


def _reading(source: dict[str, Any], as_text: bool) -> list[str]:
    """The R lines that read the source into `trial`. With `as_text`, a text file's columns are left untyped."""
    kind, path = source.get("format", "text"), _literal(source.get("path", "data.csv"))
    missing = _vector(source.get("missing", ["", "NA"]))
    if kind == "package":
        name = _literal(source["data_set"])
        return [f"trial <- get(data(list = {name}, package = {_literal(source['package'])}))"]
    if "member" in source or kind in ("json", "xlsb"):
        raise DataError(f"R has no plain way to read {path}. Give r_code() the path of a CSV copy.")
    if kind == "rdata":
        return [f"trial <- as.data.frame(Find(is.data.frame, mget(load({path}))))"]
    if kind == "rds":
        return [f"trial <- as.data.frame(readRDS({path}))"]
    if kind == "parquet":
        return [f"trial <- as.data.frame(arrow::read_parquet({path}))"]
    if kind in _HAVEN:
        return [f"trial <- as.data.frame(haven::{_HAVEN[kind]}({path}))"]
    if kind in ("xlsx", "xls", "ods"):
        options = f"{_literal(source['sheet'])}, skip = {source['skip']}, na = {missing}"
        return [
            "trial <- "
            f"as.data.frame({'readODS::read_ods' if kind == 'ods' else 'readxl::read_excel'}({path}, {options}))"
        ]
    encoding = source.get("encoding", "utf-8")
    types = ', colClasses = "character"' if as_text else ""
    return [
        f"trial <- read.csv({path}, sep = {_literal(source.get('sep', ','))}, skip = {source.get('skip', 0)}, "
        f"fileEncoding = {_literal(_R_ENCODINGS.get(encoding, encoding))},",
        f"                  na.strings = {missing}, strip.white = TRUE, check.names = FALSE{types})",
    ]


def _selection(source: dict[str, Any]) -> list[str]:
    """The R line that repeats the command line's --where, if there was one."""
    typed = 'type.convert(trial, na.strings = c("", "NA"), as.is = TRUE)'
    return [f"trial <- trial[which(with({typed}, {source['where']})), ]"] if "where" in source else []


def _declared_missing(source: dict[str, Any]) -> list[str]:
    """The R lines that blank the codes which the file declares missing."""
    cells = {f"trial[[{_literal(name)}]]": codes for name, codes in source.get("missing_by_column", {}).items()}
    return [f"{cell}[as.character(unclass({cell})) %in% {_vector(codes)}] <- NA" for cell, codes in cells.items()]


def _conversion(column: dict[str, Any], is_group: bool, source: dict[str, Any], durations: pd.Index) -> str | None:
    """The R line that gives a column the type and levels that it was fitted with, if it needs one."""
    cell = f"trial[[{_literal(column['name'])}]]"
    from_text = source.get("format", "text") == "text"
    if column["name"] in source.get("labelled", ()):
        if column["kind"] != "factor" or is_group:
            return f"{cell} <- as.vector(unclass({cell}))"
        return f"{cell} <- factor(as.character(haven::as_factor({cell})), {_vector(column['levels'])})"
    if column["kind"] == "factor":
        if is_group:
            return None if not from_text else f"{cell} <- factor({cell}, unique({cell}))"
        labels = column["levels"]
        if sorted(labels) == ["False", "True"]:
            return f"{cell} <- factor(as.logical({cell}), c({', '.join(labels).upper()}))"
        if all(re.fullmatch(r"-?(0|[1-9]\d*)", label) for label in labels):
            return f"{cell} <- factor(as.numeric(as.character({cell})), c({', '.join(labels)}))"
        return f"{cell} <- factor(trimws({cell}), {_vector(labels)})"
    if not from_text:  # a duration is fitted in days, and R's readers keep the file's unit
        return f'{cell} <- as.numeric({cell}, units = "secs") / 86400' if column["name"] in durations else None
    if column["kind"] == "number" and source.get("decimal") == ",":
        return f'{cell} <- as.numeric(chartr(",", ".", gsub(".", "", {cell}, fixed = TRUE)))'
    return f"{cell} <- as.{ {'number': 'numeric', 'logical': 'logical', 'date': 'Date'}[column['kind']] }({cell})"


def _model_call(fit: FittedModel, weights: str | None) -> list[str]:
    """The R lines that fit the model, with comments where lme4 would not reproduce it by default."""
    estimated, plain = fit.free_size, fit.provenance.plain
    if not fit.model.terms and estimated and math.isfinite(fit.estimates.size):
        return [f"model <- MASS::glm.nb({fit.provenance.formula}, data = trial)"]
    if plain and estimated and fit.model.terms:
        return [f"model <- glmer.nb({fit.provenance.formula}, data = trial)"]
    family = f'binomial("{fit.model.link_name}")' if fit.model.family_name == "binomial" else "poisson"
    if fit.size is not None and math.isfinite(fit.size):
        family = f"MASS::negative.binomial({fit.size:.10g})"
    remark = beyond_lme4(fit)
    nodes = f", nAGQ = {1 if remark else fit.estimates.nagq}" if fit.model.terms else ""
    arguments = [fit.provenance.formula, f"data = trial, family = {family}{nodes}"]
    arguments += [f"weights = {quoted_name(weights)}"] if weights else []
    if not fit.model.terms:
        return [f"model <- glm({', '.join(arguments)})"]
    arguments += [] if plain else ['control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-9)']
    comment = ["# The size is that of the joint maximum (poisson if infinite), which glmer.nb can miss."]
    beyond = (
        [
            f"# pylme4gm used {approximation(fit)}.",
            *textwrap.wrap(remark, 100, initial_indent="# ", subsequent_indent="# "),
        ]
        if remark
        else []
    )
    return [*beyond, *(comment if estimated else []), "model <- glmer(" + (",\n" + " " * 15).join(arguments) + ")"]


def stored_columns(fit: FittedModel) -> tuple[list[dict[str, Any]], str | None]:
    """The model's columns as R had them, and the name of its weights."""
    origin = fit.origin
    if not isinstance(origin, bytes):
        return origin.data, origin.weights
    reply = rbridge.call("model_columns", serialized=origin)
    columns = [{**column, "name": column["name"][0], "kind": column["kind"][0]} for column in reply["columns"]]
    return columns, reply.get("weights", [None])[0]


def _preparation(fit: FittedModel, columns: list[dict[str, Any]], source: dict[str, Any]) -> list[str]:
    """The R lines that read the data and bring the model's columns to what was fitted."""
    columns = sorted(columns, key=lambda column: column["name"])
    roles = parse_formula(fit.provenance.formula).roles
    durations = fit.data.select_dtypes("timedelta").columns
    conversions = (_conversion(column, roles.get(column["name"]) == {"group"}, source, durations) for column in columns)
    renames = [
        f"names(trial)[names(trial) == {_literal(old)}] <- {_literal(new)}"
        for old, new in source.get("renamed", {}).items()
    ]
    return [
        *_reading(source, as_text=True),
        *renames,
        *_declared_missing(source),
        *_selection(source),
        *filter(None, conversions),
        f"trial <- droplevels(trial[complete.cases(trial[{_vector([column['name'] for column in columns])}]), ])",
    ]


def script(fit: FittedModel, path: str | os.PathLike[str] | None) -> str:
    """The text of the script. It reads the data's own file, or the one at `path`."""
    source = dict(fit.data.attrs.get(SOURCE, {}))
    if path is not None:
        known = "path" in source and os.path.splitext(source["path"])[1] == os.path.splitext(path)[1]
        source = {**(source if known else {}), "path": os.fspath(path)}
    lines = ["library(lme4)", *(["library(splines)"] if re.search(r"\b[nb]s\(", fit.provenance.formula) else [])]
    if fit.provenance.r_call is not None:
        lines += [*_reading(source, as_text=False), f"model <- {fit.provenance.r_call}"]
    else:
        columns, weights = stored_columns(fit)
        lines += [*_preparation(fit, columns, source), *_model_call(fit, weights)]
    estimates = "fixef(model)" if fit.model.terms else "coef(model, complete = FALSE)"
    expected = ", ".join(f"{value:.6g}" for value in fit.estimates.beta)
    lines += [
        f"stopifnot(nobs(model) == {len(fit.data)})",
        "summary(model)",
        f"cbind(laplace = fixef(model), pylme4gm = c({expected}))"
        if beyond_lme4(fit)
        else f"all.equal(unname({estimates}), c({expected}), tolerance = 1e-3)  # against pylme4gm",
    ]
    return "\n".join(lines) + "\n"
