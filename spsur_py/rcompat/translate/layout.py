"""Long lines of Python, broken at their brackets."""

from __future__ import annotations

import re

WIDTH = 100
_PIECE = re.compile(r'"(?:[^"\\]|\\.)*"|#.*|.', re.DOTALL)


def wrapped(line: str) -> list[str]:
    body = line.lstrip(" ")
    indent = line[: len(line) - len(body)]
    pieces = _PIECE.findall(body)
    if len(line) <= WIDTH or body.startswith("#") or len(indent) > WIDTH // 2:
        return [line]
    if pieces[-1].startswith("#"):
        return [indent + pieces[-1], *wrapped(indent + "".join(pieces[:-1]).rstrip())]
    groups = _groups(pieces)
    if not groups:
        return [line]
    first, commas, last = max(groups, key=lambda group: len("".join(pieces[group[0] : group[2]])))
    inner, inside = indent + "    ", "".join(pieces[first + 1 : last])
    if len(inside) < 20:
        return [line]
    outermost = _masked(pieces[first + 1 : last])
    loop = outermost.find(" for ")
    if len(inner + inside) > WIDTH and loop > 0:
        middle = [*wrapped(inner + inside[:loop]), *wrapped(inner + inside[loop + 1 :])]
    elif len(inner + inside) <= WIDTH or not commas:
        middle = wrapped(inner + inside)
    else:
        ends = zip([first, *commas], [*commas, last], strict=True)
        middle = _items(["".join(pieces[a + 1 : b]).strip() + "," for a, b in ends], inner)
    return [
        indent + "".join(pieces[: first + 1]),
        *middle,
        *wrapped(indent + "".join(pieces[last:])),
    ]


def _items(items: list[str], indent: str) -> list[str]:
    """One to a line, unless they are short, like numbers."""
    if max(map(len, items)) > 12:
        return [line for item in items for line in wrapped(indent + item)]
    lines = [indent + items[0]]
    for item in items[1:]:
        if len(lines[-1]) + len(item) < WIDTH:
            lines[-1] += f" {item}"
        else:
            lines.append(indent + item)
    return lines


def _masked(pieces: list[str]) -> str:
    """The text, with all that is in a bracket or a string blotted out."""
    masked, depth = [], 0
    for piece in pieces:
        depth += (piece in "([{") - (piece in ")]}")
        masked.append(piece if depth == 0 and len(piece) == 1 else "_" * len(piece))
    return "".join(masked)


def _groups(pieces: list[str]) -> list[tuple[int, list[int], int]]:
    """For each outermost pair of brackets: where it opens, its commas, and where it closes."""
    groups, depth, first = [], 0, 0
    commas: list[int] = []
    for at, piece in enumerate(pieces):
        if piece in "([{":
            depth += 1
            if depth == 1:
                first, commas = at, []
        elif piece in ")]}" and depth:
            depth -= 1
            if not depth:
                groups.append((first, commas, at))
        elif piece == "," and depth == 1:
            commas.append(at)
    return groups
