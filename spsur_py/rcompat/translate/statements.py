"""R's statements: assignment, printing, branches and loops."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.rcompat.translate import (
    assigning,
    drawings,
    expressions,
    functions,
    library,
    logic,
    loops,
    tree,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import comment
from spsur_py.rcompat.translate.library.printing import show
from spsur_py.rcompat.translate.merging import Variables, promoted
from spsur_py.rcompat.translate.scope import Repeated, Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

# What becomes of a statement's value.
DISCARD, SHOW, RETURN = "discard", "show", "return"
_NO_VALUE = Value("", v.ABSENT, variety="is the result of a function that only prints or loops")


def indented(lines: list[str]) -> list[str]:
    if not any(line.strip() and not line.lstrip().startswith("#") for line in lines):
        lines = [*lines, "pass"]
    return [f"    {line}" if line else "" for line in lines]


def comments_between(scope: Scope, start: int, end: int) -> list[str]:
    """The comments and blank lines in a stretch of the source that holds no statement."""
    lines: list[str] = []
    for token in [*scope.chunk.comments_in(start, end), None]:
        if scope.chunk.source.count("\n", start, token.start if token else end) > 1:
            lines.append("")
        if token:
            lines.append(comment(token.text))
            start = token.end
    return lines


def trailing(scope: Scope, node: Node, limit: int) -> tuple[str, int]:
    """The comment on the statement's last line, and where it ends."""
    for token in scope.chunk.comments_in(node.end, limit)[:1]:
        if "\n" not in scope.chunk.source[node.end : token.start]:
            return comment(token.text), token.end
    return "", node.end


def with_comment(lines: list[str], text: str) -> list[str]:
    if text and len(lines) == 1 and lines[0][:1] not in ("#", functions.PLACEHOLDER):
        return [f"{lines[0]}  {text}"]
    return [text, *lines] if text else lines


def body(scope: Scope, node: Node, mode: str) -> None:
    """A block, with its comments, or a single statement."""
    if node.kind != "{":
        statement(scope, node, mode)
        return
    at, first = node.start, len(scope.lines)
    for place, part in enumerate(node.parts, 1):
        is_last = place == len(node.parts)
        scope.lines += comments_between(scope, at, part.start)
        text, at = trailing(scope, part, node.end if is_last else node.parts[place].start)
        with scope.setting(lines=[]):
            if scope.is_reachable:
                statement(scope, part, mode if is_last else DISCARD)
            lines = scope.lines
        scope.lines += with_comment(lines, text)
    scope.lines += comments_between(scope, at, node.end)
    if not node.parts:
        _finish(scope, v.NOTHING, mode, True)
    for end in (first, -1):
        if len(scope.lines) > first and not scope.lines[end]:
            del scope.lines[end]


def statement(scope: Scope, node: Node, mode: str) -> None:
    variables, written = dict(scope.variables), len(scope.lines)
    try:
        _statement(scope, node, mode)
    except Repeated:
        if scope.names_draws:
            raise
        scope.variables, scope.lines[written:] = variables, []
        with scope.setting(names_draws=True):
            _statement(scope, node, mode)
    # Comments inside a statement that has no place for them go above it.
    kept = "\n".join(scope.lines[written:])
    inner = [part for part in node.walk() if part in scope.definitions]
    scope.lines[written:written] = [
        comment(token.text)
        for token in scope.chunk.comments_in(node.start, node.end)
        if comment(token.text) not in kept
        and not any(function.parts[-1].start < token.start < function.end for function in inner)
    ]


def _statement(scope: Scope, node: Node, mode: str) -> None:
    if drawings.left_out(scope, node):
        _finish(scope, _NO_VALUE, mode, False)
        return
    node = expressions.rewritten(scope, node)
    kind = node.kind
    if kind == "(" and node.parts[0].kind in tree.ASSIGNMENTS:
        _assignment(scope, node.parts[0])
        _finish(scope, scope.maybe_null(node.parts[0].parts[0]), mode, True)
    elif kind in tree.ASSIGNMENTS:
        _assignment(scope, node)
        if mode == RETURN:
            target = node.parts[0]
            _finish(
                scope, scope.maybe_null(target) if target.kind == "name" else _NO_VALUE, mode, False
            )
    elif kind == "{":
        body(scope, node, mode)
    elif kind == "if":
        _branches(scope, node, mode)
    elif kind in ("for", "while", "repeat"):
        loops.loop(scope, node)
        _finish(scope, v.NOTHING, mode, False)
    elif kind in ("break", "next"):
        loops.leave(scope, kind)
    elif functions.is_defined(scope, node):
        value, is_shown = functions.called(scope, node)
        if mode == SHOW and is_shown is None:
            raise Declined(f"whether R prints the result of {node.function}() depends on the path")
        if mode == DISCARD or (mode == SHOW and not is_shown):
            scope.emit(value.code)
        else:
            _finish(scope, value, mode, bool(is_shown))
    elif node.function in ("return", "invisible") and len(node.parts) <= 2:
        _return(scope, node, mode)
    elif _sets_chunk_options(node):
        pass
    elif library.is_action(node):
        library.act(scope, node)
        _finish(scope, _NO_VALUE, mode, False)
    else:
        value = scope.maybe_null(node)
        if mode == DISCARD:
            scope.emit(value.code)
        _finish(scope, value, mode, True)


def _sets_chunk_options(node: Node) -> bool:
    """knitr::opts_chunk$set(), unless it changes which chunks run."""
    if node.kind != "call" or node.parts[0].kind != "$" or "eval" in node.labels:
        return False
    owner, method = node.parts[0].parts
    return (
        owner.parts[-1] if owner.kind == "::" else owner
    ).text == "opts_chunk" and method.text == "set"


def _return(scope: Scope, node: Node, mode: str) -> None:
    inner = node.parts[1] if node.arguments else Node("constant", "NULL")
    if node.function == "return":
        if scope.returns is None:
            raise Declined("return() stands outside a function")
        statement(scope, inner, RETURN)
    elif mode == RETURN:
        _finish(scope, scope.maybe_null(inner), mode, False)
    else:
        statement(scope, inner, DISCARD)


def _finish(scope: Scope, value: Value, mode: str, is_shown: bool) -> None:
    if not scope.is_reachable:
        return
    if mode == SHOW and is_shown:
        show(scope, value)
    elif mode == RETURN and scope.returns is not None:
        if value.code and (value.kind != v.NULL or value.code != "None" or is_shown or scope.loops):
            scope.emit(f"return {value.code}")
        else:
            scope.emit("return")
        scope.returns.append((value, is_shown))
        scope.is_reachable = False


def _assignment(scope: Scope, node: Node) -> None:
    target, source = node.parts
    source = expressions.rewritten(scope, source)
    inner = tree.unwrapped(source)
    if inner.kind == "function" and target.kind in ("name", "string"):
        functions.define(scope, target.text, inner)
    elif inner.kind in tree.ASSIGNMENTS and inner.parts[0].kind == "name":
        _assignment(scope, inner)
        assigning.assign(scope, target, scope.maybe_null(inner.parts[0]), inner.parts[0])
    elif inner.kind == "{" and inner.parts:
        last = replace(inner.parts[-1], kind="<-", parts=(target, inner.parts[-1]), labels=())
        body(scope, replace(inner, parts=(*inner.parts[:-1], last)), DISCARD)
    elif inner.kind == "if" and any(
        part.kind == "{" or part.function == "stop" for part in inner.walk()
    ):
        paths = [*inner.parts[1:], Node("constant", "NULL")][:2]
        paths = [Node("<-", parts=(target, path)) for path in paths]
        _branches(scope, replace(inner, parts=(inner.parts[0], *paths)), DISCARD)
    elif inner.function == "stop":
        statement(scope, inner, DISCARD)
    else:
        assigning.assign(scope, target, scope.maybe_null(source), source)


def _branches(scope: Scope, node: Node, mode: str) -> None:
    test = node.parts[0]
    if len(node.parts) == 2 and drawings.is_only_for_plots(test):
        body(scope, node.parts[1], mode)
        return
    if len(node.parts) == 2 and tree.unwrapped(node.parts[1]).function == "install.packages":
        return
    holds = _settled_by_null(scope, test)
    if holds is not None:
        taken = node.parts[1:2] if holds else node.parts[2:]
        if taken:
            body(scope, taken[0], mode)
        else:
            _finish(scope, v.NOTHING, mode, False)
        return
    header = f"if {logic.condition(scope.value(test))}:"
    paths: list[tuple[list[str], Variables | None]] = []
    for branch in [*node.parts[1:], None][:2]:
        state = {"variables": dict(scope.variables), "lines": [], "depth": scope.depth + 1}
        with scope.setting(**state, is_reachable=True):
            _narrow(scope, test, holds=not paths)
            if branch is None:
                _finish(scope, v.NOTHING, mode, False)
            else:
                body(scope, branch, mode)
            paths.append((scope.lines, scope.variables if scope.is_reachable else None))
    (first, a), (second, b) = paths
    if a is not None and b is not None:
        first += promotions(a, b)
        second += promotions(b, a)
    scope.emit(header)
    scope.lines += indented(first)
    outermost = [line for line in second if not line.startswith(" ")]
    if (
        second
        and second[0].startswith("if ")
        and all(o.startswith("el") and o.split()[0] in ("elif", "else:") for o in outermost[1:])
    ):
        scope.lines += [f"el{second[0]}", *second[1:]]
    elif second and second != ["return"]:
        scope.lines += ["else:", *indented(second)]
    elif second:
        scope.lines += ["else:", "    return"] if scope.loops or scope.depth > 1 else []
    scope.is_reachable = a is not None or b is not None
    if a is not None and b is not None:
        scope.variables = scope.merger().variables(a, b)
    else:
        scope.variables = a or b or scope.variables


def _settled_by_null(scope: Scope, test: Node) -> bool | None:
    """The outcome of is.null(x) or its negation, where x is NULL whenever this line runs."""
    is_negated = test.kind == "!"
    test = test.parts[0] if is_negated else test
    if test.function != "is.null" or len(test.parts) != 2 or test.parts[1].kind != "name":
        return None
    value = scope.find(test.parts[1].text)
    return not is_negated if value is not None and value.kind == v.NULL else None


def _narrow(scope: Scope, test: Node, holds: bool) -> None:
    """Under if (is.null(x)), x is NULL on one path and not on the other."""
    if test.kind == "!":
        test, holds = test.parts[0], not holds
    if test.function == "is.null" and len(test.parts) == 2 and test.parts[1].kind == "name":
        name = test.parts[1].text
        value = scope.variables.get(name)
        if value is not None and holds and value.optional:
            scope.variables[name] = v.NOTHING.called(value.code)
        elif value is not None:
            scope.variables[name] = replace(value, optional=False)


def promotions(variables: Variables, others: Variables) -> list[str]:
    """Change variables to the Python types that they have on another path, and give the lines."""
    lines = []
    for name, value in variables.items():
        while name in others and (new := promoted(value, others[name])):
            lines.append(f"{value.code} = {new.code}")
            value = variables[name] = new.called(value.code)
    return lines
