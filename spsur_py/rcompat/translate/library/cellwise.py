"""Functions that work cell by cell."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from spsur_py.rcompat.translate import (
    arithmetic,
    casts,
    columns,
    logic,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.alignment import Aligned, aligned, are_data_lengths
from spsur_py.rcompat.translate.code import (
    atom,
    call,
    either,
    infix,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.values import Value

# NumPy's name, and the open range in which the result is finite.
_MATHS: dict[str, tuple[str, float, float]] = {
    **{name: (name, -math.inf, math.inf) for name in ("sin", "cos", "tan", "tanh")},
    **{name: (name, 0, math.inf) for name in ("log", "log2", "log10")},
    **{name: (name, -math.inf, 700) for name in ("exp", "expm1")},
    **{name: (name, -700, 700) for name in ("sinh", "cosh")},
    "sqrt": ("sqrt", -1e-300, math.inf),
    "log1p": ("log1p", -1, math.inf),
    "atan": ("arctan", -math.inf, math.inf),
    "asin": ("arcsin", -1, 1),
    "acos": ("arccos", -1, 1),
}
# For each family: R's parameters, and SciPy's distribution with those in their order.
_FAMILIES = {
    "norm": ("mean sd", "norm"),
    "t": ("df", "t"),
    "chisq": ("df", "chi2"),
    "f": ("df1 df2", "f"),
    "logis": ("location scale", "logistic"),
}


def _rounded(scope: Scope, value: Value, name: str, **facts: Any) -> Value:
    form = aligned(scope, [value])
    return form.value(f"np.{name}({form.codes[0]})", value.cells, gaps=value.gaps, **facts)


@function(" ".join(_MATHS), "x base")
def _maths(c: Call) -> Value:
    value, (name, least, most) = c["x"], _MATHS[c.name]
    if not (value.cells == "any" and value.column and name in ("log", "sqrt")):
        value = casts.numeric(value)
    form = aligned(c.scope, [value])
    is_inside = (least < value.low or least == -math.inf) and (
        value.high < most or most == math.inf
    )
    low = 0 if name in ("sqrt", "exp") else -math.inf
    result = form.value(
        f"np.{name}({form.codes[0]})", "float", gaps=value.gaps or not is_inside, low=low
    )
    if name == "log" and "base" in c:
        base = casts.numeric(casts.scalar(c["base"]))
        divisor = Value(f"np.log({base.code})", v.SCALAR, "float", gaps=base.gaps)
        if base.constant in (2, 10):
            return form.value(
                f"np.log{base.constant:.0f}({form.codes[0]})", "float", gaps=result.gaps
            )
        return arithmetic.arithmetic(c.scope, "/", result, divisor)
    return result


@function("abs", "x")
def _abs(c: Call) -> Value:
    value = casts.numeric(c["x"])
    high = max(abs(value.low), abs(value.high))
    return _rounded(
        c.scope,
        value,
        "abs",
        low=max(value.low, -value.high, 0) if high < math.inf or value.low <= value.high else 0,
        high=high,
    )


@function("sign", "x")
def _sign(c: Call) -> Value:
    return _rounded(c.scope, casts.numeric(c["x"]), "sign", low=-1, high=1)


@function("floor ceiling trunc", "x")
@function("round", "x digits")
def _round(c: Call) -> Value:
    value = c["x"]
    digits = casts.whole(casts.scalar(c.get("digits", 0)))
    if value.kind == v.FRAME and c.name == "round":
        table = casts.frame_as_table(value)
        kept = {name: Value("", v.VECTOR, "float") for name in value.fields}
        rest = value.rest and Value("", v.VECTOR, "float")
        return value.called(f"round_to({table.code}, {digits.code})", fields=kept, rest=rest)
    value = casts.numeric(value)
    if digits.constant != 0:
        form = aligned(c.scope, [value])
        return form.value(f"round_to({form.codes[0]}, {digits.code})", "float", gaps=value.gaps)
    if value.cells == "int":
        return value
    low = math.floor(value.low) if math.isfinite(value.low) else -math.inf
    high = math.ceil(value.high) if math.isfinite(value.high) else math.inf
    return _rounded(
        c.scope,
        casts.real(value) if value.cells != "float" and not value.shape else value,
        c.name.replace("ceiling", "ceil"),
        low=low,
        high=high,
    )


@function("signif", "x digits")
def _signif(c: Call) -> Value:
    value, digits = casts.numeric(c["x"]), c.fixed("digits", 6)
    if not isinstance(digits, int) or not 1 <= digits <= 15:
        raise c.uncovered("with these digits")
    form = aligned(c.scope, [value])
    return form.value(f"signif({form.codes[0]}, {digits})", "float", gaps=value.gaps)


@function("pmin pmax", "... na.rm")
def _extremes(c: Call) -> Value:
    items, facts = casts.common([casts.numeric(operand) for operand in c.items()])
    name = f"np.f{c.name[1:]}" if c.fixed("na.rm", False) else f"np.{c.name[1:]}imum"
    if any(operand.shape[1:] for operand in items) and not items[0].shape[1:]:
        raise c.uncovered("of a vector and then a matrix")
    form = aligned(c.scope, items, keep_names=False)
    code = form.codes[0]
    for other in form.codes[1:]:
        code = f"{name}({code}, {other})"
    if c.name == "pmax" and not c.fixed("na.rm", False):
        facts["low"] = (
            max(operand.low for operand in items if operand.low <= operand.high or len(items) == 1)
            if any(operand.low <= operand.high for operand in items)
            else facts["low"]
        )
    return form.value(code, **facts)


@function("is.na is.finite", "x")
def _is_na(c: Call) -> Value:
    value = c["x"]
    if value.kind == v.FRAME and c.name != "is.finite":
        columns.require_same_columns(value)
        return Value(
            f"{atom(value.code)}.isna().to_numpy()",
            v.MATRIX,
            "bool",
            value.shape,
            None,
            0,
            1,
            False,
        )
    form = aligned(
        c.scope, [value if c.name != "is.finite" else casts.numeric(value)], keep_names=False
    )
    code = call("pd.isna" if c.name != "is.finite" else "np.isfinite", *form.codes)
    return logic.certain(form, code)


@function("anyNA", "x")
def _any_na(c: Call) -> Value:
    return logic.certain(Aligned([], v.SCALAR, ()), f"np.any({_is_na(c).loose})")


@function("is.null", "x")
def _is_null(c: Call) -> Value:
    node = c.syntax("x")
    value = c.scope.maybe_null(node)
    is_unsure = value.kind == v.UNKNOWN or (value.optional and value.kind == v.VECTOR)
    if is_unsure or (
        node.kind != "name"
        and value.kind != v.NULL
        and node.kind in ("$", "[[")
        and not node.parts[0].text
    ):
        raise c.uncovered("of this value")
    return logic.certain(Aligned([], v.SCALAR, ()), infix(value.code, "is", "None"))


@function("isTRUE", "x")
def _is_true(c: Call) -> Value:
    value = c["x"]
    if value.cells not in v.LOGICALS or value.size != 1:
        raise c.uncovered("of anything but one logical")
    return casts.scalar(logic.mask(value))


@function("xor", "x y")
def _xor(c: Call) -> Value:
    x, y = c["x"], c["y"]
    both = logic.inverted(logic.combined(c.scope, "&", x, y))
    return logic.combined(c.scope, "&", logic.combined(c.scope, "|", x, y), both)


@function("ifelse", "test yes no")
def _ifelse(c: Call) -> Value:
    test = casts.unlabelled(c["test"])
    choices, facts = casts.common([casts.unlabelled(c[name]) for name in ("yes", "no")])
    truth, codes = logic.truth_of(test), []
    for choice in choices:  # the result has the shape of the test, whatever the others' lengths
        if test.kind == v.SCALAR:
            codes.append(choice.code if choice.kind == v.SCALAR else f"{atom(casts.vector(choice).code)}[0]")
        elif (
            choice.kind == v.SCALAR
            or choice.shape == test.shape
            or (len(choice.shape) == len(test.shape) == 1 and are_data_lengths(choice.size, test.size))
        ):
            codes.append(choice.loose)
        elif test.kind == v.MATRIX:
            codes.append(f"fill_columns({casts.vector(choice).loose}, {atom(truth.yes)}.shape)")
        elif v.is_filled(choice.size):
            codes.append(f"np.resize({casts.vector(choice).loose}, len({truth.yes}))")
        else:
            raise c.uncovered("with a vector that may be empty")
    yes, no = codes
    if test.gaps:
        facts |= {
            "gaps": True,
            "cells": {"bool": "flag", "int": "float", "number": "float"}.get(
                facts["cells"], facts["cells"]
            ),
        }
    if test.kind == v.SCALAR:
        if facts["cells"] in ("flag", *v.NUMBERS) and "bool" in {option.cells for option in choices}:
            yes, no, facts["cells"] = (
                f"float({yes})",
                f"float({no})",
                facts["cells"].replace("int", "float"),
            )
        elif facts["cells"] == "float":
            facts["cells"] = "number"
        code = either(yes, truth.yes, either(no, truth.no, "np.nan") if test.gaps else no)
        return Value(code, v.SCALAR, native=True, **facts)
    code = f"np.where({truth.yes}, {yes}, {no})"
    if test.gaps:
        blank = "np.array(np.nan, dtype=object)" if facts["cells"] in ("text", "any") else "np.nan"
        code = f"np.select([{truth.yes}, {truth.no}], [{yes}, {no}], {blank})"
    return Value(code, test.kind, shape=test.shape, **facts)


@function(" ".join(f"{way}{family}" for way in "pqd" for family in _FAMILIES), "...")
def _distribution(c: Call) -> Value:
    way, (parameters, name) = c.name[0], _FAMILIES[c.name[1:]]
    first = {"p": "q", "q": "p", "d": "x"}[way]
    noncentrality = "ncp" if "df" in parameters else ""
    c.match(f"{first} {parameters} {noncentrality} {'' if way == 'd' else 'lower.tail'}")
    names = parameters.split()
    given = [c[parameter] for parameter in names] if "df" in parameters else []
    if not given and any(parameter in c for parameter in names):
        given = [c.get(names[0], 0), c.get(names[1], 1)]
    is_lower = c.fixed("lower.tail", True)
    method = {"p": ("sf", "cdf"), "q": ("isf", "ppf"), "d": ("pdf", "pdf")}[way][bool(is_lower)]
    operands = [casts.numeric(operand) for operand in (c[first], *given)]
    form = replace(aligned(c.scope, operands, keep_names=False), frame="")
    is_sure = way != "q" or 0 < operands[0].low <= operands[0].high < 1
    gaps = (
        any(operand.gaps for operand in operands) or not is_sure or any(parameter.low <= 0 for parameter in given[-1:])
    )
    return form.value(call(f"stats.{name}.{method}", *form.codes), "float", gaps=gaps)
