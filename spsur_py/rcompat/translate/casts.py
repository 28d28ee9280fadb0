"""One kind of value as another: R's coercions, made explicit."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import atom, call, listed
from spsur_py.rcompat.translate.values import Declined, Size, Value


def refusal(value: Value, wanted: str) -> Declined:
    if value.kind == v.UNKNOWN:
        return Declined(f"the type of {value.code[:40] or 'a value'} is not known here")
    return Declined(f"it has {v.described(value)} where the translation needs {wanted}")


def unlabelled(value: Value) -> Value:
    """A single value or an array, without names."""
    if value.kind == v.OBJECT and value.variety == "weights matrix":
        return Value(f"{atom(value.code)}.toarray()", v.MATRIX, "float", value.shape, gaps=False)
    if value.kind not in v.ARRAYS:
        raise refusal(value, "a vector or a matrix")
    if value.kind in (v.NAMED, v.TABLE):
        kind = v.VECTOR if value.kind == v.NAMED else v.MATRIX
        code = f"{atom(value.code)}.to_numpy()"
        return value.called(code, kind=kind, variety="", fields={}, rest=None)
    return value


def vector(value: Value) -> Value:
    """Flat, and column by column."""
    if value.kind == v.NULL:
        return Value("np.array([])", v.VECTOR, "empty", (0,), low=math.inf, high=-math.inf)
    value = unlabelled(value)
    if value.kind == v.SCALAR:
        known = None if value.constant is None else (value.constant,)
        items = listed([value.code])
        return value.part(f"np.array({items})", v.VECTOR, 1, constant=known, plain=items)
    if value.kind == v.MATRIX:
        order = "" if 1 in value.shape else 'order="F"'
        return value.part(f"{atom(value.code)}.ravel({order})", v.VECTOR, value.size)
    return value


def flat(value: Value) -> Value:
    """A single value as it is, and anything else as a vector."""
    return value if value.kind == v.SCALAR else vector(value)


def matrix(value: Value) -> Value:
    """A vector becomes one column."""
    if value.kind == v.FRAME:
        value = frame_as_table(value)
    value = unlabelled(value)
    if value.cells == "factor":
        raise refusal(value, "a matrix")
    if value.kind == v.MATRIX:
        return value
    value = vector(value)
    return value.part(f"{atom(value.code)}[:, None]", v.MATRIX, value.size, 1)


def frame_as_table(frame: Value) -> Value:
    """A data frame of numbers. Text in a column of unknown type stops the script."""
    columns = [*frame.fields.values(), *filter(None, [frame.rest])]
    if frame.variety == "sf" or any(column.cells not in (*v.NUMBERS, "any") for column in columns):
        raise Declined("it treats as a matrix a data frame that may hold more than numbers")
    gaps = any(column.gaps for column in columns)
    code = f"{atom(frame.code)}.astype(float)"
    return Value(code, v.TABLE, "float", frame.shape, gaps=gaps, variety="columns")


def scalar(value: Value) -> Value:
    """A length that is not known must turn out to be one, or the script stops."""
    if value.kind == v.SCALAR:
        return value
    value = unlabelled(value)
    if value.cells == "factor" or (isinstance(value.size, int) and value.size != 1):
        raise refusal(value, "a single value")
    if value.run and value.size == 1:
        return value.run[0]
    known = value.constant[0] if value.constant else None
    return value.part(f"{atom(value.code)}.item()", v.SCALAR, native=True, constant=known)


def _retyped(value: Value, python_type: str, **changes: Any) -> Value:
    if value.kind == v.SCALAR:
        code = call(python_type, value.code)
        return value.called(code, cells=python_type, native=True, **changes)
    if value.column:
        series = f"{atom(value.column[1])}.astype({python_type})"
        code = f"{atom(value.column[1])}.to_numpy({python_type})"
        return value.called(code, cells=python_type, column=(value.column[0], series), **changes)
    if value.plain.startswith("[") and value.code == f"np.array({value.plain})":
        code = f"np.array({value.plain}, dtype={python_type})"
    else:
        code = f"{atom(value.code)}.astype({python_type})"
    return value.called(code, cells=python_type, **changes)


def numeric(value: Value) -> Value:
    """Fit for arithmetic: TRUE is 1."""
    if value.kind not in v.ARRAYS:
        value = unlabelled(value)
    if value.cells in v.NUMBERS:
        return value
    if value.cells in ("flag", "empty"):
        return value.called(value.code, cells="number", column=value.column)
    if value.cells == "bool":
        if isinstance(value.constant, bool) and value.code in ("True", "False"):
            return v.constant(int(value.constant))
        return _retyped(value, "int", low=0, high=1, constant=None, integer=True)
    if value.cells == "any":
        return _retyped(value, "float")
    raise refusal(value, "numbers")


def real(value: Value) -> Value:
    """As floats, which neither overflow nor cut off a fraction."""
    if value.cells not in ("bool", "any"):
        value = numeric(value)
    if value.cells == "float":
        return value
    if value.code.lstrip("-").isdigit():
        return replace(value, code=f"{value.code}.0", cells="float")
    return _retyped(value, "float", constant=None if value.cells == "bool" else value.constant)


def whole(value: Value) -> Value:
    """As integers, cut toward zero as R cuts a subscript or a count."""
    value = numeric(value)
    if value.cells == "int":
        return value
    if isinstance(value.constant, float) and value.code == repr(value.constant):
        return v.constant(int(value.constant))
    if value.gaps and value.kind != v.SCALAR:  # int() itself refuses NaN
        value = value.called(f"no_na({value.code})")
    known = value.constant
    if known is not None:
        known = tuple(map(int, known)) if isinstance(known, tuple) else int(known)
    low, high = (int(end) if math.isfinite(end) else end for end in (value.low, value.high))
    return _retyped(value, "int", low=low, high=high, gaps=False, constant=known)


def text(value: Value, digits: int = 15, spell_na: bool = False) -> Value:
    """As as.character() writes it. NA stays missing, unless it is to be spelled out."""
    value = unlabelled(value)
    spell_na &= value.gaps
    if value.cells == "text" and not spell_na:
        return value
    is_small = -1e5 < value.low <= value.high < 1e5
    if (value.kind, value.cells) == (v.SCALAR, "int") and (is_small or value.integer):
        known = None if value.constant is None else str(value.constant)
        if value.code == known:
            return v.constant(value.code)
        return Value(f"str({value.code})", v.SCALAR, "text", constant=known, gaps=False)
    if value.cells in ("int", "number") and not (is_small or value.integer):
        value = real(value)
    elif value.cells == "float" and value.integer:
        digits = 0
    code = call(
        "as_text",
        value.loose,
        digits=None if digits == 15 else str(digits),
        na='"NA"' if spell_na else None,
        logical="True" if value.cells == "flag" else None,
    )
    return Value(code, value.kind, "text", value.shape, gaps=value.gaps and not spell_na)


def common(items: list[Value]) -> tuple[list[Value], dict[str, Any]]:
    """The items in the type that R gives them when they are joined, and the facts of the whole."""
    filled = [value for value in items if value.low <= value.high] or items  # a bare NA takes any type
    types = {value.cells for value in filled}
    if types & {"factor", "other"}:
        raise Declined("it joins a factor, or a column that may be one, with other values")
    if "text" in types:
        blank = "np.array(np.nan, dtype=object)"
        if any(value.low > value.high and value.cells != "empty" and value.shape for value in items):
            items = [
                value.called(f"{atom(value.code)}.astype(object)") if value.low > value.high else value
                for value in items
            ]
        items = [
            text(value) if value.low <= value.high else value if value.shape else value.called(blank)
            for value in items
        ]
        return items, {"cells": "text", "gaps": any(value.gaps for value in items)}
    if "any" in types:
        if types != {"any"}:
            items = [numeric(value) for value in items]
            return common(items)
        return items, {"cells": "any"}
    every = {value.cells for value in items}
    if types <= {*v.LOGICALS, "empty"}:
        cells = "bool" if every == {"bool"} else "empty" if every == {"empty"} else "flag"
    elif every & {"float", "empty"}:
        cells = "float"
    else:
        cells = "int" if every <= {"int", "bool"} else "number"
    bounded = [replace(value, low=0, high=1) if value.cells == "bool" else value for value in items]
    return items, {
        "cells": cells,
        "gaps": any(value.gaps and value.cells != "empty" for value in items),
        "integer": all(value.integer or value.cells in v.LOGICALS for value in items),
        "low": min(value.low for value in bounded),
        "high": max(value.high for value in bounded),
    }


def length_code(value: Value) -> str:
    if value.kind == v.SCALAR:
        return "1"
    if value.kind in (v.MATRIX, v.TABLE):
        return f"{atom(value.code)}.size"
    return f"len({value.column[0] if value.column else value.loose})"


def as_size(number: Value, fallback: str) -> Size:
    """The length that a count stands for."""
    if number.constant is not None:
        return int(number.constant)
    return number.equals or ("n" if number.low >= 1 else "z") + fallback
