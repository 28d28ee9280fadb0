"""A script's calls, repeated here."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spsur_py as sp
from spsur_py.api.hypotheses.specification import lmtestspsur
from spsur_py.errors import RowOrderWarning, SpsurError
from spsur_py.migrate.check.compare import READERS, Comparison, unbacked
from spsur_py.migrate.check.pairs import (
    R_STOPPED,
    LaterCall,
    PairedFit,
    defects_named_by,
    with_users_names,
)
from spsur_py.migrate.check.recording import Inputs, RecordedCall, by_position
from spsur_py.rcompat.spelling import nearest_release
from spsur_py.weights.ids import match_ids
from spsur_py.weights.matrix import Weights

# spatialreg's one-equation fits, as calls of `spsurml`.


# For each function, the type without lagged regressors and the type with them.
_SPATIALREG_TYPES = {
    "lagsarlm": ("slm", "sdm"),
    "errorsarlm": ("sem", "sdem"),
    "sacsarlm": ("sarar", "gnm"),
}
_SHARED = ("formula", "data", "listw", "listw2", "na.action", "interval", "env")
_WITH_LAGS = ("mixed", "Durbin", "emixed", "sacmixed")


def spsurml_keywords(function: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The same model, by exact maximum likelihood."""
    durbin = given.get("Durbin", given.get("type", given.get("etype")) in _WITH_LAGS)
    keywords = {name: given[name] for name in _SHARED if name in given}
    keywords |= {"type": _SPATIALREG_TYPES[function][bool(durbin)], "control": {"mle": True}}
    return keywords | ({"Durbin": durbin} if isinstance(durbin, str) else {})


def beyond_spsurml(given: Mapping[str, Any], result: Mapping[str, Any] | None) -> str | None:
    """What the call asks for that `spsurml` lacks."""
    if "weights" in given:
        return "spsurml has no case weights"
    if result is not None and "lag.(Intercept)" in result["coefficients"].index:
        return "spatialreg lags the intercept unless the weights' style is W, and spsurml does not"
    return None


def as_spsur_fields(result: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The result under spsur's names, and notes on what was left out."""
    names = [f"{name}_1" for name in result["coefficients"].index]
    present = [name for name in ("rho", "lambda") if result.get(name) is not None]

    def deltas(ending: str) -> pd.Series:
        return pd.Series({f"{name}_1": np.ravel(result[name + ending])[0] for name in present})

    fields = {name: result[name] for name in ("residuals", "fitted.values")}
    fields |= {"LL": np.ravel(result["LL"]), "Sigma": result["s2"], "deltas": deltas("")}
    fields["coefficients"] = result["coefficients"].set_axis(names)
    if not result["ase"][0]:
        return fields, ["R's standard errors come from a numerical Hessian, and were not compared."]
    errors = {
        "rest.se": pd.Series(np.asarray(result["rest.se"]), names),
        "deltas.se": deltas(".se"),
    }
    return fields | errors, []


# Whether a call's rows meet the right units of its weights. R matches them by position.


_LAYOUT = ("formula", "Form", "data", "listw", "W", "time", "Tm", "na.action", "env")
_BY_NAME = (
    "The data's ids or row names say that its rows are in another order than the weights. R "
    "matches by position, so units get other units' neighbours. spsur_py would go by the labels."
)


# Scripts add a few links by hand, as for islands, and the weights are still the map's.
_SAME_LINKS = 0.8


@dataclass(frozen=True)
class Map:
    """A map that the script gave to poly2nb, and the neighbours that came of it."""

    place: str
    data: pd.DataFrame
    listw: Weights

    def is_behind(self, weights: Weights) -> bool:
        if not weights.n == self.listw.n == len(self.data):
            return False
        links, other = self.listw.sparse != 0, weights.sparse != 0
        return bool(links.multiply(other).nnz >= _SAME_LINKS * max(links.nnz, other.nnz))


def row_order_warnings(keywords: Mapping[str, Any], maps: Sequence[Map]) -> list[str]:
    """What the map behind the weights says of these rows, or else what spsur_py does."""
    given = {name: keywords[name] for name in _LAYOUT if name in keywords}
    if "data" not in given or not given.keys() & {"listw", "W"}:
        return []
    if "time" in given:
        given["time"] = given["time"].array  # by position, whatever the rows' names
    weights = given.get("listw", given.get("W"))
    if weights is None or len(given["data"]) % weights.n:
        return []
    rows = np.arange(len(given["data"]))
    if "time" in given:
        rows = np.argsort(pd.factorize(given["time"])[0], kind="stable")
    verdicts = [
        _against_map(source, given["data"].iloc[rows])
        for source in maps
        if source.is_behind(weights)
    ]
    if "" in verdicts:
        return []
    return [verdict for verdict in verdicts if verdict][-1:] or _our_warnings(given)


def _against_map(source: Map, data: pd.DataFrame) -> str | None:
    """A warning, or "" if the rows follow the map, or None if the two share no ids."""
    units = len(source.data)
    # Two tables may each number their own rows, so names and codes speak first.
    shared = sorted(_shared_ids(source.data, data), key=lambda pair: pair[0])
    if not shared:
        return None
    _, in_map, in_data, places = shared[0]
    wrong = places.reshape(-1, units) != np.arange(units)
    if not wrong.any():
        return ""
    row, right = int(wrong.argmax()), int((~wrong.any(axis=0)).sum())
    return (
        f"Units that line up with their weights: {right:,} of {units:,}. The weights follow the "
        f"map given to poly2nb on {source.place}, whose row {row % units + 1} has "
        f"{in_map} = {source.data[in_map].iloc[row % units]}, but there the data has {in_data} = "
        f"{data[in_data].iloc[row]}. R matches by position, so units get other units' neighbours. "
        "Sort the map and the data alike."
    )


def _shared_ids(table: pd.DataFrame, data: pd.DataFrame) -> Iterator[tuple[bool, str, str, Any]]:
    """Pairs of columns with the same ids: whether they only count, and each row's place."""
    units = len(table)
    candidates = [name for name in data if data[name].nunique(dropna=False) == units]
    for in_map in (name for name in table if table[name].is_unique and not table[name].hasnans):
        ids = table[in_map]
        numbers = pd.to_numeric(ids.astype(object), errors="coerce")
        counts = bool(numbers.notna().all() and numbers.max() - numbers.min() == units - 1)
        measured = ids.dtype.kind == "f" and (ids % 1 != 0).any()
        for in_data in candidates:
            if (counts or measured) and in_data != in_map:
                continue
            codes, labels = pd.factorize(data[in_data], use_na_sentinel=False)
            with suppress(SpsurError):
                if ((places := match_ids(labels, ids)) >= 0).all():
                    yield counts, in_map, in_data, places[codes]


def _our_warnings(given: Mapping[str, Any]) -> list[str]:
    """What spsur_py says of these rows and weights when it is not told their order."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # The LM tests are the cheapest call whose result depends on how rows meet weights.
        try:
            as_in_r = lmtestspsur(**by_position(given), zero_policy=True).stat
        except SpsurError:
            return []
        try:
            same = np.allclose(lmtestspsur(**given, zero_policy=True).stat, as_in_r, equal_nan=True)
            doubts = [] if same else [_BY_NAME]
        except SpsurError as error:
            doubts = [f"Unless told that the rows are in order, spsur_py refuses them: {error}"]
    return doubts + [
        str(warning.message) for warning in caught if warning.category is RowOrderWarning
    ]


# Repeat each of a script's calls here, and compare the results.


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
    "spatialreg": [*_SPATIALREG_TYPES, *list(_NOT_COMPARED)[1:]],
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
        issued = (w for w in caught if issubclass(w.category, sp.SpsurWarning))
        said = [f"Warning: {w.message}" for w in issued if w.category is not sp.RowOrderWarning]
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
        r_result = call.answer.result
        if call.name in _SPATIALREG_TYPES and r_result is not None:
            r_result, left_out = as_spsur_fields(r_result)
            notes += left_out
        if call.name in READERS:
            fits = [
                self._paired(argument) for argument in given.values() if isinstance(argument, bytes)
            ]
            comparison = LaterCall(call, given, fits, result).compared(name)
        else:
            r_result = r_result and _labelled_like(result, with_users_names(r_result, {}, result))
            method = (call.arguments.get("method") or ["eigen"])[0]
            paired = PairedFit(result, r_result, defects_named_by(result), method)
            comparison = paired.compared(name, call.answer.error)
            if comparison.r_error and all(check.independent is None for check in comparison.checks):
                raise _SkippedError(R_STOPPED)
            if call.key is not None:
                self._fits[call.key] = paired
        return replace(comparison, notes=(*notes, *comparison.notes), our_time=seconds)

    def _keywords(self, call: RecordedCall, as_written: bool) -> dict[str, Any]:
        given = self._inputs.keywords(call.arguments, as_written)
        if call.name in _SPATIALREG_TYPES:
            if lacking := beyond_spsurml(given, call.answer.result):
                raise _SkippedError(lacking)
            given = spsurml_keywords(call.name, given)
        weights = given.get("listw", given.get("W"))
        if given.keys() & {"formula", "Form"} and "data" not in given and "env" in given:
            given["data"] = pd.DataFrame(index=range(max(map(np.size, given["env"].values()))))
        if call.package == "spsur" and not any(
            isinstance(argument, bytes) for argument in given.values()
        ):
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
        function = getattr(sp, "spsurml" if call.name in _SPATIALREG_TYPES else call.name)
        fits = [
            self._paired(argument).fit for argument in given.values() if isinstance(argument, bytes)
        ]
        keywords = {
            k: argument
            for k, argument in by_position(given).items()
            if not isinstance(argument, bytes)
        }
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
    refusals = (f"spsur_py stopped: {kind}{refusal}",)
    if r_error is None:
        return Comparison(name, (), refusals)
    return Comparison(name, (), (), r_error, notes=refusals, skipped="both refuse it")


def _type_of(call: RecordedCall) -> str:
    kind = call.arguments.get("type")
    return f" ({kind[0]})" if isinstance(kind, list) and kind else ""


def _labelled_like(fit: Any, result: Mapping[str, Any]) -> dict[str, Any]:
    """R's result with our labels, where the two differ only in backticks."""
    labels = {label.replace("`", ""): label for label in fit.coefficients.index}
    renamed = dict(result)
    for name, value in result.items():
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.inferred_type == "string":
            renamed[name] = value.rename(
                index=lambda label: labels.get(label.replace("`", ""), label)
            )
    return renamed
