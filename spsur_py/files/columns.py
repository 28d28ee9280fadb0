"""Give each column of text its type: numbers, logical values, dates or text."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Indices, Mask
from spsur_py.errors import DataError, counted, listing, suggestion, warn
from spsur_py.files.dates import as_dates
from spsur_py.files.delimited import Cells
from spsur_py.files.numbers import Numerals, decimal_mark, numerals

_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"}
# Among names, these could be values.
_MISSING_NUMBER = {word.lower() for word in _MISSING} | {
    *("n.a.", "n.a", "n.d.", "n/d", "none", "missing", ".", "..", "...", "-", "--", "–", "—"),
    *("?", ":", "#null!", "#div/0!", "#num!", "#value!", "#nv", "#n/d"),
}
_PADDED = re.compile(r"^0[0-9]+$", re.MULTILINE)
_UNIT = re.compile(r"\s*([%$€£¥])\s*")
_MEASURE = re.compile(r"[-+]?[0-9][0-9.,]* ?[^\s0-9.,]{1,8}")
_EXACT_FLOATS = 2**53


@dataclass(frozen=True)
class CellOptions:
    """What the user has said about the cells."""

    decimal: str | None = None
    missing: Collection[str] = ()
    text: Collection[str] = ()
    dayfirst: bool | None = None


@dataclass(frozen=True)
class _Numeric:
    """A column that waits for the file's decimal mark."""

    found: Numerals
    present: Mask


def typed_columns(
    columns: dict[str, Cells], lines: Indices, separator: str, options: CellOptions
) -> dict[str, Any]:
    """Convert every column. One column's decimal mark may settle another's."""
    for name in options.text:
        if name not in columns:
            raise DataError(f"text: there is no column {name!r}.{suggestion(name, columns)}")
    typed = {name: _classify(name, cells, lines, options) for name, cells in columns.items()}
    numeric = {name: column for name, column in typed.items() if isinstance(column, _Numeric)}
    marks = {mark for column in numeric.values() for mark in column.found.proof}
    for name, column in numeric.items():
        try:
            own_lines = lines[column.present]
            mark = decimal_mark(column.found, own_lines, options.decimal, marks, separator)
        except DataError as error:
            raise DataError(
                f"Column {name}: {error} If it is text, pass text=[{name!r}]."
            ) from None
        typed[name] = _numbers(column, mark, columns[name], options.missing)
    return typed


def _classify(name: str, cells: Cells, lines: Indices, options: CellOptions) -> Any:
    def among(words: Collection[str]) -> Mask:
        return np.asarray(pd.Series(cells, dtype=object).isin([*words, *options.missing]))

    if name in options.text:
        return _text(cells, ~among([""]))
    filled = ~among(_MISSING)
    present, found = filled, numerals(cells[filled].tolist())
    if not found.valid.all():
        others = set(cells[filled][~found.valid])
        present = filled & ~among([word for word in others if means_missing(word)])
        if not present.any() or (present != filled).any():
            found = numerals(cells[present].tolist())
    if not found.valid.all():
        found = _without_unit(name, found)
    if _are_codes(found):
        if found.valid.all() and len(set(map(len, found.cells))) > 1:
            padded = next(cell for cell in found.cells if _PADDED.match(cell))
            warn(
                f"Column {name} is kept as text, because {padded} looks like a code. If so, pass "
                f"text=[{name!r}]. If it is a quantity, convert it with pandas.to_numeric."
            )
        return _text(cells, present)
    if found.valid.all():
        return _Numeric(found, present)
    _refuse_stray_words(name, found, lines[present])
    distinct = set(found.cells)
    if {word.lower() for word in distinct} <= {"true", "false"}:
        truth = among([word for word in distinct if word.lower() == "true"])
        return truth if present.all() else pd.arrays.BooleanArray(truth, ~present)
    dates = as_dates(name, _text(cells, present), options.dayfirst)
    if dates is not None:
        return dates
    if all(map(_MEASURE.fullmatch, distinct)) and any("." in w or "," in w for w in distinct):
        warn(
            f"Column {name} stays text, because its numbers carry a unit, as in "
            f"{found.cells[0]!r}. Remove the unit, or pass text=[{name!r}] if they are categories."
        )
    if all(len(word) == 2 and word.isupper() for word in distinct) and (cells == "NA").any():
        warn(f"Column {name}: NA was read as missing. If it is a code, pass text=[{name!r}].")
    return _text(cells, filled)


def means_missing(cell: str) -> bool:
    """Whether the cell would be a missing value among numbers."""
    return cell.lower() in _MISSING_NUMBER


def _text(cells: Cells, present: Mask) -> Cells:
    return np.where(present, cells, np.nan)


def _are_codes(found: Numerals) -> bool:
    """Such as 01001, or 2A beside 01: no quantity is written with a zero in front."""
    if found.proof or found.unsure is not None:
        return False
    return _PADDED.search("\n".join(found.cells)) is not None


def _without_unit(name: str, found: Numerals) -> Numerals:
    """Take one currency or per cent sign off the ends of every cell."""
    unit = _UNIT.search(found.cells[0])
    if unit is None or not all(unit[1] in (c[0], c.lstrip("+-")[:1], c[-1]) for c in found.cells):
        return found
    sign = re.compile(rf"\s*{re.escape(unit[1])}\s*")
    bare = numerals([sign.sub("", cell, count=1) for cell in found.cells])
    if unit[1] == "%" and bare.valid.all():
        warn(f"Column {name} is in per cent: {found.cells[0]} was read as {bare.cells[0]}.")
    return bare if bare.valid.any() else found


def _refuse_stray_words(name: str, found: Numerals, lines: Indices) -> None:
    cells = np.array(found.cells, dtype=object)
    stray = np.flatnonzero(~found.valid)
    words = list(pd.unique(cells[stray]))
    # Such as (12.5), 12.5* or <0.1: in a column of numbers they are not evidence of text.
    dressed = sum(re.fullmatch(r"\W*[0-9][0-9., ]*\W*", word) is not None for word in words)
    mostly_numbers = 2 * len(stray) <= len(cells)
    if not mostly_numbers and len(set(cells[found.valid])) <= 3 * (len(words) - dressed):
        return
    word = words[0][:40]
    others = f" (also {listing((repr(w[:40]) for w in words[1:]), 3)})" if words[1:] else ""
    raise DataError(
        f"Column {name} holds numbers, but also {counted(len(stray), 'cell')} of text: line "
        f"{lines[stray[0]]} has {word!r}{others}. Correct it, or pass na_values=[{word!r}] if it "
        f"means missing, or text=[{name!r}] to keep the column as text."
    )


def _numbers(column: _Numeric, mark: str, cells: Cells, missing: Collection[str]) -> Cells:
    found = column.found
    values = np.full(len(cells), np.nan)
    values[column.present] = found.values(mark)
    for code in missing:  # -999 also stands for -999.0
        if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", code):
            values[values == float(code)] = np.nan
    if re.search(f"[{mark}eEiI]", "".join(found.cells)):
        return values
    if (np.abs(values) >= _EXACT_FLOATS).any():  # long ids, which a float would round
        try:
            return cells.astype(np.int64)
        except (ValueError, OverflowError):
            return _text(cells, column.present)
    return values if np.isnan(values).any() else values.astype(np.int64)
