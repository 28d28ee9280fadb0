"""One of R's subscripts, as Python's: counted from 0, and safe from wrapping or clipping."""

from __future__ import annotations

from dataclasses import dataclass

from spsur_py.rcompat.translate import casts, logic
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.alignment import are_data_lengths
from spsur_py.rcompat.translate.arithmetic import negated
from spsur_py.rcompat.translate.code import call, literal, plus
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.tree import Node, unwrapped
from spsur_py.rcompat.translate.values import Declined, Size, Value


@dataclass(frozen=True)
class Axis:
    """What a subscript runs along."""

    size: Size
    length: str  # its code
    is_labelled: bool = False
    is_bounded: bool = False  # R refuses a position past the end, as in a matrix


@dataclass(frozen=True)
class Selector:
    form: str  # "one", "slice", "array", "mask", "label" or "labels"
    code: str
    size: Size
    index: Value | None = None
    is_inside: bool = True
    dropped: str = ""  # the positions to leave out, for np.delete

    @property
    def is_single(self) -> bool:
        return self.form in ("one", "label")

    @property
    def by_label(self) -> bool:
        return self.form in ("label", "labels")

    @property
    def kept(self) -> str:
        """Code that keeps the axis, even for one position."""
        return f"[{self.code}]" if self.is_single else self.code

    @property
    def known(self) -> tuple[object, ...] | None:
        """The labels, or R's positive positions, if the script fixes them."""
        if self.index is None or self.index.constant is None or self.index.cells in v.LOGICALS:
            return None
        fixed = self.index.constant
        every = fixed if isinstance(fixed, tuple) else (fixed,)
        return every if self.by_label or self.index.low >= 1 else None


def selector(scope: Scope, node: Node, axis: Axis, skip_na: bool = False) -> Selector:
    if node.kind == "empty":
        return Selector("slice", ":", axis.size)
    index = scope.value(node)
    if index.kind in (v.MATRIX, v.TABLE) and index.cells not in v.LOGICALS and index.shape[1] != 1:
        raise Declined("it uses a matrix of positions as a subscript")
    if index.cells in v.LOGICALS:
        return _by_mask(scope, index, axis, skip_na)
    index = casts.flat(index)
    if index.size == 1 and index.cells in ("text", *v.NUMBERS):
        index = casts.scalar(index)
    if index.cells == "text":
        if not axis.is_labelled:
            raise Declined("it selects by name from something whose names are not carried over")
        return Selector("labels" if index.shape else "label", index.loose, index.size, index)
    if index.cells == "any":
        return _by_rule(scope, index, axis)
    index = casts.whole(index)
    if index.high <= -1 and index.low <= index.high:
        inner = unwrapped(node)
        is_negation = inner.kind == "-" and len(inner.parts) == 1
        positive = scope.value(inner.parts[0]) if is_negation else negated(scope, index)
        return _all_but(scope, index, casts.whole(casts.flat(positive)), axis)
    if index.kind == v.SCALAR and index.constant != 0:
        return Selector("one", position(index), 1, index, _is_inside(index, axis))
    if index.low < 1:
        return _by_rule(scope, index, axis)
    is_inside = _is_inside(index, axis)
    if index.run and (is_inside or axis.is_bounded):
        start = plus(index.run[0].code, -1)
        return Selector(
            "slice", f"{'' if start == '0' else start}:{index.run[1].code}", index.size, index
        )
    return Selector("array", from_zero(index), index.size, index, is_inside)


def position(index: Value) -> str:
    """One position, counted from 0."""
    return plus(index.code, -1) if index.low >= 1 else f"position({index.code})"


def from_zero(index: Value) -> str:
    if index.run:
        start = plus(index.run[0].code, -1)
        stop = index.run[1].code
        return call("np.arange", stop) if start == "0" else call("np.arange", start, stop)
    if isinstance(index.constant, tuple) and index.plain == literal(index.constant):
        return literal([place - 1 for place in index.constant])
    return plus(index.code, -1)


def _is_inside(index: Value, axis: Axis) -> bool:
    if isinstance(axis.size, int) and index.high <= axis.size:
        return True
    return axis.size in (index.within, index.equals) or (index.high <= 1 and v.is_filled(axis.size))


def _by_rule(scope: Scope, index: Value, axis: Axis) -> Selector:
    """Where only the run can tell whether the subscript keeps, drops or repeats."""
    return Selector("array", f"positions({index.loose}, {axis.length})", scope.symbol())


def _all_but(scope: Scope, index: Value, positive: Value, axis: Axis) -> Selector:
    size: Size = scope.symbol()
    if isinstance(axis.size, int) and positive.constant is not None:
        gone = positive.constant if positive.shape else (positive.constant,)
        size = axis.size - len({place for place in gone if place <= axis.size})
    elif positive.kind == v.SCALAR and _is_inside(positive, axis):
        size = axis.size - 1 if isinstance(axis.size, int) else f"z({axis.size}-1)"
    if str(axis.size)[0] == "d" and positive.constant is not None:
        size = f"d({axis.size}-{positive.constant})"
    if positive.code == "1":
        return Selector("slice", "1:", size, index)
    if positive.equals == axis.size:
        return Selector("slice", ":-1", size, index)
    dropped = from_zero(positive) if _is_inside(positive, axis) and v.is_filled(index.size) else ""
    # With no position to leave out, R selects nothing.
    code = f"positions({index.loose}, {axis.length})"
    return Selector("array", code, size, index, dropped=dropped)


def _by_mask(scope: Scope, index: Value, axis: Axis, skip_na: bool) -> Selector:
    mask = casts.flat(logic.mask(index, "yes" if skip_na else "sure"))
    if isinstance(mask.size, int) and isinstance(axis.size, int) and mask.size > axis.size:
        raise Declined("its logical subscript is longer than what it selects from")
    if mask.shape and (mask.size == axis.size or are_data_lengths(mask.size, axis.size)):
        # The same test of the same variables selects as many cells, wherever it is used.
        return Selector("mask", mask.code, scope.count_of(mask.code), mask)
    return _by_rule(scope, mask, axis)
