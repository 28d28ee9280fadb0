"""Repeat a recorded call with changes."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import spsur_py
from spsur_py.api.calls import python_keywords
from spsur_py.api.vcov import ARGUMENTS, read_covariance, unused_arguments
from spsur_py.design.formula.syntax import revised_formula
from spsur_py.design.from_formula import column_names, names_in
from spsur_py.design.rows.grid import is_numbered
from spsur_py.design.rows.id_columns import as_frame
from spsur_py.errors import DataError, RowOrderWarning, SpsurError, listing, warn_of
from spsur_py.inference.covariances import estimate, with_covariance
from spsur_py.rcompat.spelling import SPLM_ARGUMENTS
from spsur_py.results.call import Call
from spsur_py.results.fits.fit import Fit

_SYNONYMS = {"Form": "formula", "formula.": "formula", "formula_": "formula", "W": "listw"}
_SYNONYMS |= SPLM_ARGUMENTS
_DECIDE_THE_ROWS = {"data", "listw", "listw2", "index", "time", "Tm", "order", *SPLM_ARGUMENTS}


def updated(fit: Fit, formula: str | None, changes: Mapping[str, Any]) -> Any:
    """What the fit's call gives with these arguments in place of its own, in the same spelling."""
    call, codings = fit._call, fit._model.codings
    function = getattr(spsur_py, call.function)
    parameters = inspect.signature(function).parameters
    given: dict[str, Any] = {} if formula is None else {"formula": formula}
    for key, value in changes.items():
        name = _SYNONYMS[key] if _SYNONYMS.get(key) in parameters else key
        if name in given:
            raise TypeError(f"update() was given {name} twice.")
        given[name] = value
    given = python_keywords(call.function, given, parameters)
    if given.get("formula") is not None:
        if not codings:
            raise SpsurError("This model was fitted from Y and X, so it has no formula to update.")
        fitted = [coding.terms for coding in codings]
        given["formula"] = revised_formula(call.formula, fitted, given["formula"])
    column: Any = getattr(call.get("time"), "name", None)
    # A fit that was given time=data["year"] finds the new periods in the column "year".
    if given.get("data") is not None and column in list(as_frame(given["data"]).columns):
        given.setdefault("time", column)
    if given.get("errors", "") is None and call.function == "spsurpanel":
        given["errors"] = "none"  # there None is a choice, not the default
    if "vcov" in given:  # the old covariance's settings go with it, where they do not suit the new
        given = dict.fromkeys(unused_arguments(given["vcov"])) | given
    call = call.changed(**given)
    if call.left_out and given.get("data") is None:
        _check_saved_columns(call, given)
    untimed = given.get("vcov") == "driscoll-kraay" and is_numbered(fit._model.sample.periods)
    if given and given.keys() <= {*ARGUMENTS} and fit._options.standard_errors and not untimed:
        arguments = {name: call.get(name) for name in ("formula", "data", *ARGUMENTS)}
        options = replace(fit._options, covariance=read_covariance(fit._model, **arguments))
        if options.is_instrumental:  # the checks on the instruments follow the covariance
            estimates = estimate(fit._model, options)
        else:
            estimates = with_covariance(fit._model, options, fit._estimates)
        warn_of(note for note in estimates.notes if note not in fit._estimates.notes)
        return type(fit)(call, fit._model, options, estimates)
    spelling = {call.spelling.weights_argument: None} if call.spelling.is_paper else {}
    with warnings.catch_warnings():
        if not given.keys() & _DECIDE_THE_ROWS:
            warnings.simplefilter("ignore", RowOrderWarning)  # the summary still says it
        new = function(**spelling | call.keywords())
    if given.get("data") is None and isinstance(new, Fit):
        new._call = replace(new._call, left_out=call.left_out)
    return new


def _check_saved_columns(call: Call, changes: Mapping[str, Any]) -> None:
    """A saved fit has only the columns that it used."""
    wanted = [
        key
        for name in ("index", "time", "cluster", "coords")
        for key in column_names(changes.get(name))
    ]
    texts = (changes.get(name) for name in ("formula", "Durbin", "endog", "instruments"))
    wanted += [name for text in texts if isinstance(text, str) for name in names_in(text)]
    data = call.data
    known = {
        ".",
        "pi",
        "T",
        "F",
        *map(str, [*data.columns, *data.index.names]),
        *call.get("env", ()),
    }
    absent = [name for name in dict.fromkeys(wanted) if str(name) not in known]
    if absent:
        raise DataError(
            f"This fit was saved with only the columns that it uses, which leave out "
            f"{listing(absent)}. Give the whole table again: fit.update(..., data=data)."
        )
