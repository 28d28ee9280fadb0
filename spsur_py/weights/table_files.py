"""Weights in a table: a list of links, or a square matrix."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from spsur_py.design.values import collation_key
from spsur_py.errors import WeightsError, counted
from spsur_py.files.delimited import Cells, Grid
from spsur_py.files.numbers import is_number, numbers
from spsur_py.files.table import as_ids, without_notes, without_titles
from spsur_py.weights.convert import as_weights
from spsur_py.weights.links import Links

_STARTS = {"from", "source", "origin", "focal", "i", "row", "id", "fromid", "inputid"}
_ENDS = {"to", "target", "destination", "neighbor", "neighbour", "j", "col", "column", "nid"}
_ENDS |= {"toid", "targetid"}
_WEIGHTS = {"weight", "weights", "w", "wij", "value", "x"}
FORMULA_START = re.compile(r"'*[=+@-]")  # a spreadsheet would run such a cell


def read_table(grid: Grid, layout: str | None, decimal: str | None) -> Links:
    """`layout` is "edges", "matrix", or None to tell from the table's shape."""
    grid = without_notes(without_titles(grid))
    cells = grid.cells
    if len(grid) > 1 and (grid.widths[1:] == grid.widths[0] + 1).all() and cells[1, -1]:
        cells = cells.copy()
        cells[0] = np.roll(cells[0], 1)  # R's write.table leaves out the corner
    grid = Grid(cells[:, (cells != "").any(axis=0)], grid.lines, grid.widths, grid.separator)
    if (layout or _layout(grid.cells)) == "edges":
        return _edges(grid, decimal)
    return _square(grid, decimal)


def links_between(starts: Cells, ends: Cells, values: Cells | None) -> Links:
    """Units follow the file if it lists them one after another. Otherwise they are sorted."""
    codes, labels = pd.factorize(np.concatenate([starts, ends]))
    merged, ids = pd.factorize(_ids(labels))
    rows, columns = merged[codes].reshape(2, -1)
    whole = ids.dtype.kind == "i"
    row_numbers = whole and ids.min() >= 0 and ids.max() <= len(ids)
    if row_numbers or (np.diff(rows) < 0).any() or rows.max() + 1 < len(ids):
        keys = ids if whole else [collation_key(label) for label in ids]
        order = np.argsort(ids) if whole else sorted(range(len(ids)), key=keys.__getitem__)
        rank = np.argsort(order)
        rows, columns, ids = rank[rows], rank[columns], ids[order]
    return Links(len(ids), rows, columns, values, ids, is_list=True)


def _ids(labels: Cells) -> Cells:
    """Undo our guard against formulas, and the 1.0 or 1e+05 that programs write for whole ids."""
    ids = as_ids(labels)
    if ids.dtype.kind == "i":
        return ids
    as_float = re.compile(r"(0|[1-9][0-9]{0,14})(\.0+)?|[1-9]e\+0[5-9]")
    if all(map(as_float.fullmatch, labels)):
        return np.array([int(float(label)) for label in labels])
    return as_ids([s[1:] if s[:1] == "'" and FORMULA_START.match(s) else s for s in labels])


def _words(row: Cells) -> list[str]:
    return [re.sub(r"[\W_]", "", cell.lower()) for cell in row]


def _is_zero(cells: Cells) -> bool:
    return all(re.fullmatch(r"0([.,]0*)?(e[-+]0+)?", cell) for cell in cells)


def _layout(cells: Cells) -> str:
    rows, columns = cells.shape
    names = set(_words(cells[0]))
    if names & _STARTS and names & _ENDS and (columns <= 4 or abs(rows - columns) > 1):
        return "edges"
    narrow = columns - (not cells[0, 0]) <= 3
    if not narrow or abs(rows - columns) > 1:
        return "edges" if narrow else "matrix"
    size = min(rows, columns) - (rows == columns and not is_number(cells[0, 0]))
    if size > 1 and _is_zero(cells[-size:, -size:].diagonal()):
        return "matrix"
    if is_number(cells[0, 0]) or not cells[0, 0] or not is_number(cells[-1, -1]):
        raise WeightsError(
            "So small a table could be a list of links or a matrix. Pass format='edges' or "
            "format='matrix'."
        )
    return "edges"


def _edges(grid: Grid, decimal: str | None) -> Links:
    cells = grid.cells[:, 1:] if not grid.cells[0, 0] else grid.cells  # R's row names
    named = [j for j, name in enumerate(_words(cells[0])) if name in _STARTS | _ENDS | _WEIGHTS]
    if len(named) == 3 and set(_words(cells[0])) & _WEIGHTS:
        cells = cells[:, named]
    width = cells.shape[1]
    if width not in (2, 3):
        raise WeightsError(
            f"A list of links has the columns from, to and perhaps weight, but this has {width}, "
            f"with {grid.separator!r} as the separator. Head the three with those names."
        )
    names = _words(cells[0])
    start, end = ([j for j in range(width) if names[j] in known] for known in (_STARTS, _ENDS))
    order = list(range(width))
    if len(start) == len(end) == 1:
        order, has_header = [*start, *end, *(j for j in order if j not in start + end)], True
    elif width == 3:
        has_header = not is_number(cells[0, 2]) and not set(cells[0, :2]) & set(cells[1:, :2].flat)
    else:
        has_header = _is_header_of_pairs(cells)
    body, lines = cells[int(has_header) :, order], grid.lines[int(has_header) :]
    if not len(body):
        raise WeightsError("It has a header but no links.")
    blank = ((body[:, :2] == "") | (body[:, :2] == "NA")).any(axis=1)
    if blank.any() and ((body[:, :2] == "").any() or is_number(body[blank.argmin(), 0])):
        raise WeightsError(f"Line {lines[blank.argmax()]} lacks an id.")
    values = numbers(body[:, 2].tolist(), lines, decimal, grid.separator) if width == 3 else None
    links = links_between(body[:, 0], body[:, 1], values)
    unsure = width == 3 and has_header and names[order[2]] not in _WEIGHTS
    unsure = unsure and not re.search("weight|peso|poids|gewicht", names[order[2]])
    return replace(links, may_be_distances=unsure)


def _is_header_of_pairs(cells: Cells) -> bool:
    if any(map(is_number, cells[0])) or set(cells[0]) & set(cells[1:].flat):
        return False
    if len(cells) > 1 and all(map(is_number, cells[1])):
        return True
    raise WeightsError(
        f"Its first row, {', '.join(cells[0])}, may be a header or a link. Head the columns "
        "'from' and 'to'."
    )


def _has_ids_on_both_sides(labels: Cells, body: Cells) -> bool:
    """Whether the first label is only a corner, and the body's first column holds ids."""
    first = body[:, 0]
    like_ids = len(set(first)) == len(first) > 2 and all(map(str.isdigit, first))
    return not labels[0] or (like_ids and not _is_zero(body.diagonal()))


def _square(grid: Grid, decimal: str | None) -> Links:
    cells = grid.cells
    rows, columns = cells.shape
    if abs(rows - columns) > 1:
        raise WeightsError(
            f"It has {counted(rows, 'row')} and {counted(columns, 'column')}, so it is neither a "
            "square matrix nor a list of links (from, to, weight)."
        )
    words = [j for j in range(1, columns) if not any(map(is_number, cells[-3:, j]))]
    if words:
        raise WeightsError(
            f"Column {words[0] + 1} ({cells[0, words[0]]!r}) has no numbers. In a square table, "
            "only the first row and the first column may hold ids, and the rest are weights."
        )
    both = rows == columns and not is_number(cells[0, 0])
    top, left = int(both or rows > columns), int(both or columns > rows)
    body = cells[top:, left:]
    if not body.size:
        raise WeightsError("It holds labels but no weights.")
    labels = cells[0, left:] if top else cells[:, 0]
    could_be_weights = top + left == 1 and all(map(is_number, labels))
    if could_be_weights and (len(set(labels)) < len(labels) or not _is_zero(body.diagonal())):
        raise WeightsError(f"It has {rows:,} rows and {columns:,} columns of numbers: not square.")
    if top + left == 1 and _has_ids_on_both_sides(labels, body if top else body.T):
        raise WeightsError(
            f"It has ids in its first row and first column, and then {counted(rows - 1, 'row')} "
            f"but {counted(columns - 1, 'column')} of weights. Is a {'column' if top else 'row'} "
            "missing?"
        )
    codes, distinct = pd.factorize(body.ravel())
    first = np.unique(codes, return_index=True)[1] // len(body)
    values = numbers(distinct.tolist(), grid.lines[top:][first], decimal, grid.separator)
    index = pd.Index(_ids(cells[top:, 0])) if left else None
    names = pd.Index(_ids(cells[0, left:])) if top else None
    frame = pd.DataFrame(values[codes].reshape(body.shape), index, names)
    if index is None and names is not None and names[0] != "V1":
        frame.index = names
    elif names is None and index is not None:
        frame.columns = index
    return Links.of(as_weights(frame))
