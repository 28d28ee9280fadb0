"""merge(), and other functions that make one data frame from several things."""

from __future__ import annotations

import math
from dataclasses import replace

from spsur_py.rcompat.translate import casts, columns
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import atom, call, literal, mapping
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.values import Value


@function("merge", "x y by by.x by.y all all.x all.y sort")
def _merge(c: Call) -> Value:
    x, y = c.scope.repeatable(c.syntax("x")), c["y"]
    for table in (x, y):
        if table.kind != v.FRAME:
            raise casts.refusal(table, "a data frame")
        columns.require_same_columns(table)
    keeps = [c.fixed(name, c.fixed("all", False)) for name in ("all.x", "all.y")]
    if y.variety == "sf" or (x.variety == "sf" and keeps[1]):
        raise c.uncovered("that takes its shapes from y, or has rows without any,")
    by, by_y = (_keys(c, name) for name in ("by.x", "by.y"))
    if (by is None) != (by_y is None):
        raise c.uncovered("with only one of by.x and by.y")
    code = call(
        "merge",
        x.code,
        y.code,
        by=literal(by) if by else None,
        by_y=None if by_y == by else literal(by_y),
        all_x="True" if keeps[0] else None,
        all_y="True" if keeps[1] else None,
        sort=None if c.fixed("sort", True) else "False",
    )
    if x.variety == "sf":
        code = f"as_map({code}, {x.code})"
    if keeps[1] and any(_may_be_factor(side, keys) for side, keys in ((x, by), (y, by_y))):
        raise c.uncovered("with all.y, on keys that may be factors,")
    known: dict[str, Value] = {}
    for table, suffix, may_lack in ((y, ".y", keeps[0]), (x, ".x", keeps[1])):
        for name, column in table.fields.items():
            column = _with_gaps(column) if may_lack else column
            known[name] = known[name + suffix] = column
    rests = [side.rest for side in (x, y) if side.rest]
    is_plain = all(others.cells not in ("factor", "other") for others in rests)
    rest = columns.ANY if is_plain else columns.OTHER
    for name, column in y.fields.items():
        if x.rest and name not in x.fields and (by is None or name in by):
            # It is a key, which has x's type, or else it may be one.
            known[name] = columns.OTHER if not by and column.cells in ("factor", "other") else rest
    return columns.frame(code, c.scope.symbol("d"), known, rest, "sf" if x.variety == "sf" else "")


def _keys(c: Call, name: str) -> tuple[str, ...] | None:
    known = c.fixed(name, c.fixed("by", None))
    names = known if known is None or isinstance(known, tuple) else (known,)
    if names is not None and not all(isinstance(key, str) and key != "row.names" for key in names):
        raise c.uncovered("with keys that are not names of columns")
    return names


def _may_be_factor(table: Value, keys: tuple[str, ...] | None) -> bool:
    every = [table.fields.get(name, table.rest) for name in keys or table.fields]
    return any(column and column.cells in ("factor", "other") for column in [*every, table.rest])


def _with_gaps(column: Value) -> Value:
    cells = {"int": "number", "bool": "flag"}.get(column.cells, column.cells)
    return Value("", v.VECTOR, cells, integer=column.integer) if column.kind == v.VECTOR else column


@function("expand.grid", "... KEEP.OUT.ATTRS stringsAsFactors")
def _expand_grid(c: Call) -> Value:
    c.ignore("KEEP.OUT.ATTRS")
    given = {
        label or f"Var{place}": casts.vector(c.scope.repeatable(node))
        for place, (label, node) in enumerate(c.dots(), 1)
    }
    if not given or any(vector.cells not in (*v.NUMBERS, "text", "bool") for vector in given.values()):
        raise c.uncovered("of anything but numbers and text")
    # The first varies fastest in R, and the last in pandas.
    names, codes = list(given), [vector.loose for vector in given.values()]
    index = f"pd.MultiIndex.from_product([{', '.join(codes[::-1])}], names={literal(names[::-1])})"
    code = f"{index}.to_frame(index=False)[{literal(names)}]"
    text = [name for name, vector in given.items() if vector.cells == "text"]
    if c.fixed("stringsAsFactors", True) and text:
        types = {name: f"pd.CategoricalDtype(pd.unique({given[name].code}))" for name in text}
        code = f"{atom(code)}.astype({mapping(types)})"
        given |= {name: replace(given[name], cells="factor") for name in text}
    sizes = [vector.size for vector in given.values()]
    is_known = all(isinstance(size, int) for size in sizes)
    rows = math.prod(map(int, sizes)) if is_known else c.scope.symbol()
    return columns.frame(code, rows, given)
