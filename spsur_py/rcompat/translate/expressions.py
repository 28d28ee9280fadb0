"""One R expression, as Python."""

from __future__ import annotations

import math
import string
from dataclasses import replace

from spsur_py.rcompat.translate import (
    arithmetic,
    casts,
    columns,
    functions,
    indexing,
    library,
    logic,
    tree,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import either, literal
from spsur_py.rcompat.translate.library.formulas import formula_text
from spsur_py.rcompat.translate.merging import promoted
from spsur_py.rcompat.translate.scope import ATTACHED, Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

_QUIET = ("suppressMessages", "suppressWarnings", "suppressPackageStartupMessages")
_NA = Value("np.nan", v.SCALAR, "flag", low=math.inf, high=-math.inf, native=True)
_CONSTANTS = {
    "TRUE": v.constant(True),
    "FALSE": v.constant(False),
    "NULL": v.NOTHING,
    "NA": _NA,
    "NA_character_": replace(_NA, cells="text"),
    "Inf": v.constant(math.inf),
    **dict.fromkeys(["NaN", "NA_real_", "NA_integer_"], replace(_NA, cells="float")),
}
_BUILT_IN = {
    "T": v.constant(True),
    "F": v.constant(False),
    "pi": v.constant(math.pi).called("np.pi"),
    **{
        name: Value(
            f"np.array(list({literal(alphabet)}))", v.VECTOR, "text", (26,), tuple(alphabet), gaps=False
        )
        for name, alphabet in [("letters", string.ascii_lowercase), ("LETTERS", string.ascii_uppercase)]
    },
}


def translated(scope: Scope, node: Node) -> Value:
    node = rewritten(scope, node)
    kind, parts = node.kind, node.parts
    if kind == "name":
        return _variable(scope, node.text)
    if kind == "number":
        return _number(node.text)
    if kind in ("string", "constant"):
        return v.constant(node.text) if kind == "string" else _CONSTANTS[node.text]
    if scope.find(kind) and not kind.isalpha():
        raise Declined(f"the script gives {kind} a meaning of its own")
    if kind in ("(", "{") and len(parts) == 1:
        return scope.maybe_null(parts[0])
    if kind == "call":
        if functions.is_defined(scope, node):
            return functions.called(scope, node)[0]
        return library.value_of(scope, node)
    if kind in tree.SUBSCRIPTS:
        return indexing.subscripted(scope, node)
    if kind == "~":
        return Value(literal(formula_text(node)), v.FORMULA, node=node)
    if kind == "if":
        return _choice(scope, node)
    if kind in ("-", "+", "!") and len(parts) == 1:
        operand = scope.value(parts[0])
        if kind == "+":
            return casts.numeric(operand)
        return logic.inverted(operand) if kind == "!" else arithmetic.negated(scope, operand)
    return _binary(scope, node)


def rewritten(scope: Scope, node: Node) -> Node:
    """A pipe as the call that it stands for, and switch() as a chain of ifs."""
    if node.kind in ("|>", "%>%") and not scope.find(node.kind):
        first, then = node.parts
        if "." in tree.mentioned(then) or then.kind not in ("call", "name", "::"):
            raise Declined("a pipe with a dot or a block on its right is not covered")
        head, arguments = (then.parts[0], then.arguments) if then.function else (then, [])
        call = tree.call_node(head, ("", first), *arguments)
        node = replace(call, start=node.start, end=node.end, line=node.line)
    while node.function in _QUIET and len(node.parts) == 2 and not scope.find(node.function):
        node = node.parts[1]
    if node.function != "switch" or scope.find("switch") or len(node.parts) < 3:
        return node
    (_, key), *cases = node.arguments
    if not all(label for label, _ in cases[:-1]) or scope.repeatable(key).cells != "text":
        raise Declined("switch() is covered only for text")
    chain, body = (None, cases[-1][1]) if cases[-1][0] else (cases[-1][1],) * 2
    for label, outcome in reversed([case for case in cases if case[0]]):
        body = body if outcome.kind == "empty" else outcome
        test = Node("==", parts=(key, Node("string", label)))
        chain = Node("if", parts=(test, body, *filter(None, [chain])), line=node.line)
    return chain or node


def _variable(scope: Scope, name: str) -> Value:
    value = scope.find(name)
    if name in scope.local_names and name not in scope.variables:
        raise Declined(f"a function reads the outer {name} and also sets its own")
    if value is None:
        if name in _BUILT_IN:
            return _BUILT_IN[name]
        table = scope.find(ATTACHED)
        if table is not None and (name in table.fields or table.rest):
            return columns.column(table, v.constant(name))
        if scope.may_have_unseen_names:
            return Value(scope.python(name), v.UNKNOWN)
        raise Declined(f"{name} is not defined before this line")
    if value.kind == v.ABSENT:
        raise Declined(f"it needs {name}, which {value.variety}")
    if value.kind in (v.FUNCTION, v.PICTURE):
        raise Declined(f"it uses {name}, {value.kind}, as a value")
    return value


def _number(text: str) -> Value:
    if text.endswith("i"):
        raise Declined("complex numbers are not covered")
    digits = text.removesuffix("L")
    number = float.fromhex(digits[:200]) if digits[:2].lower() == "0x" else float(digits)
    is_whole = number < 2**53 and number % 1 == 0 and ("." not in digits or digits != text)
    return replace(v.constant(int(number) if is_whole else number), integer=digits != text)


def _choice(scope: Scope, node: Node) -> Value:
    test = logic.condition(scope.value(node.parts[0]))
    with scope.setting(is_inline=True):
        yes = scope.maybe_null(node.parts[1])
        no = scope.maybe_null(node.parts[2]) if len(node.parts) == 3 else v.NOTHING
    yes, no = promoted(yes, no) or yes, promoted(no, yes) or no
    return scope.merger().value(yes, no).called(either(yes.code, test, no.code))


def _binary(scope: Scope, node: Node) -> Value:
    sign = node.kind
    known = (*arithmetic.SIGNS, *logic.OPPOSITE, "&", "|", "&&", "||", ":", "%*%", "%in%")
    if sign in ("%x%", "%o%"):
        function = tree.name_node("kronecker" if sign == "%x%" else "outer")
        return library.value_of(scope, tree.call_node(function, *(("", p) for p in node.parts)))
    if sign not in known:
        things = {"function": "a function as a value", "{": "a block inside an expression"}
        things |= {"empty": "an empty argument", "<-": "an assignment inside an expression"}
        raise Declined(f"{things.get(sign, sign)} is not covered")
    left = scope.value(node.parts[0])
    with scope.setting(is_inline=scope.is_inline or sign in ("&&", "||")):
        right = scope.value(node.parts[1])
    if (left.variety, sign, right.variety) == ("time", "-", "time"):
        return v.result(f"{left.code} - {right.code}", "printout")
    if sign in arithmetic.SIGNS:
        return arithmetic.arithmetic(scope, sign, left, right)
    if sign in logic.OPPOSITE:
        return logic.compared(scope, sign, left, right)
    if sign[0] in "&|":
        return logic.combined(scope, sign, left, right)
    others = {":": arithmetic.colon, "%*%": arithmetic.matrix_product, "%in%": logic.member}
    return others[sign](scope, left, right)
