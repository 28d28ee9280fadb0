"""Sorting, searching and sets."""

from __future__ import annotations

import math
from dataclasses import replace

from spsur_py.rcompat.translate import (
    casts,
    logic,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.alignment import Aligned
from spsur_py.rcompat.translate.code import (
    atom,
    call,
    listed,
    prefix,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.library.combining import joined
from spsur_py.rcompat.translate.values import Size, Value


def _positions(code: str, among: Value, size: Size) -> Value:
    """NumPy's positions, counted as R counts."""
    high = among.size if isinstance(among.size, int) else math.inf
    positions = Value(f"{code} + 1", v.VECTOR, "int", (size,), None, 1, high, False, integer=True)
    return replace(positions, within=among.size)


@function("which", "x")
def _which(c: Call) -> Value:
    value = c["x"]
    if value.cells not in (*v.LOGICALS, "any"):
        raise casts.refusal(value, "logicals")
    mask = casts.vector(logic.mask(value))
    return _positions(f"np.flatnonzero({mask.loose})", mask, c.scope.count_of(mask.code))


@function("which.max which.min", "x")
def _which_extreme(c: Call) -> Value:
    value = casts.vector(casts.numeric(c["x"]))
    place = _positions(f"np.{'nan' if value.gaps else ''}arg{c.name[-3:]}({value.code})", value, 1)
    return place.called(place.code, kind=v.SCALAR, shape=())


def _key(value: Value, is_falling: bool) -> str:
    """Numbers that sort as the values do, with NA last."""
    value = casts.vector(value)
    code = (
        f"ranks({value.loose})"
        if value.cells in ("text", "any", "factor", "other")
        else casts.numeric(value).code
    )
    return prefix("-", code) if is_falling else code


@function("order", "... decreasing")
def _order(c: Call) -> Value:
    items, is_falling = c.items(), c.fixed("decreasing", False)
    if not items or not isinstance(is_falling, bool):
        raise c.uncovered("with these arguments")
    keys, first = [_key(vector, is_falling) for vector in items], casts.vector(items[0])
    code = (
        f'np.argsort({keys[0]}, kind="stable")'
        if len(keys) == 1
        else f"np.lexsort({listed(keys[::-1])})"
    )
    return _positions(code, first, first.size)


@function("sort", "x decreasing")
def _sort(c: Call) -> Value:
    value, is_falling = c["x"], c.fixed("decreasing", False)
    size = c.scope.symbol() if value.gaps else value.size
    if value.kind == v.NAMED and value.cells in v.NUMBERS:
        code = f'{atom(value.code)}.dropna().sort_values(ascending={not is_falling}, kind="stable")'
        return value.part(code, v.NAMED, size, variety=value.variety)
    value = casts.vector(value)
    if value.cells in ("factor", "other"):
        raise c.uncovered("of a factor")
    is_plain = value.cells not in ("text", "any") and not value.gaps
    code = call("np.sort" if is_plain else "in_order", value.loose)
    return value.part(f"{code}[::-1]" if is_falling else code, v.VECTOR, size)


def _complete(value: Value) -> Value:
    return value.called(f"pd.Series({value.loose}).dropna().to_numpy()") if value.gaps else value


@function("na.omit", "object")
def _na_omit(c: Call) -> Value:
    value, size = c["object"], c.scope.symbol()
    if value.kind == v.FRAME:
        return value.called(f"{atom(value.code)}.dropna()", shape=(size, value.shape[1]))
    if value.kind not in (v.VECTOR, v.NAMED) or value.cells in ("factor", "other"):
        raise casts.refusal(value, "a vector or a data frame")
    return value.part(
        _complete(casts.vector(value)).code, v.VECTOR, size if value.gaps else value.size
    )


@function("rev", "x")
def _rev(c: Call) -> Value:
    value = c["x"]
    if value.kind == v.NAMED:
        return value.part(
            f"{atom(value.code)}.iloc[::-1]", v.NAMED, value.size, variety=value.variety
        )
    value = casts.vector(value)
    return value.part(f"{atom(value.code)}[::-1]", v.VECTOR, value.size)


@function("rank", "x")
def _rank(c: Call) -> Value:
    value = casts.vector(casts.numeric(c["x"]))
    code = f"no_na({value.code})" if value.gaps else value.code
    return Value(f"stats.rankdata({code})", v.VECTOR, "float", value.shape, low=1, gaps=False)


def _one_dimensional(c: Call, name: str) -> Value:
    if len(c[name].shape) == 2:
        raise c.uncovered("of a matrix or a data frame")
    return casts.vector(c[name])


def _is_plain_frame(value: Value) -> bool:
    return value.kind == v.FRAME and all(column.kind == v.VECTOR for column in value.fields.values())


@function("unique", "x")
def _unique(c: Call) -> Value:
    if _is_plain_frame(table := c["x"]):
        rows = c.scope.symbol("d") if str(table.shape[0])[0] == "d" else c.scope.symbol()
        return table.called(f"{atom(table.code)}.drop_duplicates()", shape=(rows, table.shape[1]))
    value = _one_dimensional(c, "x")
    return value.part(f"pd.unique({value.code})", v.VECTOR, c.scope.resized(value.size))


@function("duplicated", "x")
def _duplicated(c: Call) -> Value:
    if _is_plain_frame(table := c["x"]):
        code = f"{atom(table.code)}.duplicated().to_numpy()"
        return logic.certain(Aligned([], v.VECTOR, table.shape[:1]), code)
    value = _one_dimensional(c, "x")
    return logic.certain(
        Aligned([], v.VECTOR, value.shape), f"pd.Index({value.loose}).duplicated()"
    )


@function("union intersect setdiff", "x y")
def _sets(c: Call) -> Value:
    x, y = (_one_dimensional(c, name) for name in "xy")
    if c.name == "union":
        both = casts.vector(joined(c.scope, [("", x), ("", y)]))
        return both.part(f"pd.unique({both.code})", v.VECTOR, c.scope.resized(both.size))
    if (x.cells != y.cells and not {x.cells, y.cells} <= set(v.NUMBERS)) or x.cells == "factor":
        raise c.uncovered("of vectors of different types")
    inside = logic.member(c.scope, x, y)
    kept = inside if c.name == "intersect" else logic.inverted(inside)
    return x.part(f"pd.unique({atom(x.code)}[{kept.code}])", v.VECTOR, c.scope.symbol())


@function("match", "x table")
def _match(c: Call) -> Value:
    x, table = logic.comparable("==", casts.vector(c["x"]), casts.vector(c["table"]))
    code = f"first_places({x.loose}, {table.loose})"
    return Value(code, v.VECTOR, "float", x.shape, low=1, within=table.size, integer=True)
