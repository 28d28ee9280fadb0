"""Read a table from the files that users have."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spsur_py.api.calls import r_function
from spsur_py.errors import DataError, SpsurError, choose, flag, whole_number
from spsur_py.files import agencies, excel, source, typed
from spsur_py.files.columns import CellOptions
from spsur_py.files.formats import refuse_known_ending
from spsur_py.files.long_text import Block, in_columns, start_and_rest
from spsur_py.files.r_frames import is_frame, r_frame
from spsur_py.files.r_objects import RValue, r_object
from spsur_py.files.table import frame_of
from spsur_py.files.text import text_blocks, text_of

_CELL_OPTIONS = "decimal skip nrows header na_values text dayfirst"
# Each format's endings, and the options that mean something for it.
_FORMATS = {
    "csv": ("csv tsv tab txt dat", f"sep encoding name {_CELL_OPTIONS}"),
    "excel": (" ".join(excel.ENDINGS), f"name {_CELL_OPTIONS}"),
    "stata": ("dta", ""),
    "parquet": ("parquet pq geoparquet", ""),
    "r": ("rdata rda rds", "name"),
    "map": ("shp dbf gpkg geojson json", "name encoding"),
    "json": ("", "encoding decimal nrows header na_values text dayfirst"),
}


@r_function
def read_data(
    path: Any,
    *,
    name: str | None = None,
    format: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    nrows: int | None = None,
    header: bool | None = None,
    na_values: Any = None,
    text: Any = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a table: CSV, TSV, Excel, Stata, dBase, Parquet, .RData, .rds, or a map.

    An ordinary file needs no options. Where a file could mean two things, the error names the
    option that settles it. Excel and Parquet need the `files` extra; maps and .dbf files need
    `geo`.

    Parameters
    ----------
    path : str or path
    name : str, optional
        Which R object, sheet, layer or member of a zip archive, if there are several.
    format : {"csv", "excel", "stata", "parquet", "r", "map", "json"}, optional
        By default, the file's ending says.
    sep : str, optional
        The separator. " " stands for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark. The other one may group thousands.
    encoding : str, optional
        Such as "cp1250".
    skip : int, optional
        The number of lines above the header. By default, titles are recognised.
    nrows : int, optional
        The number of rows of data to read.
    header : bool, optional
        Whether there is a row of names. Without one, the columns are V1, V2, and so on.
    na_values : value or list, optional
        More spellings of a missing value, such as -999.
    text : str or list of str, optional
        Columns to keep as they are written.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February.

    Returns
    -------
    DataFrame
        A GeoDataFrame if the file has shapes. R's row names, unless they only count the rows, are
        its index.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import spsur_py as sp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wages.csv")
    ...     _ = path.write_text("Wages, 1983\\n\\nid;wage\\n01001;1,5\\n01003;NA\\n")
    ...     sp.read_data(path)
          id  wage
    0  01001   1.5
    1  01003   NaN
    """
    given = [key for key, value in locals().items() if value is not None]
    file = source.existing_file(path)
    cells = CellOptions(
        None if decimal is None else choose("decimal", decimal, (".", ",")),
        _as_strings(na_values),
        _as_strings(text),
        None if dayfirst is None else flag("dayfirst", dayfirst),
    )
    above = 0 if skip is None else whole_number("skip", skip, 0)
    rows = None if nrows is None else whole_number("nrows", nrows)
    header = None if header is None else flag("header", header)
    with source.reading(file, DataError):
        kind = _format_of(file) if format is None else choose("format", format, _FORMATS)
        for option in given:
            if option not in ["path", "format", *_FORMATS[kind][1].split()]:
                raise SpsurError(f"{option}= does not apply to a file of the format {kind!r}.")
        with source.naming_other_formats(file, kind):
            if kind == "stata":
                return typed.stata_frame(file)
            if kind == "parquet":
                return typed.parquet_frame(file)
            if kind == "map":
                return typed.map_frame(file, name, encoding)
            if kind == "r":
                chosen = r_object(file, name, lambda value: _is_table(value, name), "data frame")
                with source.parsing("an R data frame"):
                    return r_frame(chosen)
            rest: list[Block] = []
            if kind == "excel":
                grid = excel.sheet_grid(file, name, above)
            elif kind == "json":
                grid = agencies.json_grid(text_of(file, encoding))
            elif name is None or source.ending(file) == "zip":
                blocks = text_blocks(file, encoding, name, in_columns)
                grid, rest = start_and_rest(blocks, sep, above)
            else:
                raise SpsurError("name= does not apply to a text file, which holds one table.")
        return frame_of(grid, rest, header, rows, skip is not None, cells)


def _format_of(file: Path) -> str:
    refuse_known_ending(file)
    ending = source.ending(file)
    if ending == "zip":
        is_map = any(member.lower().endswith(".shp") for member in source.zip_members(file))
        return "map" if is_map else "csv"
    if ending == "json":
        with source.unpacked(file) as stream:
            if stream.read(100).lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"["):
                return "json"
    endings = {kind: ends.split() for kind, (ends, _) in _FORMATS.items()}
    return next((kind for kind in endings if ending in endings[kind]), "csv")


def _is_table(value: RValue, name: str | None) -> bool:
    """A square matrix is likely to be the weights, so it counts only when it is named."""
    is_matrix = value.is_numeric and len(value.shape) == 2 and "dimnames" in value.attributes
    return is_frame(value) or (is_matrix and (name is not None or len(set(value.shape)) == 2))


def _as_strings(values: Any) -> tuple[str, ...]:
    return () if values is None else tuple(map(str, [values] if np.isscalar(values) else values))
