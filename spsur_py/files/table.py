"""Find the table in a grid of cells: titles above, a header, row names, notes below."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from spsur_py.errors import DataError, counted, listing, warn
from spsur_py.files.columns import CellOptions, means_missing, typed_columns
from spsur_py.files.delimited import Cells, Grid
from spsur_py.files.numbers import is_number

_TOP = 100
_UNIT = re.compile(r"\(.*\)|\[.*\]|[-–—%]")
_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt)\s*:?", re.IGNORECASE)


def frame_of(
    grid: Grid, header: bool | None, rows: int | None, found_start: bool, options: CellOptions
) -> pd.DataFrame:
    """The table as a DataFrame. With `found_start`, the user has skipped any titles."""
    if not found_start and header is not False:
        grid = without_titles(grid)
    if header is None:
        _check_is_header(grid)
    if header is False:
        names = [f"V{j + 1}" for j in range(grid.widths[0])]
        body = grid
    else:
        names, body = list(grid.cells[0, : grid.widths[0]]), grid.rows(slice(1, None))
        names[0] = names[0].removeprefix("# ")  # as NumPy writes a header
        body = _without_units(body)
        repeats = np.flatnonzero(body.cells[:, 0] == grid.cells[0, 0])
        repeats = repeats[(body.cells[repeats] == grid.cells[0]).all(axis=1)]
        if len(repeats) and len(names) > 1:  # files were joined end to end
            body = body.rows(np.delete(np.arange(len(body)), repeats))
    body = without_notes(body) if rows is None else body.rows(slice(rows))
    if not len(body):
        raise DataError("It has a header but no rows of data.")
    if _has_unheaded_row_names(names, body):
        names = ["", *names]
    _check_widths(names, body)
    if rows is None:
        _refuse_total(body)

    used = [j for j, name in enumerate(names) if name or (body.cells[:, j] != "").any()]
    index = None
    if len(used) > 1 and not names[used[0]]:
        labels = body.cells[:, used[0]]
        measured = any("." in label and is_number(label) for label in labels[:_TOP])
        if not measured and (labels != "").all() and len(set(labels)) == len(labels):
            index, used = row_names(as_ids(labels)), used[1:]
    headings = distinct_names([" ".join(names[j].split()) or f"V{j + 1}" for j in used])
    columns = {name: body.cells[:, j] for name, j in zip(headings, used, strict=True)}
    frame = pd.DataFrame(typed_columns(columns, body.lines, body.separator, options))
    return frame if index is None else frame.set_axis(index)


def as_ids(labels: Any) -> Cells:
    """Whole numbers if that loses nothing, so that 01001 stays text."""
    whole = re.compile(r"0|-?[1-9][0-9]{0,17}")
    if all(isinstance(label, str) and whole.fullmatch(label) for label in labels):
        return np.array([int(label) for label in labels], dtype=np.int64)
    return np.array(labels, dtype=object)


def row_names(labels: Cells) -> pd.Index | None:
    """None for names that only count the rows, from 1 as R's do or from 0 as pandas' do."""
    counts = labels.dtype.kind == "i" and labels[0] in (0, 1) and (np.diff(labels) == 1).all()
    return None if counts else pd.Index(labels.tolist())


def distinct_names(names: list[str]) -> list[str]:
    """Repeats become x.1, x.2, as in R."""
    taken, copies, distinct = set(names), dict.fromkeys(names, -1), []
    for name in names:
        copies[name] += 1
        while copies[name] and f"{name}.{copies[name]}" in taken:
            copies[name] += 1
        distinct.append(f"{name}.{copies[name]}" if copies[name] else name)
    renamed = [new for new in distinct if new not in taken]
    if renamed:
        warn(f"Some columns have the same name. The later ones are now {listing(renamed)}.")
    return distinct


def without_titles(grid: Grid) -> Grid:
    """Drop comments and sparsely filled rows from the top."""
    top = grid.cells[:_TOP]
    filled = (top != "").sum(axis=1)
    comment = np.array([row[0].startswith("#") for row in top])
    most = np.sort(filled[~comment])[int(0.9 * (~comment).sum())] if (~comment).any() else 1
    for at, row in enumerate(top[:-1]):
        if comment[at] and (filled[at] != most or comment[at + 1] or _all_words(top[at + 1])):
            continue
        blank_corner = most == 2 and not row[0] and filled[at] == 1
        if not (2 * filled[at] > most or blank_corner) and any(not is_number(c) for c in row if c):
            continue
        next_is_header = _all_words(top[at + 1]) and filled[at + 1] >= most
        uneven = filled[at] < most or grid.widths[at] != grid.widths[at + 1]
        if uneven and next_is_header and not all(map(_all_words, top[at + 2 : at + 12])):
            continue
        return grid.rows(slice(at, None))
    return grid.rows(slice(len(top) - 1, None)) if comment[:-1].all() else grid


def without_notes(body: Grid) -> Grid:
    """Drop lines of prose from the bottom, and say so."""
    end = len(body)
    full = np.median(body.widths[:_TOP]) if end else 0
    while end > 1 and full > 1:
        words = [cell for cell in body.cells[end - 1] if cell]
        alone = len(words) == 1 or (body.widths[end - 1] < full and _all_words(words))
        text = " ".join(words)
        set_apart = body.widths[end - 1] < full or body.lines[end - 1] > body.lines[end - 2] + 1
        prose = re.search(r"^#|[^\W\d]:", text) or (set_apart and text.count(" ") > 1)
        if not (alone and prose):
            break
        end -= 1
    if end < len(body):
        note = " ".join(body.cells[end]).strip()[:60]
        warn(f"Line {body.lines[end]} ({note!r}) and any after it were left out as notes.")
    return body.rows(slice(end))


def _all_words(row: Any) -> bool:
    return not any(is_number(cell) or (cell and means_missing(cell)) for cell in row)


def _without_units(body: Grid) -> Grid:
    """Drop a second header row such as (km), [%] or -, and say so."""
    first = [cell for cell in body.cells[0] if cell] if len(body) > 1 else []
    marked = [bool(_UNIT.fullmatch(cell)) and not is_number(cell[1:-1]) for cell in first]
    if not (first and all(marked) and any(map(is_number, body.cells[1]))):
        return body
    warn(f"Line {body.lines[0]} ({listing(first, 3)}) was left out as a row of units.")
    return body.rows(slice(1, None))


def _check_is_header(grid: Grid) -> None:
    first, below = grid.cells[0], grid.cells[1:_TOP]
    numeric = [cell for cell in first if is_number(cell)]
    years = all(re.fullmatch(r"(1[89]|2[01])[0-9]{2}", cell) for cell in numeric)
    if not numeric or (years and len(set(numeric)) == len(numeric) > 1):
        return
    for name, column in zip(first, below.T, strict=True):
        named = name not in ("", "NA") and not is_number(name)
        if named and len(column) and all(map(is_number, column[:10])) and years:
            return
    raise DataError(
        f"Line {grid.lines[0]} should hold the columns' names, but it has the number {numeric[0]}. "
        "Pass header=True if these are names, header=False if there are none, or skip= with the "
        "number of lines above the header."
    )


def _has_unheaded_row_names(names: list[str], body: Grid) -> bool:
    """R's write.table gives the header one cell fewer than the rows."""
    if not (body.widths == len(names) + 1).all() or not (body.cells[:, len(names)] != "").any():
        return False
    labels = body.cells[:, 0]
    if body.separator == "," and is_number(labels[0]):  # perhaps half of a number such as 1,5
        return list(labels) == [str(row + 1) for row in range(len(labels))]
    return len(set(labels)) == len(labels)


def _check_widths(names: list[str], body: Grid) -> None:
    needed = max((j + 1 for j, name in enumerate(names) if name), default=1)
    usual = np.median(body.widths)
    wrong = (body.cells[:, len(names) :] != "").any(axis=1) | (body.widths < needed)
    wrong |= body.widths > max(usual, len(names))  # a split cell, with an empty last column
    if wrong.any():
        at = wrong.argmax()
        raise DataError(
            f"Line {body.lines[at]} has {counted(int(body.widths[at]), 'cell')} and the header has "
            f"{len(names)}, with {body.separator!r} as the separator. Complete the line, or quote "
            "any cell that holds the separator. Otherwise pass sep=, or skip= for lines above the "
            "header, or nrows= to stop before this one."
        )


def _refuse_total(body: Grid) -> None:
    for at, cell in enumerate(body.cells[-1]):
        if _TOTAL.fullmatch(cell) and (body.cells[:, at] == cell).sum() == 1:
            raise DataError(
                f"Line {body.lines[-1]} looks like a row of totals ({cell!r}). Pass "
                f"nrows={len(body) - 1} to leave it out, or nrows={len(body)} to keep it."
            )
