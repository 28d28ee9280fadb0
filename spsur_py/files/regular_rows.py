"""Text in which every row has the same number of cells, examined as bytes with NumPy."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass
from functools import reduce

import numpy as np

from spsur_py._types import Indices, Mask
from spsur_py.files.delimited import Cells, Grid

_NEWLINE, _BLANK, _QUOTE, _ZERO = b'\n "0'


@dataclass(frozen=True)
class Part:
    """Regular rows, and what pandas must be told about them."""

    text: bytes
    lines: Indices  # of the file
    doubtful: set[int]  # columns that pandas must not take for numbers
    is_padded: bool  # whether a blank stands before some quoted cell


def mark_for(separator: str) -> str:
    """The separator of regular rows, which must be one byte."""
    return separator if separator.isascii() else "\t"


class Rows:
    """Lines of UTF-8, and where their cells end."""

    def __init__(self, text: bytes, mark: str, width: int) -> None:
        self.text, self.mark, self.width = text, mark, width
        self._codes = codes = np.frombuffer(text, np.uint8)
        ends = (codes == _NEWLINE) | (codes == ord(mark))
        has_quotes = b'"' in text
        marks = np.flatnonzero(ends | (codes == _QUOTE) if has_quotes else ends)
        signs = codes[marks]
        self._breaks, self._quotes = marks.compress(signs == _NEWLINE), marks[:0]
        self._row_ends = self._breaks
        if has_quotes:
            quotes = signs == _QUOTE
            outside = ~(np.logical_xor.accumulate(quotes) | quotes)
            self._row_ends = marks.compress(outside & (signs == _NEWLINE))
            self._quotes, marks = marks.compress(quotes), marks.compress(outside)
        self._row_starts = np.append(0, self._row_ends + 1)[:-1]
        empty = self._row_starts == self._row_ends
        if empty.any():
            marks = np.delete(marks, marks.searchsorted(self._row_ends[empty]))
            self._row_starts, self._row_ends = self._row_starts[~empty], self._row_ends[~empty]
        self._ends = marks

    @classmethod
    def written(cls, grid: Grid, width: int) -> Rows:
        """Cells that are already split."""
        mark = mark_for(grid.separator)
        cells = np.full((len(grid), width), "", dtype=object)
        cells[:, : grid.cells.shape[1]] = grid.cells[:, :width]
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=mark, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(
            cells.tolist()
        )
        return cls(buffer.getvalue().encode(), mark, width)

    @classmethod
    def if_regular(cls, text: bytes, mark: str, width: int, named: int) -> Rows | None:
        """None unless pandas would split it as we do. Cells after the `named` must be empty."""
        if not mark.isascii() or text[-1:] != b"\n":
            return None
        if mark == " ":
            text = text if b'"' in text else _squeezed(text)
            if any(odd in text for odd in (b"\\", b"\t", b"  ", b" \n", b"\n ", b'""')):
                return None
        rows = cls(text, mark, width)
        ends = rows._ends
        if len(ends) != width * len(rows) or (ends[width - 1 :: width] != rows._row_ends).any():
            return None
        if not len(rows) or (rows._row_ends - ends[named - 1 :: width] != width - named).any():
            return None
        return rows if rows._quotes_are_in_order() and rows._none_is_empty() else None

    def __len__(self) -> int:
        return len(self._row_ends)

    def lines(self) -> Indices:
        """Where each row starts, from 1."""
        if len(self._breaks) == len(self):
            return np.arange(1, len(self) + 1)
        return np.searchsorted(self._breaks, self._row_starts) + 1

    def part(self, lines: Indices, unsure: bytes) -> Part:
        """A column is doubtful if a word in it starts like 01001, or has an `unsure` sign."""
        codes, mark = self._codes, ord(self.mark)
        odd = codes[:-1] == _ZERO
        odd &= codes[1:] - _ZERO < 10
        odd[1:] &= (codes[:-2] <= _QUOTE) | (codes[:-2] == mark)
        if unsure:
            odd |= _among(codes[:-1], unsure) & (codes[:-1] != mark)
        columns = np.bincount(self._ends.searchsorted(np.flatnonzero(odd)) % self.width)
        is_padded = mark != _BLANK and (codes[self._quotes[::2] - 1] == _BLANK).any()
        doubtful = set(np.flatnonzero(columns).tolist())
        return Part(self.text, lines.astype(np.int32), doubtful, bool(is_padded))

    def _none_is_empty(self) -> bool:
        def is_filled(codes: Cells) -> Mask:
            return np.asarray((codes > _QUOTE) & (codes != ord(self.mark)))

        codes, starts = self._codes, self._row_starts
        if (is_filled(codes[starts]) | is_filled(codes[starts + 1])).all():
            return True
        return bool(np.logical_or.reduceat(is_filled(codes), starts).all())

    def _quotes_are_in_order(self) -> bool:
        codes, quotes = self._codes, self._quotes
        if not len(quotes):
            return True
        edges = b"\n" + self.mark.encode()
        # Outside each quote lies an edge, perhaps after one blank, or the twin of a doubled quote.
        for places, step in ((quotes[::2], -1), (quotes[1::2], 1)):
            odd = places[~_among(codes[places + step], edges + b'"')]
            beyond = codes.take(odd + 2 * step, mode="wrap")
            if not ((codes[odd + step] == _BLANK) & _among(beyond, edges)).all():
                return False
        return len(quotes) % 2 == 0


def _among(codes: Cells, signs: bytes) -> Mask:
    return np.asarray(reduce(np.logical_or, (codes == sign for sign in signs)))


def _squeezed(text: bytes) -> bytes:
    """One blank between cells, and none at the ends of a line."""
    codes = np.frombuffer(text.replace(b"\t", b" "), np.uint8)
    needed = (codes != _BLANK) | ~_among(np.roll(codes, -1), b" \n")
    return bytes(codes[needed]).replace(b"\n ", b"\n").removeprefix(b" ")
