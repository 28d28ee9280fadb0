"""Operands brought to one shape, by R's recycling and never by pandas' labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from spsur_py.rcompat.translate import casts
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import atom
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.values import Declined, Size, Value

_LONGEST_PATTERN = 24


@dataclass(frozen=True)
class Aligned:
    codes: list[str]
    kind: str
    shape: tuple[Size, ...]
    frame: str = ""  # the codes are Series with this frame's index
    variety: str = ""

    def value(self, code: str, cells: str, **facts: Any) -> Value:
        """The result of a cell-by-cell operation on the codes."""
        if self.frame:
            facts["column"] = (self.frame, code)
            code = f"{atom(code)}.to_numpy()"
        return Value(code, self.kind, cells, self.shape, variety=self.variety, **facts)


def aligned(scope: Scope, operands: list[Value], keep_names: bool = True) -> Aligned:
    bare = [casts.unlabelled(operand) for operand in operands]
    arrays = [operand for operand in bare if operand.kind != v.SCALAR]
    if not arrays:
        return Aligned([operand.code for operand in bare], v.SCALAR, ())
    frames = {array.column[0] if array.column else "" for array in arrays}
    if len(frames) == 1 and "" not in frames:
        codes = [operand.column[1] if operand.column else operand.code for operand in bare]
        return Aligned(codes, v.VECTOR, arrays[0].shape, frames.pop())
    matrices = [array for array in arrays if array.kind == v.MATRIX]
    if matrices:
        codes, shape = [_down_columns(operand, matrices[0]) for operand in bare], matrices[0].shape
    else:
        codes, size = _recycled(scope, bare, arrays)
        shape = (size,)
    labelled = v.TABLE if matrices else v.NAMED
    for place, operand in enumerate(operands):
        is_whole = codes[place] == bare[place].code and (operand.size != 1 or len(arrays) == 1)
        # A Series of one cell would not stretch, and a fit's may turn out to have just one.
        is_whole &= all(o.size == operand.size or o.kind in (v.SCALAR, labelled) for o in operands)
        if keep_names and operand.kind == labelled and is_whole:
            codes[place] = operand.code
            return Aligned(codes, labelled, shape, variety=operand.variety)
    return Aligned(codes, v.MATRIX if matrices else v.VECTOR, shape)


def _down_columns(operand: Value, model: Value) -> str:
    if operand.kind == v.MATRIX:
        for size, other in zip(operand.shape, model.shape, strict=True):
            if isinstance(size, int) and isinstance(other, int) and size != other:
                raise Declined("the matrices differ in shape, which R refuses too")
        return operand.code
    if operand.size == 1:
        return operand.code
    if operand.size == model.shape[0]:
        return f"{atom(operand.code)}[:, None]"
    if operand.size == 0 or (model.size == 1 and operand.size != 1):
        raise Declined("it combines a matrix with a vector that is empty or longer")
    return f"fill_columns({operand.loose}, {atom(model.code)}.shape)"


def are_data_lengths(*sizes: Size) -> bool:
    """Whether each is the length of a data set, and none of a short pattern to repeat.

    Such lengths are left to NumPy, which stops if they differ.
    """
    return all(s > _LONGEST_PATTERN if isinstance(s, int) else s[0] == "d" for s in sizes)


def _recycled(scope: Scope, operands: list[Value], arrays: list[Value]) -> tuple[list[str], Size]:
    sizes = list(dict.fromkeys(array.size for array in arrays if array.size != 1))
    if len(sizes) < 2:
        return [operand.code for operand in operands], sizes[0] if sizes else 1
    if all(isinstance(size, int) for size in sizes):
        longest = (min if 0 in sizes else max)(arrays, key=lambda array: int(array.size))
        length = casts.length_code(longest) if longest.code.isidentifier() else longest.size
        return [
            operand.code if operand.size in (1, longest.size) else f"np.resize({operand.loose}, {length})"
            for operand in operands
        ], longest.size
    if are_data_lengths(*sizes):
        return [operand.code for operand in operands], sizes[0]
    codes = []
    for operand in operands:
        others = ", ".join(other.loose for other in arrays if other is not operand)
        codes.append(operand.code if operand.size == 1 else f"recycle({operand.loose}, {others})")
    return codes, scope.symbol("n" if all(map(v.is_filled, sizes)) else "z")
