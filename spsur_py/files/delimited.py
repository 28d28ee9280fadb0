"""Split text into rows of cells, finding the separator."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spsur_py._types import Indices
from spsur_py.errors import DataError, TooLargeError, option, option_name
from spsur_py.files.decoding import normalised
from spsur_py.resources import check_dense_fits

_SEPARATORS = ("\t", ";", "|", ",", " ")  # of two that fit, the later is likelier to be in a cell
_SNIFFED_ROWS = 200
_LONGEST_CELL, _MOST_COLUMNS = 2**30, 100_000
_WORD = re.compile(r'"((?:[^"\\]|\\.)*)"|(\S+)')

Cells: TypeAlias = NDArray[Any]  # of text, ids or whatever else a file holds
Row = tuple[int, list[str]]
_SPILT_SHAPE = re.compile(r"(list\()*c\(-?[0-9.]+")
_ROWS_TO_SEARCH_FOR_SHAPES = 5


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, padded with empty cells to one width."""

    cells: Cells  # of str, stripped
    lines: Indices  # where each row starts in the file, from 1
    widths: Indices  # how many cells each row had
    separator: str

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, which: Any) -> Grid:
        return Grid(self.cells[which], self.lines[which], self.widths[which], self.separator)


def grid_of(rows: Iterable[Row], separator: str, may_be_empty: bool = False) -> Grid:
    """Collect numbered rows."""
    flat: list[str] = []
    lines, widths = array("q"), array("q")
    for line, row in rows:
        if len(row) > _MOST_COLUMNS:
            raise TooLargeError(
                f"Line {line} has {len(row):,} cells, and the limit is {_MOST_COLUMNS:,}."
            )
        cells = list(map(str.strip, row))
        if len(lines) < _ROWS_TO_SEARCH_FOR_SHAPES and any(map(_SPILT_SHAPE.fullmatch, cells)):
            raise DataError(
                "It is an sf frame written by write.csv, which spills the shapes over many cells. "
                "In R, write sf::st_drop_geometry(data) instead, or use saveRDS."
            )
        if any(cells):
            flat += cells
            lines.append(line)
            widths.append(len(cells))
    if not flat and not may_be_empty:
        raise DataError("It is empty.")
    width = max(widths, default=1)
    check_dense_fits(2 * len(lines), width, "Its table", "Is one row far too long?")
    padded = np.full((len(lines), width), "", dtype=object)
    padded[np.arange(width) < np.array(widths)[:, None]] = np.array(flat, dtype=object)
    return Grid(padded, np.array(lines), np.array(widths), separator)


def grid_of_values(rows: Iterable[Iterable[Any]], above: int = 0) -> Grid:
    """Typed cells as text, so that a sheet is read by the same rules as a CSV file."""

    def texts() -> Iterator[Row]:
        for line, row in enumerate(rows, above + 1):
            cells = list(map(_as_text, row))
            while cells and not cells[-1]:
                cells.pop()
            yield line, cells

    grid = grid_of(texts(), ",")
    return Grid(grid.cells, grid.lines, np.full(len(grid), grid.cells.shape[1]), grid.separator)


@lru_cache(maxsize=1024, typed=True)  # a matrix of weights repeats a few values very often
def _as_text(value: Any) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if isinstance(value, float) and re.search(r"\.[0-9]{3}$", str(value)):
        return f"{value}0"  # so that its point cannot be taken for a thousands mark
    return "" if value is None else normalised(str(value))


def split(text: str, separator: str | None = None) -> Grid:
    """Rows of cells. A space as the separator stands for any run of blanks."""
    return rows_of(*separator_of(text, separator, 0))


def separator_of(text: str, separator: str | None, skip: int) -> tuple[str, str, int]:
    """The text below the skipped lines, its separator, and the number of lines above it."""
    if separator is not None and not (
        isinstance(separator, str) and len(separator) == 1 and separator not in '"\n\r'
    ):
        raise DataError(
            f"{option_name('sep')} must be one character, such as ';', not {separator!r}."
        )
    text = "".join(text.split("\n", skip)[skip:])
    hint = re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text)  # Excel's own
    if hint:
        text, skip, separator = text[hint.end() :], skip + 1, separator or hint[1]
    return text, separator or _sniff(text[: 2**20]), skip


def rows_of(text: str, separator: str, above: int, may_be_empty: bool = False) -> Grid:
    """Split text that has `above` lines before it in its file."""
    earlier = csv.field_size_limit(_LONGEST_CELL)
    try:
        return grid_of(_rows(text, separator, above), separator, may_be_empty)
    finally:
        csv.field_size_limit(earlier)


def _rows(text: str, separator: str, skip: int = 0, strict: bool = True) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(io.StringIO(text), skip + 1):
            quoted = '"' in line
            words = [a.replace('\\"', '"') or b for a, b in _WORD.findall(line)] if quoted else None
            yield number, words or line.split()
        return
    if '="' in text:  # how exports stop Excel from dropping an id's zeros
        text = re.sub(rf'(?<![^\n{re.escape(separator)}])=("[0-9]+")', r"\1", text)
    text = _without_padding(text, separator)
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict
    )
    start = skip + 1
    try:
        for row in reader:
            yield start, row
            start = skip + reader.line_num + 1
    except csv.Error:
        if strict:
            raise DataError(
                f'Line {start} has a quote (") that does not close at the end of its cell. Double '
                f"any quote inside a quoted cell, or name the separator with {option('sep')}."
            ) from None


def _without_padding(text: str, separator: str) -> str:
    """Blanks around a quoted cell are only padding."""
    blank, mark = " " if separator == "\t" else "[ \t]", re.escape(separator)
    tab_before = separator != "\t" and "\t" in text  # the csv module skips only spaces
    if not (tab_before or re.search(rf'" +(?:{mark}|$)', text, re.MULTILINE)):
        return text
    cell = rf'(?<![^\n{mark}]){blank}*("[^"]*(?:""[^"]*)*"){blank}*(?![^\n{mark}])'
    return re.sub(cell, r"\1", text)


def _sniff(text: str) -> str:
    """The separator that gives the most rows one width."""
    if "," in text and _numbers_only(text):
        return ";"

    def fit(separator: str) -> float:
        rows = islice(_rows(text, separator, strict=False), _SNIFFED_ROWS)
        kept = [row for _, row in rows if any(row) and not row[0].startswith("#")]
        if separator == "\t" and all(any(c.endswith((",", ";")) for c in row) for row in kept):
            return 0  # the tabs only pad another separator
        counts = Counter(map(len, kept))
        width, count = max(counts.items(), key=lambda pair: pair[::-1], default=(1, 0))
        return count / len(kept) if width > 1 else 0

    best = max(_SEPARATORS, key=fit)
    return best if fit(best) else ","


def _numbers_only(text: str) -> bool:
    """Whether one name heads one column of numbers with decimal commas."""
    name, *lines = text.strip().split("\n")[:_SNIFFED_ROWS]
    number = re.compile(r"[-+]?[0-9.]+(,[0-9]+)?|NA|")
    return name.strip('"').isidentifier() and all(number.fullmatch(s.strip()) for s in lines)
