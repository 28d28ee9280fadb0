"""From a whole script to a `Translation`."""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from spsur_py.errors import SpsurError, counted, listing
from spsur_py.migrate.translate import calls, language
from spsur_py.migrate.translate import values as v
from spsur_py.migrate.translate.code import (
    IMPORTS,
    all_names,
    comment,
    escaped,
    literal,
    sources_needed,
    wrapped,
)
from spsur_py.migrate.translate.indexing import ANY_COLUMN, data_frame
from spsur_py.migrate.translate.library import graphics
from spsur_py.migrate.translate.library.numbers import OTHER_DRAWS
from spsur_py.migrate.translate.scope import SHOW, Chunk, Scope
from spsur_py.migrate.translate.syntax import (
    ASSIGNMENTS,
    Node,
    Piece,
    assigned,
    parse,
    root_of,
    script_in,
)
from spsur_py.migrate.translate.values import Declined, Value

if TYPE_CHECKING:
    from spsur_py.migrate.translate.with_r import Companion

# A whole script, statement by statement. What has no sure translation is marked, never guessed.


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
    source = "".join(piece.text for piece in pieces)
    scope = Scope(Node("{", parts=blocks), source, folders, language.expression, language.block)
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
    needed = all_names("\n".join(line for cell in code for line in cell.lines))
    for cell in code:
        cell.lines = [scope.names.settled(line, needed) for line in cell.lines]
    outcome.remarks = {
        key: scope.names.settled(reason, needed) for key, reason in scope.remarks.items()
    }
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
        scope.lines += language.comments_between(scope, at, node.start)
        limit = block.parts[place].start if place < len(block.parts) else block.end
        text, at = language.trailing(scope, node, limit)
        with scope.setting(lines=[]):
            _statement(scope, node, r)
            lines = scope.lines
        scope.lines += language.with_comment(lines, text)
    scope.lines += language.comments_between(scope, at, block.end)


def _statement(scope: Scope, node: Node, r: Companion | None) -> None:
    variables, remarks = dict(scope.variables), dict(scope.remarks)
    variants = {
        function: list(definition.variants) for function, definition in scope.definitions.items()
    }
    scope.effects, scope.steps, scope.is_reachable = set(), 0, True
    scope.from_r = partial(r.argument, scope) if r else None
    try:
        _attempt(scope, node)
        if r is not None:
            r.follow(
                scope,
                node,
                [k for k, value in scope.variables.items() if value != variables.get(k)],
            )
        return
    except Declined as error:
        declined = error
    scope.variables, scope.remarks, scope.lines = variables, remarks, []
    for function, definition in scope.definitions.items():
        definition.variants = variants.get(function, [])
    if r is not None:
        r.stand_in(scope, node, declined)
        return
    stop(scope, node, str(declined))
    for name in assigned(node):
        scope.bind(name, _what_it_makes(scope, node))
    scope.may_have_unseen_names |= any(
        (part.function or part.kind) in MAKES_NAMES for part in node.walk()
    )


def _attempt(scope: Scope, node: Node) -> None:
    try:
        language.statement(scope, node, SHOW)
    except (RecursionError, MemoryError):
        raise Declined("it is too long a chain of operations") from None
    except SyntaxError as error:
        if "nested" not in str(error):
            raise
        raise Declined("its translation would nest too deeply for Python") from None
    if node.kind in ("if", "for", "while", "{"):
        scope.may_be_unset |= set(assigned(node))


def _what_it_makes(scope: Scope, node: Node) -> Value:
    """Enough to go on translating, for the day when the line has been written by hand."""
    if node.kind not in ASSIGNMENTS:
        return Value("", v.UNKNOWN)
    target, source = node.parts
    last = source.parts[1] if source.kind in ("%>%", "|>") else source
    old = scope.find(root_of(target))
    is_column = target.kind != "name" and old is not None and old.kind == v.FRAME
    if is_column or (target.kind == "name" and last.function in _KEEPS_A_FRAME):
        return data_frame("", scope.symbol("d"), {}, ANY_COLUMN, "data frame or tibble")
    return Value("", v.UNKNOWN)


def mark(scope: Scope, node: Node, kind: str, reason: str) -> None:
    """Count the statement, and keep its R as a comment."""
    before = scope.remarks.get((node.line, kind))
    scope.remark(node, kind, reason if before in (None, reason) else f"{before}; {reason}")
    scope.lines += [
        comment(f"# {kind.upper()} (line {node.line}): {reason}"),
        *graphics.quoted(scope, node),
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
        indent, sign, number = line.partition(calls.PLACEHOLDER)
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


# The translated cells, as a script or a notebook.


def _code(lines: list[str]) -> str:
    # x <- NULL before a loop that fills x is written once, in the type that x comes to have.
    text = re.sub(
        r"^( *\w+ = )(?:None|\[\])\n(?=\1(?:np\.array\(\[\]\)|\[\]|\{\})$)",
        "",
        "\n".join(lines),
        flags=re.MULTILINE,
    )
    text = "\n".join(piece for line in text.split("\n") for piece in wrapped(line))
    return re.sub(r"\n{4,}", "\n\n\n", text).strip("\n")


def _preamble(code: str, folder: str, base: str) -> str:
    """The imports and the functions that the code needs."""
    used = all_names(code)
    functions = sources_needed(used)
    if "rng" in used and not re.match(r"(?:(?!\brng\b).)*^rng = ", code, re.DOTALL | re.MULTILINE):
        functions.append("rng = np.random.default_rng()")
        used.add("np")
    if folder:
        functions.append(f"FROM_R = {base} / {literal(folder)}")
        used.add("Path")
    groups = ["\n".join(line for name, line in group.items() if name in used) for group in IMPORTS]
    return "\n\n\n".join(filter(None, ["\n\n".join(filter(None, groups)), *functions]))


def _report(report: str) -> str:
    return "\n".join(comment(f"# {line}") for line in report.split("\n"))


def as_script(cells: list[Cell], title: str, report: str, folder: str) -> str:
    parts = [
        _code(
            cell.lines
            if cell.is_code
            else [comment(f"# {line}") for line in "\n".join(cell.lines).strip("\n").split("\n")]
        )
        for cell in cells
    ]
    body = "\n\n".join(filter(None, parts))
    if re.search(r"^ *(sp\.(moran_)?plot|plt\.figure)\(", body, re.MULTILINE):
        body += "\n\nplt.show()"
    start = _preamble(body, folder, "Path(__file__).resolve().parent")
    # Python reads an encoding from a comment on the first two lines, so those are ours.
    head = f"# Translated from R by spsur-py.\n#\n{comment(f'# Source: {title}')}"
    return "\n\n\n".join(filter(None, [f"{head}\n\n{start}".strip(), body, _report(report)])) + "\n"


def _paragraphs(lines: list[str]) -> list[list[str]]:
    """A script's code, cut where a blank line comes before a comment."""
    paragraphs: list[list[str]] = [[]]
    for before, line in zip(["#", *lines], lines, strict=False):
        if (
            not before
            and line.startswith("#")
            and any(earlier[:1] not in "#" for earlier in paragraphs[-1])
        ):
            paragraphs.append([])
        paragraphs[-1].append(line)
    return paragraphs


def as_notebook(cells: list[Cell], report: str, folder: str) -> str:
    sources: list[tuple[bool, str]] = []
    for cell in cells:
        if not cell.is_code:
            sources.append((False, "\n".join(cell.lines).strip("\n")))
            continue
        for lines in _paragraphs(cell.lines) if len(cells) == 1 else [cell.lines]:
            sources.append((True, _code(lines)))
    code = "\n".join(text for is_code, text in sources if is_code)
    sources = [(True, _preamble(code, folder, "Path.cwd()")), *sources, (True, _report(report))]
    written: list[dict[str, object]] = [
        {
            "cell_type": "code" if is_code else "markdown",
            "id": f"cell-{place}",
            "metadata": {},
            "source": text.splitlines(keepends=True),
            **({"execution_count": None, "outputs": []} if is_code else {}),
        }
        for place, (is_code, text) in enumerate(sources)
        if text
    ]
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    whole = {
        "cells": written,
        "metadata": {"kernelspec": kernel},
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    return json.dumps(whole, indent=1) + "\n"


# What `translate` returns.


class Remark(NamedTuple):
    line: int
    kind: str
    reason: str


class Translation:
    """An R script in Python. Printing it shows the closing report.

    Attributes
    ----------
    code : str
        The Python script.
    notebook : str
        The same as a Jupyter notebook, in JSON.
    remarks : list of (line, kind, reason)
        All that the report lists. `line` is in the R script.
    untranslated : list of (line, kind, reason)
        The remarks at which the Python stops.
    """

    def __init__(self, outcome: Outcome, title: str) -> None:
        self._outcome, self._title = outcome, title
        self.remarks = [Remark(*key, reason) for key, reason in sorted(outcome.remarks.items())]
        self.untranslated = [remark for remark in self.remarks if remark.kind == NOT_TRANSLATED]
        self.code = as_script(outcome.cells, title, str(self), outcome.folder)

    @property
    def notebook(self) -> str:
        return as_notebook(self._outcome.cells, str(self), self._outcome.folder)

    def __repr__(self) -> str:
        listed = [remark for remark in self.remarks if remark.kind != OTHER_DRAWS]
        counts = Counter({NOT_TRANSLATED: 0})
        counts.update(remark.kind for remark in listed if remark.kind != "note")
        tally = ", ".join(f"{number} {kind}" for kind, number in counts.items())
        lines = [
            f"{escaped(self._title)}: {counted(self._outcome.statements, 'statement')}; {tally}."
        ]
        places: dict[tuple[str, str], list[int]] = {}
        for remark in self.remarks:
            places.setdefault((remark.kind, remark.reason), []).append(remark.line)
        for (kind, reason), numbers in places.items():
            where = f"{'Lines' if len(numbers) > 1 else 'Line'} {listing(numbers)}"
            lines.append(f"  {where}, {kind}: {escaped(reason)}.")
        if self.untranslated:
            lines.append(f"The Python stops at line {self.untranslated[0].line} of the R script.")
        return "\n".join(lines)
