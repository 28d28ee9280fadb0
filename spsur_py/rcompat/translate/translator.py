"""A whole script, statement by statement. What has no sure translation is marked, never guessed."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from spsur_py.errors import SpsurError
from spsur_py.rcompat.translate import columns, drawings, functions, snippets, statements, tree
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import comment, literal
from spsur_py.rcompat.translate.documents import Piece, script_in
from spsur_py.rcompat.translate.parser import parse
from spsur_py.rcompat.translate.scope import Chunk, Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

if TYPE_CHECKING:
    from spsur_py.rcompat.translate.with_r import Companion

NOT_TRANSLATED = "not translated"
MAKES_NAMES = {"source", "load", "attach", "data", "assign", "list2env", "eval", "<<-"}
_KEEPS_A_FRAME = {
    *("mutate", "filter", "select", "arrange", "rename", "transmute", "summarise", "summarize"),
    *("left_join", "inner_join", "full_join", "merge", "group_by", "ungroup", "slice", "distinct"),
    *("pivot_longer", "pivot_wider", "as.data.frame", "data.frame", "read_csv", "read_dta"),
}


@dataclass
class Cell:
    lines: list[str]
    is_code: bool


@dataclass
class Outcome:
    cells: list[Cell] = field(default_factory=list)
    remarks: dict[tuple[int, str], str] = field(default_factory=dict)
    statements: int = 0
    folder: str = ""  # of the objects that R saved


def translated(pieces: list[Piece], folders: list[Path], r: Companion | None = None) -> Outcome:
    chunks = {
        piece: Chunk(piece.text, *parse(piece.text, piece.line))
        for piece in pieces
        if piece.is_code and not piece.obstacle
    }
    sourced = _sourced(list(chunks.values()), folders)
    blocks = tuple(chunk.block for chunk in [*chunks.values(), *sourced.values()])
    scope = Scope(Node("{", parts=blocks), "".join(part.text for part in pieces), folders)
    scope.sourced = sourced
    outcome = Outcome()
    for piece in pieces:
        scope.lines = []
        if piece in chunks:
            scope.chunk = chunks[piece]
            outcome.statements += len(scope.chunk.block.parts)
            _chunk(scope, r)
        elif piece.obstacle:
            outcome.statements += 1
            node = Node("{", end=len(piece.text), line=piece.line)
            scope.chunk, scope.may_have_unseen_names = Chunk(piece.text, node, []), True
            stop(scope, node, piece.obstacle)
        outcome.cells.append(
            Cell(scope.lines if piece.is_code else piece.text.split("\n"), piece.is_code)
        )
    code = [cell for cell in outcome.cells if cell.is_code]
    for cell in code:
        cell.lines = _with_functions(scope, cell.lines)
    needed = snippets.all_names("\n".join(line for cell in code for line in cell.lines))
    for cell in code:
        cell.lines = [scope.names.settled(line, needed) for line in cell.lines]
    outcome.remarks = {key: scope.names.settled(reason, needed) for key, reason in scope.remarks.items()}
    return outcome


def _sourced(chunks: list[Chunk], folders: list[Path]) -> dict[str, Chunk]:
    """The R files that the script runs with source(), if they are here and can be read."""
    sourced, nodes = {}, [node for chunk in chunks for node in chunk.block.parts]
    if any(node.function == "setwd" for node in nodes):
        return {}
    for node in nodes:
        name = node.parts[1].text if node.function == "source" and node.arguments else ""
        files = [folder / name for folder in folders if os.path.isfile(folder / name)]
        if files and name.lower().endswith(".r"):
            with suppress(SpsurError):
                text = script_in(files[0])
                sourced[name] = Chunk(text, *parse(text))
    return sourced


def _chunk(scope: Scope, r: Companion | None) -> None:
    block, at = scope.chunk.block, 0
    for place, node in enumerate(block.parts, 1):
        scope.lines += statements.comments_between(scope, at, node.start)
        limit = block.parts[place].start if place < len(block.parts) else block.end
        text, at = statements.trailing(scope, node, limit)
        with scope.setting(lines=[]):
            _statement(scope, node, r)
            lines = scope.lines
        scope.lines += statements.with_comment(lines, text)
    scope.lines += statements.comments_between(scope, at, block.end)


def _statement(scope: Scope, node: Node, r: Companion | None) -> None:
    variables, remarks = dict(scope.variables), dict(scope.remarks)
    variants = {function: list(definition.variants) for function, definition in scope.definitions.items()}
    scope.effects, scope.steps, scope.is_reachable = set(), 0, True
    scope.from_r = partial(r.argument, scope) if r else None
    try:
        _attempt(scope, node)
        if r is not None:
            r.follow(
                scope, node, [k for k, value in scope.variables.items() if value != variables.get(k)]
            )
        return
    except Declined as error:
        reason = str(error)
    scope.variables, scope.remarks, scope.lines = variables, remarks, []
    for function, definition in scope.definitions.items():
        definition.variants = variants.get(function, [])
    if r is not None:
        r.stand_in(scope, node, reason)
        return
    stop(scope, node, reason)
    for name in tree.assigned(node):
        scope.bind(name, _what_it_makes(scope, node))
    scope.may_have_unseen_names |= any(
        (part.function or part.kind) in MAKES_NAMES for part in node.walk()
    )


def _attempt(scope: Scope, node: Node) -> None:
    try:
        statements.statement(scope, node, statements.SHOW)
    except (RecursionError, MemoryError):
        raise Declined("it is too long a chain of operations") from None
    except SyntaxError as error:
        if "nested" not in str(error):
            raise
        raise Declined("its translation would nest too deeply for Python") from None
    if node.kind in ("if", "for", "while", "{"):
        scope.may_be_unset |= set(tree.assigned(node))


def _what_it_makes(scope: Scope, node: Node) -> Value:
    """Enough to go on translating, for the day when the line has been written by hand."""
    if node.kind not in tree.ASSIGNMENTS:
        return Value("", v.UNKNOWN)
    target, source = node.parts
    last = source.parts[1] if source.kind in ("%>%", "|>") else source
    old = scope.find(tree.root_of(target))
    is_column = target.kind != "name" and old is not None and old.kind == v.FRAME
    if is_column or (target.kind == "name" and last.function in _KEEPS_A_FRAME):
        return columns.frame("", scope.symbol("d"), {}, columns.ANY, "data frame or tibble")
    return Value("", v.UNKNOWN)


def mark(scope: Scope, node: Node, kind: str, reason: str) -> None:
    """Count the statement, and keep its R as a comment."""
    before = scope.remarks.get((node.line, kind))
    scope.remark(node, kind, reason if before in (None, reason) else f"{before}; {reason}")
    scope.lines += [
        comment(f"# {kind.upper()} (line {node.line}): {reason}"),
        *drawings.quoted(scope, node),
    ]


def stop(scope: Scope, node: Node, reason: str) -> None:
    mark(scope, node, NOT_TRANSLATED, reason)
    message = (
        f"Line {node.line} of the R script was not translated: {reason}. Write it here by hand."
    )
    scope.emit(f"raise NotImplementedError({literal(message)})")


def _with_functions(scope: Scope, lines: list[str]) -> list[str]:
    """Fill the places that were left for the script's functions."""
    filled = []
    for line in lines:
        indent, sign, number = line.partition(functions.PLACEHOLDER)
        if not sign:
            filled.append(line)
            continue
        definition = list(scope.definitions.values())[int(number)]
        for variant in definition.variants:
            body = _with_functions(scope, variant.lines)
            gap = [""] * (1 if indent else 2)
            filled += [*gap, *(indent + text if text else "" for text in body), *gap]
        if not definition.variants:
            reason = f"{definition.name}() has no translated call, which its types would come from"
            with scope.setting(lines=[], chunk=definition.chunk):
                mark(scope, definition.node, "left out", reason)
                filled += [indent + text for text in scope.lines]
            if indent:
                filled.append(f"{indent}pass")
    return filled
