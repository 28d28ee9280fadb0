"""A worksheet as a grid of text, so that it is read by the same rules as a CSV file."""

from __future__ import annotations

import io
import re
import warnings
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

from spsur_py.errors import DataError, require
from spsur_py.files.delimited import Grid, Row, grid_of
from spsur_py.files.source import one_of, parsing, zip_members


def sheet_grid(path: Path, name: str | None, skip: int) -> Grid:
    """The named sheet, or the only visible one that holds a table."""
    openpyxl = require("openpyxl", "files", "Reading an Excel file")
    zip_members(path)

    def sheets(values: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), True, data_only=values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the size that a sheet claims is often wrong
        return {sheet.title: sheet for sheet in book.worksheets}

    with parsing("an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        found = sheets(True)
        used = [
            title
            for title, sheet in found.items()
            if (sheet.sheet_state == "visible" or name is not None)
            and any(cell is not None for row in sheet.values for cell in row)
        ]
        tables = [title for title in used if name is not None or _has_table(found[title])]
        title = one_of(tables or used, name, "sheet")
        rows: list[Row] = []
        unset = set()
        for line, cells in enumerate(found[title].iter_rows(min_row=skip + 1), skip + 1):
            texts = [_as_text(cell) for cell in cells]
            unset |= {
                cell.coordinate
                for cell in cells
                if cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
            }
            while texts and not texts[-1]:
                texts.pop()
            rows.append((line, texts))
        if unset:
            _refuse_unset_formulas(sheets(False)[title], unset)
    grid = grid_of(rows, ",")
    return Grid(grid.cells, grid.lines, grid.widths * 0 + grid.cells.shape[1], grid.separator)


def _has_table(sheet: Any) -> bool:
    """A sheet of notes has no two rows with several cells."""
    wide = (row for row in sheet.values if sum(cell is not None for cell in row) > 1)
    return len(list(islice(wide, 2))) == 2


def _refuse_unset_formulas(sheet: Any, unset: set[str]) -> None:
    for cells in sheet.iter_rows():
        for cell in cells:
            if cell.data_type == "f" and cell.coordinate in unset:
                raise DataError(
                    f"Cell {cell.coordinate} has a formula that was never calculated. Open the "
                    "workbook in a spreadsheet program and save it."
                )


def _as_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id shown as 01001
    if isinstance(value, float) and re.search(r"\.[0-9]{3}$", repr(value)):
        return f"{value!r}0"  # so that its point cannot be taken for a thousands mark
    return str(value)
