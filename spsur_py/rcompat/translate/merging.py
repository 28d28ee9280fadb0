"""What is still known of each variable where two paths through the script meet."""

from __future__ import annotations

import math
from dataclasses import replace

from spsur_py.rcompat.translate import casts
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.values import Size, Value

Variables = dict[str, Value]
BUILT_IN = ("T", "F", "pi", "letters", "LETTERS")


class Merger:
    """Lengths that were equal on both paths get one symbol, which `site` makes unique."""

    def __init__(self, site: str, widen: bool = False) -> None:
        self._site, self._widen = site, widen
        self._symbols: dict[tuple[Size, Size], str] = {}

    def variables(self, first: Variables, second: Variables) -> Variables:
        merged = {}
        for name, value in (second | first).items():
            if name in first and name in second:
                merged[name] = self.value(first[name], second[name], name)
            elif name in BUILT_IN:
                merged[name] = Value(value.code, v.ABSENT, variety="is set on only one path")
            else:
                merged[name] = value
        return merged

    def _size(self, first: Size, second: Size, name: str) -> Size:
        if first == second:
            return first
        letter = "n" if v.is_filled(first) and v.is_filled(second) else "z"
        if all(str(size)[0] == "d" for size in (first, second)):
            letter = "d"
        return self._symbols.setdefault((first, second), f"{letter}{self._site}:{name}")

    def value(self, a: Value, b: Value, name: str = "") -> Value:
        if a == b:
            return a
        if v.NULL in (a.kind, b.kind):
            other = b if a.kind == v.NULL else a
            return other.called(a.code, optional=other.kind != v.NULL, constant=None)
        if a.kind == b.kind == v.FRAME and "empty" in (a.variety, b.variety):
            other = b if a.variety == "empty" else a
            a, b = (replace(other, code=a.code, shape=side.shape) for side in (a, b))
        cells = _common_cells(a, b)
        variety = a.variety if a.variety == b.variety else None
        if variety is None and a.kind in (v.MATRIX, v.TABLE, v.VECTOR):
            variety = ""
        is_same_function = a.kind != v.FUNCTION or a.node is b.node
        if a.kind != b.kind or cells is None or variety is None or not is_same_function:
            return Value(a.code, v.UNKNOWN)
        low, high = min(a.low, b.low), max(a.high, b.high)
        if self._widen:  # so that a loop's analysis ends
            low = low if low == a.low else 1 if low >= 1 else 0 if low >= 0 else -math.inf
            high = high if high == a.high else math.inf
        sizes = enumerate(zip(a.shape, b.shape, strict=True))
        fields, rest = self._fields(a, b, name)
        return Value(
            a.code,
            a.kind,
            cells,
            tuple(self._size(*pair, f"{name}.{axis}") for axis, pair in sizes),
            a.constant if a.constant == b.constant else None,
            low,
            high,
            a.gaps or b.gaps,
            a.native or b.native,
            a.integer and b.integer,
            a.equals if a.equals == b.equals else "",
            a.within if a.within == b.within else "",
            fields,
            rest,
            variety,
            a.node if a.node is b.node else None,
            a.optional or b.optional,
        )

    def _fields(self, a: Value, b: Value, name: str) -> tuple[Variables, Value | None]:
        fields = {}
        for key, member in {**a.fields, **b.fields}.items():
            first, second = (side.fields.get(key, side.rest or member) for side in (a, b))
            fields[key] = self.value(first, second, f"{name}${key}")
        rests = [side.rest for side in (a, b) if side.rest is not None]
        if list(a.fields) != list(b.fields) and not rests:
            rests = list(fields.values())  # which fields exist is no longer known
        return fields, self.all(rests, f"{name}$") if rests else None

    def all(self, values: list[Value], name: str = "") -> Value:
        merged = values[0].called("")
        for value in values[1:]:
            merged = self.value(merged, value.called(""), name)
        return merged


def _common_cells(a: Value, b: Value) -> str | None:
    both = {a.cells, b.cells}
    if len(both) == 1:
        return a.cells
    if "empty" in both:  # an empty array of floats
        (other,) = both - {"empty"}
        return {"int": "number", "bool": None}.get(other, other)
    if both <= set(v.NUMBERS):
        return "number"
    # A bare NA, as in matrix(NA, 2, 2), stands for a missing number as well.
    if both <= {*v.NUMBERS, "flag"} and any(side.low > side.high for side in (a, b)):
        return "float" if "float" in both else "number"
    if both == {"text", "flag"} and not a.shape and any(side.low > side.high for side in (a, b)):
        return "text"
    return "any" if "any" in both and not both & {"factor", "other", ""} else None


def promoted(value: Value, other: Value) -> Value | None:
    """The value in the other path's Python type, if R holds both in one type and Python in two."""
    is_blank = value.kind == v.NULL or (value.kind == v.LIST and value.size == 0)
    if is_blank and other.kind == v.RECORD:
        return Value("{}", v.RECORD, shape=(0,))
    if value.kind == v.NULL and other.kind == v.LIST:
        return Value("[]", v.LIST, shape=(0,))
    if value.kind == v.NULL and other.kind == v.VECTOR:
        return replace(casts.vector(value), optional=True)
    if value.kind == v.SCALAR and other.kind == v.VECTOR:
        return casts.vector(value)
    if value.kind == other.kind and value.cells == "bool" and other.cells in ("flag", *v.NUMBERS):
        cells = "flag" if other.cells == "flag" else "float"
        return replace(casts.real(value), cells=cells)
    return None
