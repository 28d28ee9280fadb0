"""Comparisons and logical operators, with R's third value, NA.

NumPy compares NaN as false. So a test that may meet an NA keeps two masks, of where it is TRUE
and where it is FALSE, and each use takes what it needs.
"""

from __future__ import annotations

import re
from dataclasses import replace

from spsur_py.rcompat.translate import casts
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.alignment import Aligned, aligned
from spsur_py.rcompat.translate.code import atom, infix, prefix
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.values import Declined, Truth, Value

OPPOSITE = {"<": ">=", ">": "<=", "<=": ">", ">=": "<", "==": "!=", "!=": "=="}
_MAY_NOT_BE_TEXT = re.compile(r"[-+.\d].*|TRUE|FALSE|Inf|NaN", re.DOTALL)


def from_truth(form: Aligned, truth: Truth) -> Value:
    code = f"np.select([{truth.yes}, {truth.no}], [1.0, 0.0], np.nan)"
    if form.kind == v.SCALAR:
        code = f"{code}.item()"
    truth = replace(truth, frame=form.frame)
    return Value(
        code, form.kind, "flag", form.shape, None, 0, 1, native=not form.shape, truth=truth
    )


def certain(form: Aligned, code: str) -> Value:
    return form.value(code, "bool", gaps=False, low=0, high=1, native=not form.shape)


def _not(code: str, kind: str) -> str:
    return prefix("not" if kind == v.SCALAR else "~", code)


def truth_of(value: Value) -> Truth:
    """The masks of any value that R takes as a condition."""
    if value.truth:
        return value.truth
    value = casts.unlabelled(value)
    if value.cells != "bool":
        value = casts.numeric(value)
    frame, code = value.column or ("", value.code)
    if value.cells == "bool":
        return Truth(code, _not(code, value.kind), code, frame)
    if not value.gaps:
        return Truth(infix(code, "!=", "0"), infix(code, "==", "0"), infix(code, "!=", "0"), frame)
    yes = infix(code if value.low >= 0 else f"np.abs({code})", ">", "0")
    return Truth(yes, infix(code, "==", "0"), f"no_na({code}) != 0", frame)


def mask(value: Value, which: str = "yes") -> Value:
    """One of the masks, as a value of its own."""
    truth = truth_of(value)
    kind = {v.NAMED: v.VECTOR, v.TABLE: v.MATRIX}.get(value.kind, value.kind)
    return certain(Aligned([], kind, value.shape, truth.frame), getattr(truth, which))


def condition(value: Value) -> str:
    """For `if` and `while`, where R refuses an NA."""
    return casts.scalar(mask(value)).code


def comparable(sign: str, left: Value, right: Value) -> tuple[Value, Value]:
    pair = [casts.unlabelled(left), casts.unlabelled(right)]
    types = {operand.cells for operand in pair}
    if "other" in types and "text" not in types:
        raise Declined("it compares a column that may hold dates or a factor")
    if types & {"text", "factor"}:
        if sign not in ("==", "!="):
            raise Declined("the order of text and of factors depends on R's locale")
        for place, operand in enumerate(pair):
            word = pair[1 - place].constant
            is_word = isinstance(word, str) and not _MAY_NOT_BE_TEXT.fullmatch(word)
            if not (is_word and operand.cells in ("any", "factor", "other")):
                pair[place] = casts.text(operand)
    elif "any" in types and (len(types) == 1) != (sign in ("==", "!=")):
        # Text would be silently unequal to a number, or ordered unlike in R.
        pair = [casts.numeric(side) for side in pair]
    return pair[0], pair[1]


def compared(scope: Scope, sign: str, left: Value, right: Value) -> Value:
    pair = comparable(sign, left, right)
    form = aligned(scope, list(pair), keep_names=False)
    first, second = form.codes
    if not (left.gaps or right.gaps):
        return certain(form, infix(first, sign, second))
    masks = {comparison: infix(first, comparison, second) for comparison in (sign, OPPOSITE[sign])}
    checked = list(form.codes)
    for place, operand in enumerate(pair):
        if operand.gaps:
            checked[place] = f"no_na({form.codes[place]})"
            if "!=" in masks:
                masks["!="] = infix(masks["!="], "&", f"pd.notna({form.codes[place]})")
    sure = infix(checked[0], sign, checked[1])
    return from_truth(form, Truth(masks[sign], masks[OPPOSITE[sign]], sure))


def inverted(value: Value) -> Value:
    truth, bare = truth_of(value), casts.unlabelled(value)
    form = Aligned([], bare.kind, bare.shape, truth.frame)
    if not value.gaps:
        return certain(form, truth.no)
    return from_truth(form, Truth(truth.no, truth.yes, _not(truth.sure, form.kind)))


def combined(scope: Scope, sign: str, left: Value, right: Value) -> Value:
    """&, |, && and ||."""

    def joined(which: str, is_and: bool) -> tuple[Aligned, str]:
        masks = [mask(operand, which) for operand in (left, right)]
        if len(sign) == 2:
            masks = [casts.scalar(side) for side in masks]
        form = aligned(scope, masks, keep_names=False)
        words = ("or", "and") if form.kind == v.SCALAR else ("|", "&")
        return form, infix(form.codes[0], words[is_and], form.codes[1])

    form, yes = joined("yes", sign[0] == "&")
    if not (left.gaps or right.gaps):
        return certain(form, yes)
    no = joined("no", sign[0] != "&")[1]
    return from_truth(form, Truth(yes, no, f"decided({yes}, {no})"))


def member(scope: Scope, left: Value, right: Value) -> Value:
    """%in%, for which NA matches NA."""
    left, right = comparable("==", casts.flat(left), casts.vector(right))
    if left.column:
        form = aligned(scope, [left])
        return certain(form, f"{atom(form.codes[0])}.isin({right.loose})")
    code = f"np.isin({left.code}, {right.loose})"
    if (left.gaps and right.gaps) or left.cells not in v.NUMBERS:
        code = f"pd.Index({casts.vector(left).loose}).isin({right.loose})"
    if left.kind == v.SCALAR:
        code += ".item()"
    return certain(Aligned([], left.kind, left.shape), code)
