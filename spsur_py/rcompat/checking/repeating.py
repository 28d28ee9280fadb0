"""Repeat each of a script's calls here, and compare the results."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spsur_py as sp
from spsur_py.rcompat.checking import spatialreg
from spsur_py.rcompat.checking.fits import PairedFit, with_own_names
from spsur_py.rcompat.checking.inputs import Inputs
from spsur_py.rcompat.checking.later_calls import R_STOPPED, LaterCall, defects_named_by
from spsur_py.rcompat.checking.readers import READERS
from spsur_py.rcompat.checking.row_order import Map, by_position, row_order_warnings
from spsur_py.rcompat.checking.running import RecordedCall
from spsur_py.rcompat.comparing.compare import Comparison
from spsur_py.rcompat.comparing.report import unbacked
from spsur_py.rcompat.spelling import nearest_release

_FITS = ("spsurml", "spsur3sls", "spsurtime", "spsurgs3sls")
_METHODS = ["lmtestspsur.formula", "lmtestspsur.default"]
_METHODS += ["anova.spsur", "fitted.spsur", "residuals.spsur"]
# These are caught too, so that a report does not look complete without them.
_NOT_COMPARED = {
    "dgp_spsur": "it draws random numbers; the fits of its data are compared",
    **dict.fromkeys(
        ["lmSLX", "spautolm", "stsls", "GMerrorsar", "gstsls"], "it has no exact counterpart here"
    ),
}
WATCHED = {
    "spsur": [*_FITS, *READERS, *_METHODS, "dgp_spsur"],
    "spatialreg": [*spatialreg.TYPES_OF, *list(_NOT_COMPARED)[1:]],
}
_BY_R = "R computed this formula's variables, because spsur_py cannot: {}"
_TEXTBOOK = "Compared under vcov='textbook', as R's errors can be too small. [3sls-se]"


@dataclass(frozen=True)
class CheckedCall:
    """One call's verdict, and what spsur_py warned of."""

    call: RecordedCall
    comparison: Comparison
    row_order: Sequence[str] = ()


class _SkippedError(Exception):
    """The call cannot be compared, through no fault of either side."""


class Repeater:
    """Keeps each fit, for the later calls that use it."""

    def __init__(self, folder: Path, maps: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
        self._inputs = Inputs(folder)
        self._maps = [Map(place, **self._inputs.keywords(saved)) for place, saved in maps]
        self._fits: dict[bytes, PairedFit] = {}

    def checked(self, call: RecordedCall) -> CheckedCall:
        """Repeat the call. Whatever goes wrong is in its verdict, and spares the other calls."""
        name, error = f"{call.place}: {call.name}{_type_of(call)}", call.answer.error
        if call.name == "lrtestspsur" and "objectr" in call.arguments:
            call = replace(call, name="anova")  # as it is in the two later versions that have it
        row_order: list[str] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                comparison = self._compared(call, name, row_order)
            except _SkippedError as reason:
                comparison = Comparison(name, (), r_error=error, skipped=str(reason))
            except Exception as refusal:
                comparison = _refused(name, refusal, error)
        own = (w for w in caught if issubclass(w.category, sp.SpsurWarning))
        said = [f"Warning: {w.message}" for w in own if w.category is not sp.RowOrderWarning]
        notes = dict.fromkeys([*comparison.notes, *unbacked(comparison), *said])
        r_time = None if error else (call.answer.cpu, call.answer.wall)
        return CheckedCall(call, replace(comparison, notes=(*notes,), r_time=r_time), row_order)

    def _compared(self, call: RecordedCall, name: str, row_order: list[str]) -> Comparison:
        if call.name in _NOT_COMPARED:
            raise _SkippedError(_NOT_COMPARED[call.name])
        notes: list[str] = []
        try:
            given = self._keywords(call, as_written=True)
            result, seconds = self._timed(call, given)
        except sp.FormulaError as refusal:
            try:
                given = self._keywords(call, as_written=False)
                result, seconds = self._timed(call, given)
            except sp.FormulaError:
                raise refusal from None
            notes.append(_BY_R.format(refusal))
        if given.get("vcov") == "textbook":
            notes.append(_TEXTBOOK)
        if given.get("type", "sim" if call.name in ("spsurml", "spsurtime") else "") != "sim":
            row_order += dict.fromkeys(row_order_warnings(given, self._maps))
        theirs = call.answer.result
        if call.name in spatialreg.TYPES_OF and theirs is not None:
            theirs, left_out = spatialreg.as_spsur_fields(theirs)
            notes += left_out
        if call.name in READERS:
            fits = [self._paired(own) for own in given.values() if isinstance(own, bytes)]
            comparison = LaterCall(call, given, fits, result).compared(name)
        else:
            theirs = theirs and _labelled_like(result, with_own_names(theirs, {}, result))
            method = (call.arguments.get("method") or ["eigen"])[0]
            paired = PairedFit(result, theirs, defects_named_by(result), method)
            comparison = paired.compared(name, call.answer.error)
            if comparison.r_error and all(own.independent is None for own in comparison.checks):
                raise _SkippedError(R_STOPPED)
            if call.key is not None:
                self._fits[call.key] = paired
        return replace(comparison, notes=(*notes, *comparison.notes), our_time=seconds)

    def _keywords(self, call: RecordedCall, as_written: bool) -> dict[str, Any]:
        given = self._inputs.keywords(call.arguments, as_written)
        if call.name in spatialreg.TYPES_OF:
            if lacking := spatialreg.beyond_spsurml(given, call.answer.result):
                raise _SkippedError(lacking)
            given = spatialreg.spsurml_keywords(call.name, given)
        weights = given.get("listw", given.get("W"))
        if given.keys() & {"formula", "Form"} and "data" not in given and "env" in given:
            given["data"] = pd.DataFrame(index=range(max(map(np.size, given["env"].values()))))
        if call.package == "spsur" and not any(isinstance(own, bytes) for own in given.values()):
            given["spsur_version"] = nearest_release(call.version).version
        if call.name == "spsur3sls" or "3sls" in (given.get("method"), given.get("fit_method")):
            given["vcov"] = "textbook"
        if call.name == "lmtestspsur":  # R's single GLS step, even where the default leaves it
            given["control"] = {"mle": False}
        # R may have been allowed islands by an option, and not by an argument.
        if weights is not None and call.answer.error is None and call.name != "impactspsur":
            given["zero.policy"] = True
        return given

    def _timed(
        self, call: RecordedCall, given: Mapping[str, Any]
    ) -> tuple[Any, tuple[float, float]]:
        function = getattr(sp, "spsurml" if call.name in spatialreg.TYPES_OF else call.name)
        fits = [self._paired(own).fit for own in given.values() if isinstance(own, bytes)]
        keywords = {k: own for k, own in by_position(given).items() if not isinstance(own, bytes)}
        if call.name in ("impacts", "impactspsur"):
            keywords["seed"] = 1
        cpu, wall = time.process_time(), time.perf_counter()
        result = function(*fits, **keywords)
        return result, (time.process_time() - cpu, time.perf_counter() - wall)

    def _paired(self, key: bytes) -> PairedFit:
        if key not in self._fits:
            raise _SkippedError("its fit was loaded from a file, edited, or not repeated here")
        return self._fits[key]


def _refused(name: str, refusal: Exception, r_error: str | None) -> Comparison:
    kind = "" if isinstance(refusal, sp.SpsurError | TypeError) else f"{type(refusal).__name__}: "
    ours = (f"spsur_py stopped: {kind}{refusal}",)
    if r_error is None:
        return Comparison(name, (), ours)
    return Comparison(name, (), (), r_error, notes=ours, skipped="both refuse it")


def _type_of(call: RecordedCall) -> str:
    kind = call.arguments.get("type")
    return f" ({kind[0]})" if isinstance(kind, list) and kind else ""


def _labelled_like(fit: Any, result: Mapping[str, Any]) -> dict[str, Any]:
    """R's result with our labels, where the two differ only in backticks."""
    own = {label.replace("`", ""): label for label in fit.coefficients.index}
    renamed = dict(result)
    for name, value in result.items():
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.inferred_type == "string":
            renamed[name] = value.rename(index=lambda label: own.get(label.replace("`", ""), label))
    return renamed
