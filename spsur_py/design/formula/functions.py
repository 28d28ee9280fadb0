"""The functions that a formula may call: polynomials and splines, factors, and the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spsur_py._types import Array
from spsur_py.design.formula.values import (
    FALSE,
    LONGEST_RANGE,
    MISSING_LEVEL,
    MOST_COLUMNS,
    NA,
    TRUE,
    Clock,
    State,
    Value,
    as_factor,
    from_numbers,
    from_strings,
    on_clock,
    relabelled,
    with_levels,
    without_unused,
)
from spsur_py.errors import DataError, FormulaError, choose, listing

# --------------------------------------------------------------------------------------------------
# Polynomial and spline columns, with R's meanings. All use of formulaic is in this file.


def _orthogonal_polynomial(x: Array, degree: int, state: State) -> Array:
    from formulaic.transforms import poly

    return np.asarray(poly(x, degree=degree, _state=state), dtype=float)


def polynomial_contrasts(count: int) -> tuple[Array, list[str]]:
    """R's contr.poly() and its column names."""
    scores = np.arange(count, dtype=float)
    names = [".L", ".Q", ".C", *(f"^{power}" for power in range(4, count))]
    return _orthogonal_polynomial(scores, count - 1, {}), names[: count - 1]


def _expanded(x: Value, expand: Callable[[Array], Array]) -> Value:
    """Several numbered columns from the rows that are present."""
    known = expand(x.finite())
    columns = np.full((len(x.data), known.shape[1]), np.nan)
    columns[np.isfinite(x.data)] = known
    return Value("number", columns, suffixes=tuple(str(j + 1) for j in range(known.shape[1])))


def _powers(x: Value, degree: int, raw: bool, state: State) -> Value:
    if raw:
        return _expanded(x, lambda known: known[:, None] ** np.arange(1, degree + 1))
    if not state and len(np.unique(x.finite())) <= degree:
        raise FormulaError("The degree must be less than the number of distinct values.")
    return _expanded(x, lambda known: _orthogonal_polynomial(known, degree, state))


def _exponents(count: int, most: int) -> Iterator[tuple[int, ...]]:
    """Exponents that sum to `most` or less, with the first varying fastest."""
    if not count:
        yield ()
        return
    for last in range(most + 1):
        yield from ((*rest, last) for rest in _exponents(count - 1, most - last))


def _poly(
    x: Value, *others: Value, degree: Value = TRUE, raw: Value = FALSE, state: State
) -> Value:
    if len(others) == 1 and others[0].data.size == 1:
        degree, others = others[0], ()
    highest, plain = degree.count("The degree"), bool(raw.scalar("raw"))
    if not others and x.data.ndim == 1:
        return _powers(x, highest, plain, state)
    if any(len(other.data) != len(x.data) for other in others):
        raise FormulaError("With several variables, name the degree: poly(x, z, degree = 2).")
    columns = np.column_stack([value.numbers() for value in (x, *others)]).T
    if len(columns) > MOST_COLUMNS:
        raise FormulaError(f"It would have more than {MOST_COLUMNS} columns.")
    exponents = list(islice(_exponents(len(columns), highest), 1, MOST_COLUMNS + 2))
    if len(exponents) > MOST_COLUMNS:
        raise FormulaError(f"It would have more than {MOST_COLUMNS} columns.")
    products = np.ones((len(x.data), len(exponents)))
    for at, column in enumerate(columns):
        powers = _powers(Value("number", column), highest, plain, state.setdefault(str(at), {}))
        products *= np.insert(powers.data, 0, 1, axis=1)[:, [each[at] for each in exponents]]
    suffixes = tuple(".".join(map(str, each)) for each in exponents)
    return Value("number", products, suffixes=suffixes)


def _knots(x: Value, count: int, inner: Value | None, boundary: Value | None) -> Array:
    """The boundary knots with those between: `inner`, or else `count` quantiles."""
    known = x.finite()
    ends = known if boundary is None else boundary.finite()
    low, high = ends.min(), ends.max()
    if not low < high or (boundary is not None and len(ends) != 2):
        raise FormulaError("It needs two distinct boundary knots.")
    if inner is not None:
        knots = np.sort(inner.finite())
        if len(knots) > MOST_COLUMNS or knots[0] < low or knots[-1] > high:
            raise FormulaError("The knots must be few and inside the data's range.")
        return np.array([low, *knots, high])
    within = known[(known >= low) & (known <= high)]
    knots = np.quantile(within, np.linspace(0, 1, max(count, 0) + 2)[1:-1])
    # Where many values tie at an end, a quantile on it moves an eighth of the way to the next.
    for end in (low, high):
        others = knots[knots != end]
        if len(others):
            knots[knots == end] += (others[np.abs(others - end).argmin()] - end) / 8
    return np.array([low, *knots, high])


def _splines(knots: Array, degree: int, intercept: bool) -> Callable[..., Array]:
    """B-splines on padded knots. Without an intercept, the first gives way to the model's."""
    from scipy.interpolate import BSpline

    count = len(knots) - degree - 1
    # A knot that repeats a boundary once too often only adds a spline that is always zero.
    first = int((knots == knots[0]).sum()) - degree - 1
    last = count - int((knots == knots[-1]).sum()) + degree + 1
    coefficients = np.eye(count)[first:last, 0 if intercept else 1 :]
    splines: Callable[..., Array] = BSpline(knots[first : last + degree + 1], coefficients, degree)
    return splines


def _bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    intercept: Value = FALSE,
    boundary_knots: Value | None = None,
    *,
    state: State,
) -> Value:
    power = 3 if degree is None else degree.count("The degree")
    whole = bool(intercept.scalar("intercept"))
    if not state:
        count = 0 if df is None else df.count("df") - power - whole
        if count < 0 and knots is None:
            raise FormulaError(f"df must be {power + whole} or more.")
        state["knots"] = np.pad(_knots(x, count, knots, boundary_knots), power, mode="edge")
    return _expanded(x, _splines(np.asarray(state["knots"]), power, whole))


def _ns(
    x: Value,
    df: Value = TRUE,
    knots: Value | None = None,
    intercept: Value = FALSE,
    boundary_knots: Value | None = None,
    *,
    state: State,
) -> Value:
    """Cubic between the boundary knots, and straight beyond them."""
    whole = bool(intercept.scalar("intercept"))
    if not state:
        state["knots"] = _knots(x, df.count("df") - 1 - whole, knots, boundary_knots)
    splines = _splines(np.pad(state["knots"], 3, mode="edge"), 3, whole)
    ends = state["knots"][[0, -1]]
    unbent = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]

    def expand(known: Array) -> Array:
        inside = np.clip(known, *ends)
        beyond = (known - inside)[:, None] * splines(inside, nu=1)
        return np.asarray((splines(inside) + beyond) @ unbent)

    return _expanded(x, expand)


BASES: dict[str, Callable[..., Value]] = {"poly": _poly, "bs": _bs, "ns": _ns}


# --------------------------------------------------------------------------------------------------
# The functions that make factors, with R's meanings.

_INFINITE_EDGES = {-np.inf: "-Inf", np.inf: " Inf"}  # R pads the second
_MOST_CELLS = 1_000_000
_DOT = from_strings(["."])


def as_learnt(factor: Value, state: State) -> Value:
    """The fit's levels first, so that each keeps its number and its label in new data."""
    learnt = state.setdefault("levels", factor.levels)
    if learnt == factor.levels:
        return factor
    known = set(learnt)
    unseen = [level for level in without_unused(factor).levels if level not in known]
    return with_levels(factor, [*learnt, *unseen])


def _labelled(factor: Value, labels: Value | None) -> Value:
    if labels is None:
        return factor
    names = list(labels.strings())
    if len(names) == 1 and names[0] is not None and len(factor.levels) > 1:
        names = [f"{names[0]}{number + 1}" for number in range(len(factor.levels))]
    if len(names) != len(factor.levels):
        raise FormulaError(f"There are {len(factor.levels)} levels to label.")
    return relabelled(factor, names)


def _factor(
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value = NA,
    ordered: Value | None = None,
    *,
    state: State,
) -> Value:
    excluded = set(exclude.strings())
    factor = without_unused(as_factor(x))
    factor = relabelled(factor, [None if name == MISSING_LEVEL else name for name in factor.levels])
    gaps = factor.missing
    names = list(factor.levels if levels is None else on_clock(levels, x.clock).strings())
    factor = with_levels(factor, [name for name in names if name not in {None, *excluded}])
    if None not in excluded and (gaps.any() if levels is None else None in names):
        # Missing values are a level of their own.
        codes = np.where(gaps, len(factor.levels), factor.data)
        factor = relabelled(replace(factor, data=codes), [*factor.levels, MISSING_LEVEL])
    factor = as_learnt(factor, state)
    unseen = factor.levels[len(state["levels"]) :]
    if unseen and labels is not None:
        raise DataError(f"The fit has not seen the levels {listing(map(repr, unseen))}.")
    factor = _labelled(factor, labels)
    return factor if ordered is None else replace(factor, ordered=bool(ordered.scalar("ordered")))


def _ordered(
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value = NA,
    *,
    state: State,
) -> Value:
    return _factor(x, levels, labels, exclude, TRUE, state=state)


def _relevel(x: Value, ref: Value, *, state: State) -> Value:
    levels = list(as_factor(x).levels)
    if "first" not in state:
        first = ref.strings()[0]
        if ref.kind == "number" and not ref.clock and 1 <= ref.data[0] <= len(levels):
            first = levels[int(ref.data[0]) - 1]
        if first not in levels:
            raise FormulaError(f"{first!r} is not one of the levels.")
        state["first"] = first
    return with_levels(x, [state["first"], *(x for x in levels if x != state["first"])])


def _interaction(
    first: Value,
    *others: Value,
    drop: Value = FALSE,
    sep: Value = _DOT,
    lex_order: Value = FALSE,
    state: State,
) -> Value:
    factors = [as_factor(value) for value in (first, *others)]
    if math.prod(len(factor.levels) for factor in factors) > _MOST_CELLS:
        raise FormulaError(f"It would have more than {_MOST_CELLS:,} levels.")
    joint, between = factors[0], sep.word("sep")
    for factor in factors[1:]:
        if lex_order.scalar("lex.order"):
            codes = joint.data * len(factor.levels) + factor.data
            labels = [a + between + b for a in joint.levels for b in factor.levels]
        else:
            codes = joint.data + factor.data * len(joint.levels)
            labels = [a + between + b for b in factor.levels for a in joint.levels]
        joint = relabelled(Value("factor", codes), labels)
    joint = replace(joint, ordered=False)
    return as_learnt(without_unused(joint) if drop.scalar("drop") else joint, state)


def _cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value = FALSE,
    right: Value = TRUE,
    dig_lab: Value | None = None,
    ordered_result: Value = FALSE,
    *,
    state: State,
) -> Value:
    data = x.numbers()
    if x.clock:
        raise FormulaError("For months or years of a date, write format(day, '%Y-%m') or the like.")
    if not state and len(breaks.data) == 1:
        low, high = x.finite().min(), x.finite().max()
        edges = np.linspace(low, high, breaks.count("The number of intervals") + 1)
        edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        state["edges"] = edges
    edges = state.setdefault("edges", np.sort(breaks.numbers("breaks")[~breaks.missing]))
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise FormulaError("The breaks are not distinct.")
    fewest = 3 if dig_lab is None else dig_lab.count("dig.lab")
    for digits in range(fewest, max(fewest, 17) + 1):
        names = [_INFINITE_EDGES.get(edge, f"{edge + 0.0:.{digits}g}") for edge in edges]
        if len(set(names)) == len(names):
            break
    closed_right = bool(right.scalar("right"))
    shape = "({},{}]" if closed_right else "[{},{})"
    codes = np.searchsorted(edges, data, side="left" if closed_right else "right") - 1
    levels = list(map(shape.format, names, names[1:]))
    if include_lowest.scalar("include.lowest"):
        end = 0 if closed_right else -1
        codes[data == edges[end]] = end % len(levels)
        levels[end] = f"[{levels[end][1:-1]}]"
    inside = np.where((codes >= 0) & (codes < len(levels)), codes, np.nan)
    if labels is not None and labels.kind == "logical" and labels.data.tolist() == [0]:
        return from_numbers(inside + 1)
    if labels is not None and len(labels.data) != len(levels):
        raise FormulaError(f"There are {len(levels)} levels to label.")
    ordered = bool(ordered_result.scalar("ordered_result"))
    return _labelled(Value("factor", inside, tuple(levels), ordered), labels)


CATEGORIES: dict[str, Callable[..., Value]] = {
    "factor": _factor,
    "ordered": _ordered,
    "as.factor": lambda x, *, state: as_learnt(as_factor(x), state),
    "as.ordered": lambda x, *, state: x if x.ordered else _ordered(x, state=state),
    "droplevels": lambda x, *, state: _factor(x, state=state),
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
}


# --------------------------------------------------------------------------------------------------
# The functions that a formula may call, with R's meanings.
#
# Each takes `Value`s. Those that learn from the data, as scale() does, also take `state`, which is
# filled when fitting and replayed when predicting.

_QUARTERS = Value("number", np.linspace(0, 1, 5))
_TRUTHS = {
    **dict.fromkeys(["TRUE", "true", "True", "T"], 1.0),
    **dict.fromkeys(["FALSE", "false", "False", "F"], 0.0),
}


def _like(x: Value, data: Array) -> Value:
    """Plain numbers in the shape of x."""
    return Value("number", data, suffixes=x.suffixes)


def _elementwise(function: Callable[[Array], Any]) -> Callable[[Value], Value]:
    return lambda x: _like(x, function(x.numbers()))


def _summary(function: Callable[[Array], Any], dated: bool = True) -> Callable[..., Value]:
    """mean() and its like. They pass over missing values, whose rows are dropped anyway."""

    def summarise(x: Value, *, na_rm: Value = TRUE, state: State) -> Value:
        if "value" not in state:
            known = x.numbers()[~x.missing]
            enough = len(known) > 1 or len(known) == len(x.data) == 1
            state["value"] = function(known) if enough else np.nan
        return from_numbers(state["value"], x.clock if dated else None)

    return summarise


def _pooled(function: Callable[[Array], Any]) -> Callable[..., Value]:
    """max() and its like, over all their arguments together."""
    summarise = _summary(function)
    return lambda x, *others, na_rm=TRUE, state: summarise(_combine(x, *others), state=state)


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Value]:
    def extreme(x: Value, *others: Value, na_rm: Value = FALSE) -> Value:
        columns = (on_clock(value, x.clock).numbers() for value in (x, *others))
        return from_numbers(reduce(lenient if na_rm.scalar("na.rm") else strict, columns), x.clock)

    return extreme


def _log(x: Value, base: Value | None = None) -> Value:
    if base is not None and base.data.tolist() in ([2], [10]):
        # Exact at whole powers, which floor() and comparisons would notice.
        return _like(x, (np.log2 if base.data[0] == 2 else np.log10)(x.numbers()))
    return _like(x, np.log(x.numbers()) / (1 if base is None else np.log(base.numbers("The base"))))


def _round(x: Value, digits: Value = FALSE) -> Value:
    """To the nearer of the two candidates as computers hold them, or else to the even one."""
    data, size = x.numbers(), 10.0 ** int(np.clip(digits.scalar("digits"), -300, 300))
    below, above = np.floor(data * size), np.ceil(data * size)
    down, up = data - below / size, above / size - data
    nearest = np.where((down < up) | ((down == up) & (below % 2 == 0)), below, above) / size
    return _like(x, np.where(np.abs(data * size) < 1e15, nearest, data))


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    condition = test.numbers("The test")
    if yes.is_category or no.is_category:
        chosen = np.where(condition != 0, yes.strings(), no.strings())
        return from_strings(np.where(np.isnan(condition), None, chosen))
    data = np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes.data, no.data))
    return Value("logical" if yes.kind == no.kind == "logical" else "number", data)


def _combine(first: Value, *others: Value) -> Value:
    parts = [on_clock(part, first.clock) for part in (first, *others)]
    if any(part.is_category for part in parts):
        return from_strings(np.concatenate([part.strings() for part in parts]))
    data = np.concatenate([part.data.ravel("F") for part in parts])
    logical = all(part.kind == "logical" for part in parts)
    return Value("logical" if logical else "number", data, clock=first.clock)


def _seq(
    from_: Value, to: Value, by: Value | None = None, length_out: Value | None = None
) -> Value:
    start, end = from_.scalar("from"), to.scalar("to")
    if length_out is not None:
        return from_numbers(np.linspace(start, end, length_out.count("length.out")))
    step = (1 if end >= start else -1) if by is None else by.scalar("by")
    if not step or not 0 <= (end - start) / step <= LONGEST_RANGE:
        raise FormulaError(f"It must reach its end in {LONGEST_RANGE:,} steps or fewer.")
    steps = start + step * np.arange(int((end - start) / step + 1e-10) + 1)
    return from_numbers(np.clip(steps, min(start, end), max(start, end)))


def _as_numeric(x: Value) -> Value:
    if x.kind == "text":
        return from_numbers(pd.to_numeric(x.strings(), errors="coerce"))
    return _like(x, x.data + 1 if x.kind == "factor" else x.numbers())


def _as_logical(x: Value) -> Value:
    if x.is_category:
        return Value("logical", np.array([_TRUTHS.get(text, np.nan) for text in x.strings()]))
    return Value("logical", np.abs(np.sign(x.data)))


def _as_date(x: Value, format: Value | None = None) -> Value:
    if x.clock:
        return from_numbers(Clock().numbers(x.clock.moments(x.data).normalize()), Clock())
    if not x.is_category:
        raise FormulaError("It needs dates, or text such as '2024-07-01'.")
    days = np.floor(Clock().read(x.levels, None if format is None else format.word("format")))
    return from_numbers(np.append(days, np.nan)[np.nan_to_num(x.data, nan=-1).astype(int)], Clock())


def _format(x: Value, format: Value) -> Value:
    if x.clock is None:
        raise FormulaError("It takes only dates.")
    codes, distinct = pd.factorize(x.data)
    labels = x.clock.moments(distinct).strftime(format.word("format"))
    dated = Value("factor", np.where(codes < 0, np.nan, codes))
    return from_strings(relabelled(dated, list(labels)).strings())


def _rank(x: Value, na_last: Value = TRUE, ties_method: Value | None = None) -> Value:
    method = "average" if ties_method is None else ties_method.word("ties.method")
    method = choose("ties.method", method, ("average", "first", "min", "max"))
    keys = as_factor(x).data if x.is_category else x.data
    ranks = np.array(pd.Series(keys).rank(method=method))
    if na_last.kind == "text" and na_last.word("na.last") == "keep":
        return from_numbers(ranks)
    # Missing values take the last ranks, or the first, in the order of their rows.
    gaps = int(x.missing.sum())
    if na_last.scalar("na.last"):
        ranks[x.missing] = np.arange(len(ranks) - gaps, len(ranks)) + 1
    else:
        ranks += gaps
        ranks[x.missing] = np.arange(gaps) + 1
    return from_numbers(ranks)


def _scale(x: Value, center: Value = TRUE, scale: Value = TRUE, *, state: State) -> Value:
    data = x.numbers()
    if not state:
        count = (~np.isnan(data)).sum(axis=0)
        shift, size = center.scalar("center"), scale.scalar("scale")
        if center.kind == "logical" and shift:
            shift = np.nansum(data, axis=0) / np.maximum(count, 1)
        if scale.kind == "logical":
            spread = np.sqrt(np.nansum((data - shift) ** 2, axis=0) / np.maximum(count - 1, 1))
            size = spread if size else 1
        state.update(shift=shift, size=size)
    return _like(x, (data - state["shift"]) / state["size"])


def _quantile(x: Value, probs: Value = _QUARTERS, *, na_rm: Value = TRUE, state: State) -> Value:
    if "value" not in state:
        if not ((probs.numbers("probs") >= 0) & (probs.data <= 1)).all():
            raise FormulaError("probs must lie between 0 and 1.")
        if x.missing.all() or np.isinf(x.data).any():
            raise FormulaError("Every value is missing, or one is infinite.")
        state["value"] = np.quantile(x.numbers()[~x.missing], probs.data)
    return from_numbers(state["value"], x.clock)


_OF_ONE_NUMBER: dict[str, Callable[[Array], Any]] = {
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

# Functions of one row at a time.
ROWWISE: dict[str, Callable[..., Value]] = {
    **{name: _elementwise(function) for name, function in _OF_ONE_NUMBER.items()},
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "I": lambda x: x,
    "log": _log,
    "round": _round,
    "ifelse": _ifelse,
}

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **ROWWISE,
    **CATEGORIES,
    **BASES,
    **{name: _summary(getattr(np, name)) for name in ("mean", "median")},
    **{name: _pooled(getattr(np, name)) for name in ("min", "max", "sum")},
    "sd": _summary(lambda x: x.std(ddof=1) if len(x) > 1 else np.nan, dated=False),
    "var": _summary(lambda x: x.var(ddof=1) if len(x) > 1 else np.nan, dated=False),
    "c": _combine,
    "seq": _seq,
    "is.na": lambda x: Value("logical", x.missing.astype(float)),
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: from_numbers(np.trunc(_as_numeric(x).data)),
    "as.logical": _as_logical,
    "as.character": lambda x: from_strings(x.strings()),
    "as.matrix": lambda x: _like(x, x.numbers()),
    "as.Date": _as_date,
    "format": _format,
    "rank": _rank,
    "scale": _scale,
    "quantile": _quantile,
}
