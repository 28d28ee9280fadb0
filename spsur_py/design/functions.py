"""The functions that a formula may call, with R's meanings.

Each takes `Value`s. Those that learn from the data, as scale() does, also take `state`, which is
filled when fitting and replayed when predicting.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spsur_py._types import Array
from spsur_py.design import bases
from spsur_py.design.values import Value, as_factor, from_strings
from spsur_py.errors import FormulaError

State = dict[str, Any]
_TRUE, _FALSE = Value("logical", np.ones(1)), Value("logical", np.zeros(1))
_QUARTERS = Value("number", np.linspace(0, 1, 5))
_MOST_COLUMNS = 100
_INFINITE_EDGES = {-np.inf: "-Inf", np.inf: " Inf"}  # R pads the second


def _number(data: Any) -> Value:
    return Value("number", np.atleast_1d(np.asarray(data, dtype=float)))


def _scalar(value: Value, what: str) -> float:
    if value.numbers(what).size != 1 or not np.isfinite(value.data).all():
        raise FormulaError(f"{what} must be a single number.")
    return float(value.data[0])


def _count(value: Value, what: str) -> int:
    count = _scalar(value, what)
    if not (count.is_integer() and 1 <= count <= _MOST_COLUMNS):
        raise FormulaError(f"{what} must be a whole number from 1 to {_MOST_COLUMNS}.")
    return int(count)


def _finite(x: Value) -> Array:
    """The numbers to learn knots or breaks from."""
    data = x.numbers("It")
    if data.ndim > 1:
        raise FormulaError("It needs one column of numbers.")
    if not np.isfinite(data).any():
        raise FormulaError("Every value is missing or infinite.")
    return np.asarray(data[np.isfinite(data)])


def _elementwise(function: Callable[[Array], Any]) -> Callable[[Value], Value]:
    return lambda x: replace(x, kind="number", data=function(x.numbers("It")))


def _summary(function: Callable[[Array], Any]) -> Callable[..., Value]:
    """mean() and its like. They pass over missing values, whose rows are dropped anyway."""

    def summarise(x: Value, *, na_rm: Value = _TRUE, state: State) -> Value:
        if "value" not in state:
            known = x.numbers("It")[~x.missing]
            state["value"] = function(known) if len(known) > 1 or not x.missing.any() else np.nan
        return _number(state["value"])

    return summarise


def _parallel(function: Callable[[Array, Array], Any]) -> Callable[..., Value]:
    return lambda x, *others: _number(reduce(function, (v.numbers("It") for v in (x, *others))))


def _log(x: Value, base: Value | None = None) -> Value:
    divisor = 1 if base is None else np.log(base.numbers("The base"))
    return replace(x, kind="number", data=np.log(x.numbers("It")) / divisor)


def _round(x: Value, digits: Value = _FALSE) -> Value:
    places = int(np.clip(_scalar(digits, "digits"), -300, 300))
    return _number([round(number, places) for number in x.numbers("It").tolist()])


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    condition = test.numbers("The test")
    if {yes.kind, no.kind} & {"text", "factor"}:
        chosen = np.where(condition != 0, yes.strings(), no.strings())
        return from_strings(np.where(np.isnan(condition), None, chosen))
    data = np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes.data, no.data))
    return Value("logical" if yes.kind == no.kind == "logical" else "number", data)


def _combine(first: Value, *others: Value) -> Value:
    parts = (first, *others)
    if any(part.kind in ("text", "factor") for part in parts):
        return from_strings(np.concatenate([part.strings() for part in parts]))
    return _number(np.concatenate([part.data for part in parts]))


def _with_levels(x: Value, levels: list[str]) -> Value:
    if len(set(levels)) < len(levels):
        raise FormulaError("A level is given twice.")
    codes = pd.Index(levels, dtype=object).get_indexer(x.strings())
    return Value("factor", np.where(codes < 0, np.nan, codes), tuple(levels), x.ordered)


def _factor(
    x: Value, levels: Value | None = None, labels: Value | None = None, ordered: Value | None = None
) -> Value:
    factor = as_factor(x) if levels is None else _with_levels(x, list(levels.strings()))
    if labels is not None:
        if len(labels.data) != len(factor.levels):
            raise FormulaError(f"There are {len(factor.levels)} levels to label.")
        factor = replace(factor, levels=tuple(labels.strings()))
    return factor if ordered is None else replace(factor, ordered=bool(_scalar(ordered, "ordered")))


def _ordered(x: Value, levels: Value | None = None, labels: Value | None = None) -> Value:
    return _factor(x, levels, labels, _TRUE)


def _relevel(x: Value, ref: Value, *, state: State) -> Value:
    levels = list(as_factor(x).levels)
    if "first" not in state:
        first = ref.strings()[0]
        if ref.kind == "number" and 1 <= ref.data[0] <= len(levels):
            first = levels[int(ref.data[0]) - 1]
        if first not in levels:
            raise FormulaError(f"{first!r} is not one of the levels.")
        state["first"] = first
    return _with_levels(x, [state["first"], *(x for x in levels if x != state["first"])])


def _as_numeric(x: Value) -> Value:
    if x.kind == "text":
        return _number(pd.to_numeric(x.strings(), errors="coerce"))
    return replace(x, kind="number", data=x.data + (x.kind == "factor"), levels=())


def _scale(x: Value, center: Value = _TRUE, scale: Value = _TRUE, *, state: State) -> Value:
    data = x.numbers("It")
    if not state:
        known = data[~x.missing]
        shift, size = _scalar(center, "center"), _scalar(scale, "scale")
        if center.kind == "logical" and shift:
            shift = known.sum(axis=0) / max(len(known), 1)
        if scale.kind == "logical":
            spread = np.sqrt(((known - shift) ** 2).sum(axis=0) / max(len(known) - 1, 1))
            size = spread if size else 1
        state.update(shift=shift, size=size)
    return replace(x, kind="number", data=(data - state["shift"]) / state["size"])


def _expanded(x: Value, expand: Callable[[Array], Array]) -> Value:
    """Several numbered columns from the rows that are present."""
    known = expand(_finite(x))
    columns = np.full((len(x.data), known.shape[1]), np.nan)
    columns[np.isfinite(x.data)] = known
    return Value("number", columns, suffixes=tuple(str(j + 1) for j in range(known.shape[1])))


def _poly(x: Value, degree: Value = _TRUE, *, raw: Value = _FALSE, state: State) -> Value:
    highest = _count(degree, "The degree")
    if _scalar(raw, "raw"):
        return _expanded(x, lambda known: known[:, None] ** np.arange(1, highest + 1))
    if not state and len(np.unique(x.data[~x.missing])) <= highest:
        raise FormulaError("The degree must be less than the number of distinct values.")
    return _expanded(x, lambda known: bases.orthogonal_polynomial(known, highest, state))


def _bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    *,
    state: State,
) -> Value:
    options = {
        "df": None if df is None else _count(df, "df"),
        "knots": None if knots is None else knots.numbers("knots").tolist(),
        "degree": 3 if degree is None else _count(degree, "The degree"),
    }
    return _expanded(x, lambda known: bases.b_spline(known, state, **options))


def _ns(x: Value, df: Value = _TRUE, knots: Value | None = None, *, state: State) -> Value:
    def expand(known: Array) -> Array:
        if not state:
            edges = np.quantile(known, np.linspace(0, 1, _count(df, "df") + 1))
            if knots is not None:
                edges = np.r_[edges[0], np.sort(knots.numbers("knots")), edges[-1]]
            if not (np.diff(edges) > 0).all() or len(edges) > _MOST_COLUMNS + 1:
                raise FormulaError("The knots must be few, distinct and inside the data's range.")
            state["knots"] = edges
        return bases.natural_spline(known, state["knots"])

    return _expanded(x, expand)


def _quantile(x: Value, probs: Value = _QUARTERS, *, na_rm: Value = _TRUE, state: State) -> Value:
    if "value" not in state:
        if not ((probs.numbers("probs") >= 0) & (probs.data <= 1)).all():
            raise FormulaError("probs must lie between 0 and 1.")
        if x.missing.all() or np.isinf(x.data).any():
            raise FormulaError("Every value is missing, or one is infinite.")
        state["value"] = np.quantile(x.numbers("It")[~x.missing], probs.data)
    return _number(state["value"])


def _cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value = _FALSE,
    right: Value = _TRUE,
    *,
    state: State,
) -> Value:
    data = x.numbers("It")
    if not state and len(breaks.data) == 1:
        known = _finite(x)
        low, high = known.min(), known.max()
        edges = np.linspace(low, high, _count(breaks, "The number of intervals") + 1)
        edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        state["edges"] = edges
    edges = state.setdefault("edges", np.sort(breaks.numbers("breaks")))
    for digits in range(3, 16):
        names = [_INFINITE_EDGES.get(edge, f"{edge:.{digits}g}") for edge in edges]
        if len(set(names)) == len(names):
            break
    else:
        raise FormulaError("The breaks are not distinct.")
    closed_right = bool(_scalar(right, "right"))
    shape = "({},{}]" if closed_right else "[{},{})"
    codes = np.searchsorted(edges, data, side="left" if closed_right else "right") - 1
    levels = list(map(shape.format, names, names[1:]))
    if _scalar(include_lowest, "include.lowest"):
        end = 0 if closed_right else -1
        codes[data == edges[end]] = end % len(levels)
        levels[end] = f"[{levels[end][1:-1]}]"
    inside = (codes >= 0) & (codes < len(levels))
    factor = Value("factor", np.where(inside, codes, np.nan), tuple(levels))
    if labels is not None and labels.kind == "logical" and not _scalar(labels, "labels"):
        return _as_numeric(factor)
    return _factor(factor, labels=labels)


_ELEMENTWISE: dict[str, Callable[[Array], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log1p", "log2", "log10")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "trunc")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "ceiling": np.ceil,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    "sd": _summary(lambda x: x.std(ddof=1) if len(x) > 1 else np.nan),
    "var": _summary(lambda x: x.var(ddof=1) if len(x) > 1 else np.nan),
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "I": lambda x: x,
    "c": _combine,
    "log": _log,
    "round": _round,
    "ifelse": _ifelse,
    "is.na": lambda x: Value("logical", x.missing.astype(float)),
    "factor": _factor,
    "as.factor": as_factor,
    "ordered": _ordered,
    "as.ordered": _ordered,
    "relevel": _relevel,
    "cut": _cut,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: _number(np.trunc(_as_numeric(x).data)),
    "as.logical": lambda x: Value("logical", np.abs(np.sign(x.numbers("It")))),
    "as.character": lambda x: from_strings(x.strings()),
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "quantile": _quantile,
}
