"""for, while and repeat. The body is translated until what is known at its top stops changing."""

from __future__ import annotations

from spsur_py.rcompat.translate import assigning, casts, fields, indexing, logic, statements, tree
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import plus
from spsur_py.rcompat.translate.merging import Merger, Variables
from spsur_py.rcompat.translate.scope import Exits, Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

_MOST_PASSES = 12
_DEEPEST = 12  # Python compiles no more than 20 nested loops


def items(scope: Scope, sequence: Value) -> tuple[str, Value]:
    """The code to iterate over, and what is known of each item."""
    if sequence.kind in (v.LIST, v.RECORD):
        item = indexing.item_of(scope, sequence)
        if item is None:
            raise Declined("it goes through a list that is empty")
        code = sequence.code if sequence.kind == v.LIST else f"{sequence.code}.values()"
        return code, fields.renewed(scope, item, "")
    if sequence.kind == v.OBJECT and sequence.variety in fields.ITEMS:
        return sequence.code, v.result("", fields.ITEMS[sequence.variety])
    sequence = casts.vector(sequence)
    if sequence.cells == "factor":
        sequence = casts.text(sequence)
    if sequence.run:
        first, last = sequence.run
        return f"range({first.code}, {plus(last.code, 1)})", sequence.part(
            "", v.SCALAR, native=True
        )
    is_uniform = sequence.cells == "text" or (
        sequence.cells == "int" and "True" not in sequence.plain
    )
    code = sequence.plain if sequence.plain and is_uniform else sequence.code
    return code, sequence.part("", v.SCALAR, native=code == sequence.plain)


def leave(scope: Scope, kind: str) -> None:
    if not scope.loops:
        raise Declined(f"{kind} stands outside a loop")
    exits = scope.loops[-1]
    (exits.breaks if kind == "break" else exits.nexts).append(dict(scope.variables))
    scope.emit("break" if kind == "break" else "continue")
    scope.is_reachable = False


def loop(scope: Scope, node: Node) -> None:
    if len(scope.loops) >= _DEEPEST:
        raise Declined(f"its loops nest more than {_DEEPEST} deep")
    header, item, surely_runs = "while True:", None, node.kind == "repeat"
    if node.kind == "for":
        sequence = scope.value(node.parts[1])
        if (
            tree.changed_in_place(node.parts[-1]) & set(tree.mentioned(node.parts[1]))
            and not sequence.run
        ):
            sequence = assigning.held(scope, sequence, node.parts[1])
        code, item = items(scope, sequence)
        header = f"for {scope.python(node.parts[0].text)} in {code}:"
        surely_runs = sequence.kind != v.NULL and v.is_filled(sequence.size)
    site, entry = scope.symbol("@"), scope.variables
    top, previous = dict(entry), None
    for _ in range(_MOST_PASSES):
        exits = Exits()
        state = {"variables": dict(top), "lines": [], "loops": [*scope.loops, exits]}
        with scope.setting(**state, depth=scope.depth + 1, is_reachable=True):
            if item is not None:
                scope.bind(node.parts[0].text, item)
                if node.parts[0].text in scope.changed:
                    name = Node("name", node.parts[0].text)
                    assigning.assign(scope, name, scope.value(name), name)
            elif node.kind == "while":
                with scope.setting(is_inline=True):
                    header = f"while {logic.condition(scope.value(node.parts[0]))}:"
            statements.body(scope, node.parts[-1], statements.DISCARD)
            lines, ends = scope.lines, list(exits.nexts)
            if scope.is_reachable:
                lines += statements.promotions(scope.variables, top)
                ends.append(scope.variables)
        before = [line for end in ends + exits.breaks for line in statements.promotions(entry, end)]
        if before:
            scope.lines += before
            top = dict(entry)
            continue
        previous, top = top, _merged([top, *ends], site, widen=True)
        if top == previous:
            break
    else:
        raise Declined("the types of the variables in its loop do not settle")
    scope.emit(header)
    scope.lines += statements.indented(lines)
    last = exits.breaks + ([] if node.kind == "repeat" else ends if surely_runs else [top])
    scope.is_reachable = bool(last)
    scope.variables = _merged(last or [top], scope.symbol("@"))


def _merged(paths: list[Variables], site: str, widen: bool = False) -> Variables:
    merged = dict(paths[0])
    for path in paths[1:]:
        merged = Merger(site, widen).variables(merged, path)
    return merged
