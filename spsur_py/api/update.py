"""Repeat a recorded call with changes."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import spsur_py
from spsur_py.api.arguments import python_keywords
from spsur_py.design.model_matrix import Coding
from spsur_py.design.revise import revised_formula
from spsur_py.design.sample import as_frame
from spsur_py.errors import SpsurError
from spsur_py.results.call import Call

_SYNONYMS = {"Form": "formula", "formula.": "formula", "formula_": "formula", "W": "listw"}


def refit(
    call: Call, codings: Sequence[Coding], formula: str | None, changes: Mapping[str, Any]
) -> Any:
    """What `call` gives with these arguments in place of its own, in the same spelling."""
    function = getattr(spsur_py, call.function)
    parameters = inspect.signature(function).parameters
    given = {} if formula is None else {"formula": formula}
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
        given["formula"] = revised_formula(call.get("formula"), fitted, given["formula"])
    column: Any = getattr(call.get("time"), "name", None)
    # A fit that was given time=data["year"] finds the new periods in the column "year".
    if given.get("data") is not None and column in list(as_frame(given["data"]).columns):
        given.setdefault("time", column)
    arguments = {name: v for name, v in {**call.arguments, **given}.items() if v is not None}
    spelling = {call.spelling.weights_argument: None} if call.spelling.is_paper else {}
    return function(**spelling | replace(call, arguments=arguments).keywords())
