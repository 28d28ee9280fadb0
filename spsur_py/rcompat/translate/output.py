"""The translated cells, as a script or a notebook."""

from __future__ import annotations

import json
import re

from spsur_py.rcompat.translate import snippets
from spsur_py.rcompat.translate.code import comment, literal
from spsur_py.rcompat.translate.layout import wrapped
from spsur_py.rcompat.translate.translator import Cell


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
    used = snippets.all_names(code)
    functions = snippets.needed(used)
    if "rng" in used and not re.match(r"(?:(?!\brng\b).)*^rng = ", code, re.DOTALL | re.MULTILINE):
        functions.append("rng = np.random.default_rng()")
        used.add("np")
    if folder:
        functions.append(f"FROM_R = {base} / {literal(folder)}")
        used.add("Path")
    groups = [
        "\n".join(line for name, line in group.items() if name in used) for group in snippets.IMPORTS
    ]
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
        if not before and line.startswith("#") and any(earlier[:1] not in "#" for earlier in paragraphs[-1]):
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
