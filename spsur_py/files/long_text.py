"""The rows of a long text file, at the speed of pandas but by our rules.

The file's start shows its layout. Each later block is then checked with NumPy: if every line has
the right number of cells and its quotes are in order, pandas parses it as it is. Any other block
is split cell by cell, like a short file, and written out in that regular form. pandas makes numbers
only of columns that are beyond doubt; the others stay text, for `columns.py` to judge.
"""

from __future__ import annotations

import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, groupby
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Indices
from spsur_py.errors import DataError
from spsur_py.files.columns import EXACT_FLOATS, USUALLY_MISSING, CellOptions, plain_columns
from spsur_py.files.decoding import cell_by_cell, cells_and_lines, count
from spsur_py.files.delimited import Cells, Grid, rows_of, separator_of
from spsur_py.files.regular_rows import Part, Rows, mark_for
from spsur_py.files.source import check_memory
from spsur_py.resources import thread_count

_LINES_FOR_LAYOUT = 300
_BLOCKS_OF_ONE_CELL = 32
_CELLS_AT_ONCE, _LEAST_ROWS_AT_ONCE = 2**19, 1000
_BYTES_A_STRING = 80
_WORDY_CELL = re.compile(rb"\b[A-Za-z][^,;\t\n]*")
_WORDS = re.compile(r"(?i)^(?!true$|false$).*([a-z]|[0-9][-/])")
# Before version 3.1, pandas' quick conversion could miss a number's last bit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACTLY = {} if _IS_EXACT else {"float_precision": "round_trip"}


@dataclass(frozen=True)
class Block:
    """Whole rows of the file."""

    text: bytes
    above: int  # the number of lines before them

    def grid(self, separator: str, may_be_empty: bool = False) -> Grid:
        check_memory(cell_by_cell(self.text))
        return rows_of(self.text.decode(), separator, self.above, may_be_empty)


def in_columns(text: bytes) -> float:
    """The memory that it takes to read text in this way, as measured."""
    cells, lines = cells_and_lines(text)
    sample = text[:1024]
    words = sum(20 + 2 * len(word) for word in _WORDY_CELL.findall(sample))
    return len(text) * (1 + words / max(len(sample), 1)) + 9 * cells + 20 * lines


def start_and_rest(
    texts: list[bytes], separator: str | None, skip: int
) -> tuple[Grid, list[Block]]:
    """Enough rows to show the layout, and the later blocks. A short file has none of those."""
    lines = enumerate(accumulate(count(text, b"\n") for text in texts), 1)
    first = next((at for at, so_far in lines if so_far >= skip + _LINES_FOR_LAYOUT), len(texts))
    opening = b"".join(texts[:first])
    check_memory(cell_by_cell(opening))
    start, separator, above = separator_of(opening.decode(), separator, skip)
    blocks = list(_whole_rows([start.encode(), *texts[first:]], separator, above))
    if not blocks:
        raise DataError("It is empty.")
    if len(blocks) > 3:  # any notes at the end must lie in one block
        return blocks[0].grid(separator), [*blocks[1:-2], _joined(blocks[-2:])]
    return _joined(blocks).grid(separator), []


def _joined(blocks: list[Block]) -> Block:
    parts, line = [], blocks[0].above
    for block in blocks:
        parts += [b"\n" * (block.above - line), block.text]
        line = block.above + count(block.text, b"\n")
    return Block(b"".join(parts), blocks[0].above)


def _whole_rows(texts: list[bytes], separator: str, above: int) -> Iterator[Block]:
    """Join blocks that part inside a quoted cell, and drop those of empty rows."""
    mark = re.escape(separator.encode())
    quoted = re.compile(rb'(?:^|%b) *"[^"]*(?:""[^"]*)*("|\Z)' % mark, re.MULTILINE)
    filled = re.compile(rb"[^\s%b]" % mark)
    held: list[bytes] = []
    for at, text in enumerate(texts):
        held.append(text)
        whole = b"".join(held)
        may_go_on = at + 1 < len(texts) and len(held) < _BLOCKS_OF_ONE_CELL
        is_odd = may_go_on and b'"' in whole and count(whole, b'"') % 2
        if is_odd and b"" in quoted.findall(whole)[-1:]:
            continue
        if filled.search(whole):
            yield Block(whole, above)
        held, above = [], above + count(whole, b"\n")


def long_columns(
    names: Sequence[str],
    first: Grid,
    rest: list[Block],
    checked: Callable[[Grid, bool, int], Grid],
    most: int | None,
    options: CellOptions,
) -> tuple[list[Any], Indices, set[str]]:
    """Each column as numbers or text, each row's line, and any decimal mark that numbers prove.

    `checked(grid, is_last, rows_before)` applies a short file's rules to a part of this one.
    """
    plain, decimal, proved = plain_columns(names, first, options)
    width = max(len(names), int(np.median(first.widths)))
    # Until something has shown which mark is decimal, either needs care.
    unsure = b".," if decimal is None else b""
    # Text that repeats, as the names of regions do, is held as codes.
    repeats = {j for j, cells in enumerate(first.cells.T) if len(set(cells)) < 0.9 * len(cells)}

    def parse(group: list[Part], wanted: list[int], text: set[int]) -> pd.DataFrame:
        chunk = pd.read_csv(
            io.BytesIO(b"".join(part.text for part in group)),
            sep=mark_for(first.separator),
            header=None,
            names=range(width),
            usecols=wanted,
            dtype={j: object if j in repeats else str for j in text},
            na_values=dict.fromkeys(plain - text, (*USUALLY_MISSING, *options.missing)),
            keep_default_na=False,
            decimal=decimal or ".",
            skipinitialspace=any(part.is_padded for part in group),
            low_memory=False,
            **_EXACTLY,
        )
        for j in repeats.intersection(wanted) - (plain - text):
            codes, distinct = pd.factorize(chunk[j])
            chunk[j] = pd.Categorical.from_codes(codes, distinct.astype(object), validate=False)
        return chunk

    parts = list(_parts(names, first, rest, checked, most or sys.maxsize, width, unsure))
    plain.difference_update(*(part.doubtful for part in parts))
    lines = np.concatenate([part.lines for part in parts])
    check_memory(sum(len(part.text) for part in parts) + len(lines) * (8 * len(names) + 20))
    groups = list(_groups(parts, max(_LEAST_ROWS_AT_ONCE, _CELLS_AT_ONCE // width)))

    def columns_of(wanted: list[int], text: set[int]) -> dict[int, Any]:
        with _in_threads(lambda group: parse(group, wanted, text), groups) as chunks:
            return _collected(chunks, len(lines), plain - text)

    # pandas is quicker if it finds out for itself that a column holds words.
    words = {j for j, cell in enumerate(first.cells[0]) if _WORDS.search(cell)}
    everything = range(len(names))
    columns = columns_of(list(everything), set(everything) - plain - words)
    if doubtful := [j for j in everything if j not in columns]:
        columns |= columns_of(doubtful, set(doubtful))
    return [columns[j] for j in everything], lines, proved


def _parts(
    names: Sequence[str],
    first: Grid,
    rest: list[Block],
    checked: Callable[[Grid, bool, int], Grid],
    most: int,
    width: int,
    unsure: bytes,
) -> Iterator[Part]:
    separator, opening = first.separator, [name.encode() for name in names if name][:3]
    between = rb'["\s]*%b["\s]*' % re.escape(separator.encode())
    header = re.compile(between.join(map(re.escape, opening)))
    # One byte is found far faster than a pattern, and most blocks lack some letter of the header.
    rarest = min(set(b"".join(opening) or b"\n"), key=rest[0].text.count)

    def as_it_is(block: Block) -> Part | None:
        if block is rest[-1] or (rarest in block.text and header.search(block.text)):
            return None
        rows = Rows.if_regular(block.text, separator, width, len(names))
        return None if rows is None else rows.part(block.above + rows.lines(), unsure)

    rows = len(first)
    yield Rows.written(first, width).part(first.lines, unsure)
    with _in_threads(as_it_is, rest) as regular:
        for block, part in zip(rest, regular, strict=True):
            if rows >= most:
                return
            if part is None or rows + len(part.lines) > most:
                grid = checked(block.grid(separator, True), block is rest[-1], rows)
                part = Rows.written(grid, width).part(grid.lines, unsure)
            yield part
            rows += len(part.lines)


def _groups(parts: list[Part], rows: int) -> Iterator[list[Part]]:
    """Runs of parts with about so many rows."""
    filled = [part for part in parts if len(part.lines)]
    numbers = np.cumsum([len(part.lines) for part in filled]) // rows
    for _, run in groupby(zip(numbers, filled, strict=True), lambda pair: pair[0]):
        yield [part for _, part in run]


@contextmanager
def _in_threads(work: Callable[[Any], Any], items: list[Any]) -> Iterator[Iterator[Any]]:
    """The outcomes in order, as they come. NumPy and pandas' parser let other threads run."""
    if thread_count() == 1:
        yield map(work, items)
        return
    pool = ThreadPoolExecutor(thread_count())
    try:
        yield pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _collected(chunks: Iterable[pd.DataFrame], rows: int, numeric: set[int]) -> dict[int, Any]:
    """Whole columns, without any that turned out to be of another kind than expected."""
    numbers: dict[int, Cells] = {}
    texts: dict[int, list[pd.Series]] = {}
    start, text_memory = 0, 0.0
    for chunk in chunks:
        for j, column in chunk.items():
            if j not in numeric:
                texts.setdefault(j, []).append(column)
                distinct = column.cat.categories if column.dtype == "category" else column
                objects = len(distinct) * (distinct.dtype == object)
                text_memory += 16 * len(column) + 2 * column.nbytes + objects * _BYTES_A_STRING
            elif column.dtype.kind not in "if" or _may_be_rounded(values := column.to_numpy()):
                numbers.pop(j, None)
            elif not start or j in numbers:
                whole = numbers[j] if start else np.empty(rows, values.dtype)
                numbers[j] = whole.astype(np.result_type(whole, values), copy=False)
                numbers[j][start : start + len(values)] = values
        start += len(chunk)
        check_memory(8 * rows * len(numbers) + text_memory)
    if start != rows:
        raise DataError(f"It has {rows:,} rows, but {start:,} could be read. Are quotes unpaired?")
    kept = [j for j, pieces in texts.items() if all(isinstance(c.iloc[0], str) for c in pieces)]
    return numbers | {j: _in_one(texts.pop(j)) for j in kept}


def _in_one(parts: list[pd.Series]) -> pd.Series:
    if parts[0].dtype == "category":
        return pd.Series(pd.api.types.union_categoricals(parts))
    return pd.concat(parts, ignore_index=True)


def _may_be_rounded(values: Cells) -> bool:
    """Whole numbers that a float cannot hold, unless a fraction shows that they are measures."""
    is_huge = ((values >= EXACT_FLOATS) | (values <= -EXACT_FLOATS)).any()
    return bool(is_huge and not (np.floor(values) < values).any())
