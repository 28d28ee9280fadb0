"""Where a map's values are drawn: the units' outlines or points, matched to a fit's rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.model import Model
from spsur_py.design.row_map import RowMap
from spsur_py.design.rows.id_columns import DEGREES, Clues, as_frame, coordinate_names, key_column
from spsur_py.design.rows.order import counts_rows
from spsur_py.design.rows.readings import by_checksums, label_places, remembered
from spsur_py.errors import (
    DataError,
    WeightsError,
    counted,
    listing,
    option,
    option_name,
    phrase,
    suggestion,
)
from spsur_py.weights.ids import Origin, match_ids, remember

# --------------------------------------------------------------------------------------------------
# Polygons as GeoJSON writes them, which matplotlib can draw without geopandas.

_KINDS = ("Polygon", "MultiPolygon")


def outline_column(table: pd.DataFrame) -> pd.Series | None:
    """The first column of GeoJSON polygons."""
    for _, column in table.items():
        first = next(iter(column.dropna()), None) if column.dtype == object else None
        if isinstance(first, Mapping) and first.get("type") in _KINDS:
            return column
    return None


def as_paths(column: pd.Series) -> tuple[Any, Array]:
    """An array of matplotlib paths, and a point for each. A missing outline has no point."""
    from matplotlib.path import Path

    paths, points = np.empty(len(column), dtype=object), np.full((len(column), 2), np.nan)
    for at in np.flatnonzero(column.notna()):
        outline = column.iloc[at]
        try:
            polygons = outline["coordinates"]
            polygons = [polygons] if _KINDS.index(outline["type"]) == 0 else polygons
            rings = [
                _turned(ring, hole=k > 0) for polygon in polygons for k, ring in enumerate(polygon)
            ]
            points[at] = np.vstack(rings).mean(axis=0)
        except (TypeError, ValueError, LookupError):
            raise DataError(f"Row {at + 1} of {column.name} is not a GeoJSON polygon.") from None
        paths[at] = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
    return paths, points


def _turned(ring: Any, hole: bool) -> Array:
    """A hole is left unfilled only if it runs the other way round from its polygon."""
    corners = np.asarray(ring, dtype=float)[:, :2]
    east, north = corners.T
    clockwise = east[:-1] @ north[1:] < east[1:] @ north[:-1]
    return corners if clockwise == hole else corners[::-1]


# --------------------------------------------------------------------------------------------------
# Where each unit lies: the shapes or coordinates, and which of them is which unit.


@dataclass(frozen=True)
class Places:
    """Either points or shapes. Points may each stand for an outline, which is then drawn."""

    points: Array | None
    shapes: Any = None  # a GeoSeries
    in_degrees: bool = False
    outlines: Any = None  # an array of matplotlib paths

    def __getitem__(self, rows: Any) -> Places:
        if self.points is None:
            return Places(None, self.shapes.iloc[rows], self.in_degrees)
        outlines = None if self.outlines is None else self.outlines[rows]
        return Places(self.points[rows], None, self.in_degrees, outlines)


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
    if coords is None and (column := outline_column(table)) is not None:
        outlines, points = as_paths(column)
        return Places(points, None, not (np.abs(points) > [180, 90]).any(), outlines)
    names = _coordinate_names(table, bare) if coords is None else coords
    if not isinstance(names, list | tuple) or len(names) != 2:
        example = phrase(": ('lon', 'lat')", ", as in lon,lat")
        raise DataError(
            f"{option_name('coords')} must name two columns, east and then north{example}."
        )
    for name in names:
        if name not in table.columns:
            raise DataError(
                f"{option_name('coords')}: there is no column "
                f"{name!r}.{suggestion(name, table.columns)}"
            )
    try:
        points = table[list(names)].to_numpy(dtype=float, na_value=np.nan).reshape(len(table), 2)
    except (TypeError, ValueError):
        raise DataError(
            f"The coordinates {listing(names)} must be two columns of numbers."
        ) from None
    named = tuple(str(name).lower() for name in names) in DEGREES
    return Places(points, None, named and not (np.abs(points) > [360, 90]).any())


def _coordinate_names(table: pd.DataFrame, bare: bool) -> list[Any]:
    if names := coordinate_names(table):
        return names
    if bare and table.shape[1] == 2:
        return list(table.columns)
    raise DataError(
        "A map needs shapes, or columns called lon and lat, and the data has neither. Name two "
        f"columns of coordinates with {option('coords')}, "
        f"{phrase('or give a GeoDataFrame', 'or give a map with --shapes')}."
    )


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
        raise DataError(
            f"Each of {listing(found)} could hold the ids. Choose one with {option('index')}."
        )
    return next(iter(found.values()), None)


def rows_of_units(model: Model, data: pd.DataFrame | None, table: pd.DataFrame) -> Indices | None:
    """Each fitted unit's row, by ids, shapes or coordinates that the fit or its weights know."""
    row_map, clues = model.row_map, Clues(table)
    origins = [] if data is None else [_origin_of(data.iloc[row_map.rows[0]])]
    for weights in model.spec.weights[:1]:
        if weights._origin is not None and weights.n == len(row_map.all_units):
            origins.insert(0, weights._origin.take(row_map.kept))
    for link in (match for origin in origins if origin for match in remembered(clues, origin)):
        units, first = np.unique(link.places, return_index=True)
        if np.count_nonzero(units >= 0) == len(row_map.units) and not link.doubt:
            return first[units >= 0]
    return None


def _origin_of(units: pd.DataFrame) -> Origin | None:
    origin, names = remember(units), coordinate_names(units)
    if origin is None or origin.points is not None or names is None:
        return origin
    return replace(origin, points=Clues(units).points, point_names=tuple(names))


def check_map_order(row_map: RowMap, table: pd.DataFrame) -> None:
    """Refuse a map about to meet a fit by row labels or position, though its values deny that."""
    if row_map.origin and len(table) == len(row_map.all_units):
        origin, clues = Origin(**row_map.origin), Clues(table)
        labelled = np.argsort(label_places(clues, origin.labels), kind="stable")
        if by_checksums(clues, origin, labelled) is False:
            raise DataError(
                "The map's rows are not in the order of the fit's data, and nothing names the "
                f"units. Name a column of ids that both have with {option('index')}."
            )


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
