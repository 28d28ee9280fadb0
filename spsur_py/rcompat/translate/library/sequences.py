"""Vectors made to order: seq(), rep(), numeric() and their like, and lengths."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.rcompat.translate import (
    arithmetic,
    casts,
    columns,
    fields,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import (
    atom,
    call,
    infix,
    plus,
    prefix,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.values import Size, Value


def _one_to(c: Call, last: Value) -> Value:
    return arithmetic.rising(v.constant(1), last, c.size(last))


@function("seq_len", "length.out")
def _seq_len(c: Call) -> Value:
    return _one_to(c, c.count("length.out"))


@function("seq_along", "along.with")
def _seq_along(c: Call) -> Value:
    return _one_to(c, length_of(c["along.with"]))


@function("seq", "from to by length.out along.with")
def _seq(c: Call) -> Value:
    given = {name for name in c.given if name in c}
    if given == {"along.with"}:
        return _seq_along(c)
    if given == {"from"}:
        only = c["from"]
        if only.size == 1:
            return arithmetic.colon(c.scope, v.constant(1), only)
        if isinstance(only.size, int) or only.size[0] == "d":
            return _one_to(c, length_of(only))
        raise c.uncovered("of a vector whose length is not known")
    first = casts.numeric(casts.scalar(c.get("from", 1)))
    if given - {"from"} == {"to"}:
        return arithmetic.colon(c.scope, first, c["to"])
    if given - {"from"} == {"to", "by"}:
        return _stepped(c, first, *(casts.numeric(casts.scalar(c[name])) for name in ("to", "by")))
    number = c["length.out"]
    if number.cells != "int" or ("to" in c and "from" not in c):
        raise c.uncovered("with these arguments")
    number = casts.scalar(number)
    if "to" in c:
        last = casts.numeric(casts.scalar(c["to"]))
        code, gaps = (
            f"np.linspace({first.code}, {last.code}, {number.code})",
            first.gaps or last.gaps,
        )
        low, high = min(first.low, last.low), max(first.high, last.high)
        return Value(code, v.VECTOR, "float", (c.size(number),), None, low, high, gaps)
    steps = Value(
        f"np.arange({number.code})", v.VECTOR, "int", (c.size(number),), None, 0, number.high, False
    )
    if "by" in c:
        steps = arithmetic.arithmetic(c.scope, "*", casts.scalar(c["by"]), steps)
    return arithmetic.arithmetic(c.scope, "+", first, steps)


def _stepped(c: Call, first: Value, last: Value, step: Value) -> Value:
    size: Size = c.scope.symbol("n")
    if None not in (first.constant, last.constant) and step.constant:
        size = int((last.constant - first.constant) / step.constant + 1e-10) + 1
    low, high = min(first.low, last.low), max(first.high, last.high)
    cells = "int" if first.cells == step.cells == "int" else "number"
    code = f"from_to({first.code}, {last.code}, by={step.code})"
    if cells == last.cells == "int" and (step.low > 0 or step.high < 0):
        code = f"np.arange({first.code}, {plus(last.code, 1 if step.low > 0 else -1)}, {step.code})"
    return Value(code, v.VECTOR, cells, (size,), None, low, high, gaps=False)


@function("rep rep_len", "x times length.out each")
def _rep(c: Call) -> Value:
    if c.name == "rep_len":
        c.match("x length.out")
    value = casts.flat(c["x"])
    if value.cells in ("factor", "other"):  # repeat the positions, which keeps the type
        places = Value(f"np.arange({casts.length_code(value)})", v.VECTOR, "int", value.shape)
        places = _repeated(c, places)
        return value.part(f"{atom(value.code)}[{places.code}]", v.VECTOR, places.size)
    return _repeated(c, value)


def _repeated(c: Call, value: Value) -> Value:
    for name in ("each", "length.out" if "length.out" in c else "times"):
        if name not in c:
            continue
        number = casts.whole(casts.flat(c[name]))
        if number.size != 1:
            if name != "times" or not (isinstance(number.size, int) or number.size == value.size):
                raise c.uncovered(f"with {name} of a length that is not known")
            size = sum(number.constant) if number.constant else c.scope.symbol()
            return value.part(f"np.repeat({value.loose}, {number.loose})", v.VECTOR, size)
        number = casts.scalar(number)
        size = c.size(number) if name == "length.out" else v.product(value.size, c.size(number))
        if value.kind == v.SCALAR:
            code = f"np.full({number.code}, {value.code})"
        elif name == "length.out" and not v.is_filled(value.size):
            raise c.uncovered("of a vector that may be empty")
        else:
            way = {"each": "repeat", "times": "tile", "length.out": "resize"}[name]
            code = f"np.{way}({value.plain or value.code}, {number.code})"
        value = value.part(code, v.VECTOR, size)
    return value


@function("vector", "mode length")
@function("numeric double integer logical character", "length")
def _zeros(c: Call) -> Value:
    mode = c.fixed("mode", "logical") if c.name == "vector" else c.name
    number = c.count("length") if "length" in c else v.constant(0)
    shape = (c.size(number),)
    if mode == "list":
        return Value(infix("[None]", "*", number.code), v.LIST, shape=shape)
    if mode == "character":
        return Value(
            f'np.full({number.code}, "", dtype=object)', v.VECTOR, "text", shape, gaps=False
        )
    if mode not in ("numeric", "double", "integer", "logical"):
        raise c.uncovered(f"of the mode {mode}")
    if shape == (0,):
        return replace(
            casts.vector(v.NOTHING), cells="empty" if mode == "logical" else "float", gaps=False
        )
    cells = "bool" if mode == "logical" else "float"
    code = call("np.zeros", number.code, dtype="bool" if cells == "bool" else None)
    return Value(code, v.VECTOR, cells, shape, None, 0, 0, False, integer=mode == "integer")


def length_of(value: Value) -> Value:
    if value.kind == v.NULL:
        return v.constant(0)
    if value.kind == v.FRAME:
        columns.require_same_columns(value)
        return v.count(f"{atom(value.code)}.shape[1]", value.shape[1])
    if value.kind == v.OBJECT and value.variety in ("neighbours", "shapes", *fields.ITEMS):
        return v.count(f"len({value.code})", value.shape[0] if value.shape else f"n{value.code}")
    if value.kind not in (*v.ARRAYS, v.LIST, v.RECORD):
        raise casts.refusal(value, "a vector or a list")
    return v.count(casts.length_code(value), value.size)


@function("length", "x")
def _length(c: Call) -> Value:
    return length_of(c["x"])


@function("nrow ncol NROW NCOL", "x")
def _side(c: Call) -> Value:
    return side_of(c, c["x"], int(c.name.lower() == "ncol"))


def side_of(c: Call, value: Value, side: int) -> Value:
    if c.name.isupper() and value.kind in (v.SCALAR, v.VECTOR, v.NAMED):
        return v.constant(1) if side else length_of(value)
    if value.kind not in (v.MATRIX, v.TABLE, v.FRAME) and value.variety != "weights matrix":
        raise casts.refusal(value, "a matrix or a data frame")
    if side:
        columns.require_same_columns(value)
    code = (
        f"len({value.code})"
        if value.kind == v.FRAME and not side
        else f"{atom(value.code)}.shape[{side}]"
    )
    return v.count(code, value.shape[side])


@function("dim", "x")
def _dim(c: Call) -> Value:
    value = c["x"]
    sides = [side_of(c, value, side) for side in (0, 1)]
    known = tuple(side.constant for side in sides)
    code = f"np.array({atom(value.code)}.shape)"
    return Value(
        code, v.VECTOR, "int", (2,), None if None in known else known, 0, gaps=False, integer=True
    )


@function("head tail", "x n")
def _head(c: Call) -> Value:
    value, number = c["x"], c.fixed("n", 6)
    if not isinstance(number, int) or (number == 0 and c.name == "tail"):
        raise c.uncovered("with this n")
    value = casts.vector(value) if value.kind == v.SCALAR else value
    if value.kind not in (v.VECTOR, v.NAMED, v.MATRIX, v.TABLE, v.FRAME):
        raise casts.refusal(value, "a vector, a matrix or a data frame")
    size = value.shape[0]
    if isinstance(size, int):
        size = min(size, number) if number >= 0 else max(size + number, 0)
    else:
        size = c.scope.resized(size) if number > 0 else c.scope.symbol()
    written = c.get("n", 6).code
    code = f"{atom(value.code)}.{c.name}({written})"
    if value.kind in (v.VECTOR, v.MATRIX):
        code = atom(value.code) + (
            f"[:{written}]"
            if c.name == "head"
            else f"[{prefix('-', written) if number > 0 else -number}:]"
        )
    return value.called(code, shape=(size, *value.shape[1:]), constant=None)
