"""Where each unit lies: the shapes or coordinates, and which of them is which unit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.sample import as_frame, key_column
from spsur_py.errors import DataError, WeightsError, counted, listing, suggestion
from spsur_py.weights.ids import match_ids

_DEGREES = (("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude"))
# Not x and y, which in a regression's data are seldom coordinates.
_PLANE = (("easting", "northing"), ("xcoord", "ycoord"), ("x_coord", "y_coord"))


@dataclass(frozen=True)
class Places:
    """Either points or shapes."""

    points: Array | None
    shapes: Any = None  # a GeoSeries
    in_degrees: bool = False

    def __getitem__(self, rows: Any) -> Places:
        if self.points is None:
            return Places(None, self.shapes.iloc[rows], self.in_degrees)
        return Places(self.points[rows], None, self.in_degrees)


def as_table(where: Any) -> pd.DataFrame:
    """A table with one row a place."""
    if isinstance(where, pd.Series) and where.dtype.name == "geometry":
        return where.to_frame()
    if isinstance(where, list | tuple | np.ndarray):
        try:
            return pd.DataFrame(np.asarray(where, dtype=float).reshape(len(where), 2))
        except (TypeError, ValueError):
            raise DataError("Coordinates need one row a unit and two columns of numbers.") from None
    if isinstance(where, str | pd.Series):
        raise DataError("where must be a GeoDataFrame, a table with coordinates, or an N×2 array.")
    return as_frame(where)


def places_in(table: pd.DataFrame, coords: Any, bare: bool) -> Places:
    """The named coordinates; else the shapes; else coordinates with their usual names.

    If the table may be `bare`, two columns of any names are coordinates too.
    """
    shaped = [name for name, kind in table.dtypes.items() if kind.name == "geometry"]
    if coords is None and shaped:
        import geopandas

        active = getattr(table, "active_geometry_name", None)
        shapes = geopandas.GeoSeries(table[active if active in shaped else shaped[0]])
        in_degrees = bool(shapes.crs and shapes.crs.is_geographic)
        if (shapes.isna() | shapes.is_empty).all():
            raise DataError("Every shape is missing or empty, so there is nothing to draw.")
        if set(shapes.geom_type.dropna()) == {"Point"} and not shapes.is_empty.any():
            return Places(np.column_stack([shapes.x, shapes.y]), None, in_degrees)
        return Places(None, shapes, in_degrees)
    names = _coordinate_names(table, bare) if coords is None else coords
    if not isinstance(names, list | tuple) or len(names) != 2:
        raise DataError("coords must name two columns, east and then north: ('lon', 'lat').")
    for name in names:
        if name not in table.columns:
            raise DataError(
                f"coords: there is no column {name!r}.{suggestion(name, table.columns)}"
            )
    try:
        points = table[list(names)].to_numpy(dtype=float, na_value=np.nan).reshape(len(table), 2)
    except (TypeError, ValueError):
        raise DataError(
            f"The coordinates {listing(names)} must be two columns of numbers."
        ) from None
    named = tuple(str(name).lower() for name in names) in _DEGREES
    return Places(points, None, named and not (np.abs(points) > [360, 90]).any())


def _coordinate_names(table: pd.DataFrame, bare: bool) -> list[Any]:
    by_lower = {str(name).lower(): name for name in table.columns}
    for pair in _DEGREES + _PLANE:
        if set(pair) <= by_lower.keys():
            return [by_lower[name] for name in pair]
    if bare and table.shape[1] == 2:
        return list(table.columns)
    raise DataError(
        "A map needs shapes, or columns called lon and lat, and the data has neither. Name two "
        "columns of coordinates with coords=, or give a GeoDataFrame."
    )


def counts_rows(ids: pd.Index) -> bool:
    """Whether the labels are 0 to n − 1 or 1 to n in some order, as any ranking is."""
    numbers = np.sort(pd.to_numeric(pd.Series(np.asarray(ids)), errors="coerce").to_numpy(float))
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def rows_by_id(ids: pd.Index, table: pd.DataFrame, index: Any, needed: Any) -> Indices | None:
    """Each unit's row, by the column that `index` or the ids name, or any that holds the ids.

    None if there is no such column. A unit that is not `needed` may have no row, which is -1.
    """
    if index is None and ids.name is not None and ids.name in [*table.columns, *table.index.names]:
        index = ids.name
    if index is not None:
        rows = _matched(ids, key_column(table, index, "index"))
        absent = ids[(rows < 0) & needed]
        if len(absent):
            raise DataError(
                f"The map has no row for {counted(len(absent), 'unit')}: {listing(absent)}."
            )
        return rows
    if counts_rows(ids):
        return None
    found = dict(_candidates(ids, table, needed))
    if len({rows.tobytes() for rows in found.values()}) > 1:
        raise DataError(f"Each of {listing(found)} could hold the ids. Choose one with index=.")
    return next(iter(found.values()), None)


def _candidates(ids: pd.Index, table: pd.DataFrame, needed: Any) -> Iterator[tuple[Any, Indices]]:
    columns = [(name, table.iloc[:, at]) for at, name in enumerate(table.columns)]
    if table.index.nlevels == 1 and not counts_rows(table.index):
        columns.append((table.index.name or "the row labels", table.index.to_series()))
    for name, column in columns:
        whole = column.dtype.kind in "iu" or (column.dtype.kind == "f" and not (column % 1).any())
        if not whole and pd.api.types.infer_dtype(column) not in ("string", "categorical"):
            continue
        if column.hasnans or column.nunique() < np.sum(needed):
            continue
        try:
            rows = _matched(ids, column)
        except WeightsError:
            continue
        if (rows[needed] >= 0).all():
            yield name, rows


def _matched(ids: pd.Index, column: pd.Series) -> Indices:
    """A panel repeats each unit, and its first row serves."""
    first = np.flatnonzero(~column.duplicated().to_numpy())
    found = match_ids(ids, column.iloc[first])
    return np.where(found >= 0, first[found], -1)
