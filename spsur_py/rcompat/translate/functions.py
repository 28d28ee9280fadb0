"""The script's own functions.

What `x[i]` or `x + y` is in Python depends on the types, so a body is translated for the
arguments that its calls give it. Calls whose types differ too much get a function each.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from spsur_py.rcompat.translate import assigning, tree
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.fields import renewed
from spsur_py.rcompat.translate.library.calls import matched
from spsur_py.rcompat.translate.merging import Variables
from spsur_py.rcompat.translate.scope import ATTACHED, Chunk, Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

PLACEHOLDER = "\1"
_ANY_NUMBER = Value("", v.SCALAR, "number", native=True)
_OPERATORS = ("+", "-", "*", "/", "^", "==", "<", ">", "[[", "[")


@dataclass
class Variant:
    name: str
    inputs: Variables  # the arguments, and the outer variables that it reads
    lines: list[str]
    result: Value
    is_shown: bool | None  # None if it depends on the path
    effects: set[str]


@dataclass
class Definition:
    name: str
    node: Node
    chunk: Chunk
    owner: str
    variants: list[Variant] = field(default_factory=list)
    open_as: str = ""  # its Python name, while its body is being translated


def define(scope: Scope, name: str, node: Node) -> None:
    """Leave a place for the function, which is filled once its calls are known."""
    scope.definitions.setdefault(node, Definition(name, node, scope.chunk, scope.owner))
    scope.definitions[node].owner = scope.owner
    scope.emit(f"{PLACEHOLDER}{list(scope.definitions).index(node)}")
    scope.bind(name, Value("", v.FUNCTION, node=node))


def is_defined(scope: Scope, call: Node) -> bool:
    """Whether this calls one of the script's functions. R skips other variables of that name."""
    if not call.function or call.parts[0].kind != "name":
        return False
    for variable in (scope.variables.get(call.function), scope.outer.get(call.function)):
        if variable and variable.kind in (v.UNKNOWN, v.ABSENT):
            raise Declined(f"{call.function} may be a function that was not translated")
        if variable and variable.kind == v.FUNCTION:
            if call.function in scope.local_names and variable is not scope.variables.get(
                call.function
            ):
                raise Declined(f"{call.function} is both a variable and a function here")
            return True
    return False


def _general(value: Value) -> Value:
    """An argument, less the facts that would tie the function to this one call."""
    low = 1 if value.low >= 1 else 0 if value.low >= 0 else -math.inf
    known = value.constant if value.cells in ("text", "bool") else None
    return value.called("", constant=known, low=low, high=math.inf)


def _read_from_outside(scope: Scope, node: Node, view: Variables) -> Variables:
    read: Variables = {}
    waiting = [node]
    while waiting:
        function = waiting.pop()
        for name in [*tree.mentioned(function), ATTACHED]:
            if name in view and name not in read and name not in function.labels:
                read[name] = view[name]
                if view[name].kind == v.FUNCTION and (inner := view[name].node):
                    waiting.append(inner)
    return read


def called(scope: Scope, call: Node) -> tuple[Value, bool | None]:
    """The call's value, and whether R would print it."""
    function = scope.find(call.function)
    assert function is not None
    if function.node not in scope.definitions:
        raise Declined(f"{call.function} is both a variable and a function here")
    definition = scope.definitions[function.node]
    node, names = definition.node, list(definition.node.labels[:-1])
    if "..." in names:
        raise Declined(f"{call.function}() takes ..., which is not covered")
    given = matched(call, names)[0]
    inputs: Variables = {}
    codes, in_order = [], True
    for place, (name, default) in enumerate(zip(names, node.parts, strict=False)):
        if name in given:
            value = scope.maybe_null(given[name])
            in_order = in_order and call.arguments[place : place + 1] == [("", given[name])]
            codes.append(value.code if in_order else f"{scope.python(name)}={value.code}")
        elif _is_literal(default):
            value, in_order = scope.value(default), False
        elif default.kind == "empty":
            raise Declined(f"{call.function}() is called without its argument {name}")
        else:  # R computes such a default inside the function
            value, in_order = Value("", v.ABSENT, variety="default"), False
        inputs[name] = _general(value)
    if _calls_itself(definition):
        # The body cannot be translated from the call's types, so both are taken to be numbers.
        inputs = {name: _as_any_number(definition, argument) for name, argument in inputs.items()}
    if definition.open_as:
        _as_any_number(definition, _ANY_NUMBER if _calls_itself(definition) else v.NOTHING)
        return _ANY_NUMBER.called(f"{definition.open_as}({', '.join(codes)})"), True
    here = scope.outer | scope.variables
    view = here if definition.owner == scope.owner else scope.views[definition.owner]
    inputs |= {f"\0{k}": argument for k, argument in _read_from_outside(scope, node, view).items()}
    with scope.setting(views=scope.views | {scope.owner: here}):
        variant = _variant(scope, definition, inputs)
    value = renewed(scope, variant.result, f"{variant.name}({', '.join(codes)})")
    scope.effects |= {"calls", *variant.effects}
    runs_once = variant.effects & {"draws", "prints", "world"}
    return scope.effect(value) if runs_once else value, variant.is_shown


def _calls_itself(definition: Definition) -> bool:
    return any(node.function == definition.name for node in definition.node.walk())


def _as_any_number(definition: Definition, value: Value) -> Value:
    if value.kind != v.SCALAR or value.cells not in v.NUMBERS:
        raise Declined(
            f"{definition.name}() calls itself, which is covered only for single numbers"
        )
    return _ANY_NUMBER


def _is_literal(node: Node) -> bool:
    inner = node.parts[0] if node.kind == "-" and len(node.parts) == 1 else node
    return inner.kind in ("number", "string", "constant")


def _variant(scope: Scope, definition: Definition, inputs: Variables) -> Variant:
    for place, old in enumerate(definition.variants):
        both = scope.merger().variables(old.inputs, inputs)
        is_alike = old.inputs.keys() == inputs.keys() and all(
            merged.kind == inputs[name].kind == old.inputs[name].kind for name, merged in both.items()
        )
        if not is_alike:
            continue
        try:
            new = _translated(scope, definition, old.name, both)
        except Declined:
            continue
        if new.lines == old.lines or _layout(new.result) == _layout(old.result):
            definition.variants[place] = new
            return new
    number = len(definition.variants) + 1
    name = scope.python(definition.name if number == 1 else f"{definition.name}\0{number}")
    definition.variants.append(_translated(scope, definition, name, inputs))
    return definition.variants[-1]


def _layout(value: Value) -> object:
    parts = [(name, _layout(member)) for name, member in value.fields.items()]
    return value.kind, value.cells, value.variety, parts, value.rest and _layout(value.rest)


def _translated(scope: Scope, definition: Definition, name: str, inputs: Variables) -> Variant:
    from spsur_py.rcompat.translate import statements

    node, body = definition.node, definition.node.parts[-1]
    outer = {key[1:]: variable for key, variable in inputs.items() if key.startswith("\0")}
    state: dict[str, object] = {
        "variables": {},
        "outer": outer,
        "lines": [],
        "loops": [],
        "returns": [],
    }
    state |= {"effects": set(), "owner": scope.symbol("f"), "chunk": definition.chunk}
    state |= {"local_names": tree.assigned(body), "changed": scope.changed, "is_reachable": True}
    definition.open_as = name
    try:
        with scope.setting(**state, depth=scope.depth + 1, is_inline=False):
            parameters = _parameters(scope, node, inputs)
            statements.body(scope, body, statements.RETURN)
            lines, returns, effects = scope.lines, scope.returns or [], scope.effects - {"calls"}
    except Declined as error:
        raise Declined(f"in {definition.name}(), {error}") from None
    finally:
        definition.open_as = ""
    if any(line.lstrip().startswith("rng = ") for line in lines):
        lines.insert(0, "global rng")
    shown = {is_shown for _, is_shown in returns}
    result = scope.merger().all([value for value, _ in returns] or [v.NOTHING])
    if _calls_itself(definition):
        result = _as_any_number(definition, result if not effects else v.NOTHING)
    lines = [f"def {name}({', '.join(parameters)}):", *statements.indented(lines)]
    return Variant(name, inputs, lines, result, shown.pop() if len(shown) == 1 else None, effects)


def _parameters(scope: Scope, node: Node, inputs: Variables) -> list[str]:
    """Bind the arguments, and give the parameters as Python writes them."""
    parameters: list[str] = []
    pairs = list(zip(node.labels[:-1], node.parts, strict=False))
    for name, default in pairs:
        python, value = scope.python(name), inputs[name]
        if default.kind == "empty" and not any("=" in parameter for parameter in parameters):
            parameters.append(python)
        else:
            parameters.append(f"{python}={scope.value(default).code if _is_literal(default) else None}")
        if value.kind != v.ABSENT:
            scope.bind(name, value)
            if name in tree.changed_in_place(node):
                copy = assigning.held(scope, scope.variables[name], Node("empty"), will_change=True)
                if copy.code != python:
                    scope.emit(f"{python} = {copy.code}")
                scope.bind(name, copy)
    for name, default in pairs:
        if inputs[name].kind == v.ABSENT:
            # R waits until the first use, by when a variable in the default may have changed.
            late = {*scope.local_names, *(parameter for parameter, _ in pairs if parameter not in scope.variables)}
            if late & set(tree.mentioned(default)):
                raise Declined(f"the default of {name} depends on when it is first used")
            assigning.assign(scope, tree.name_node(name), scope.value(default), default)
    return parameters


def applied(
    scope: Scope, function: Node, items: list[Value], extra: list[tuple[str, Node]]
) -> tuple[list[str], Value]:
    """A function at one item of each sequence, for a comprehension: its variables and its value."""
    function = tree.unwrapped(function)
    function = replace(function, kind="name") if function.kind == "string" else function
    names = [f"item\0{place or ''}{len(scope.views) or ''}" for place in range(len(items))]
    if function.kind == "function":
        body = tree.unwrapped(function.parts[-1])
        body = body.parts[1] if body.function == "return" and len(body.parts) == 2 else body
        is_simple = not any(node.kind in ("{", *tree.ASSIGNMENTS) for node in body.walk())
        is_simple &= not {"return", "print", "cat"} & set(tree.mentioned(body))
        if is_simple and not extra and len(function.parts) == len(items) + 1:
            return _inline(scope, list(function.labels[:-1]), items, body)
        if scope.is_inline:
            raise Declined("a function of several lines inside another expression is not covered")
        name = f"at_line\0{function.line}"
        define(scope, name, function)
        function = tree.name_node(name)
    arguments = [("", tree.name_node(name)) for name in names]
    if function.kind == "name" and function.text in _OPERATORS and len(arguments + extra) == 2:
        parts = tuple(argument for _, argument in arguments + extra)
        return _inline(scope, names, items, Node(function.text, parts=parts, labels=("", "")))
    return _inline(scope, names, items, tree.call_node(function, *arguments, *extra))


def _inline(
    scope: Scope, names: list[str], items: list[Value], body: Node
) -> tuple[list[str], Value]:
    views = scope.views | {scope.owner: scope.outer | scope.variables}
    state = {"variables": dict(scope.variables), "views": views, "owner": scope.symbol("f")}
    with scope.setting(**state, is_inline=True, depth=scope.depth + 1):
        for name, item in zip(names, items, strict=True):
            scope.bind(name, item)
        return [scope.python(name) for name in names], scope.value(body)
