"""Neighbours from polygons, points and grids, under spdep's names."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spsur_py.api.calls import r_function
from spsur_py.errors import (
    SpsurError,
    WeightsError,
    choose,
    flag,
    listing,
    option,
    require,
    whole_number,
)
from spsur_py.resources import check_dense_fits
from spsur_py.weights.convert import as_neighbours
from spsur_py.weights.geometry import DEFAULT_SNAP, Points, lattice, touching
from spsur_py.weights.ids import Origin, remember
from spsur_py.weights.neighbours import LinkValues, NearestNeighbours, Neighbours, higher_orders

_SNAP_METRES, _SNAP_DEGREES = 0.01, 9e-8  # both about a centimetre


@r_function
def poly2nb(
    pl: Any,
    row_names: Any = None,
    snap: float | None = None,
    queen: bool = True,
    useC: bool = True,
) -> Neighbours:
    """Neighbours of polygons that share boundary points. It needs the `geo` extra.

    Parameters
    ----------
    pl : GeoDataFrame, GeoSeries or sequence of shapely polygons
    row_names : sequence or column name, optional
        The units' ids. By default, the index of `pl` if it has a name or holds text.
    snap : float, optional
        Points no farther apart count as one. By default about a centimetre, or 1.5e-8 where the
        shapes have no coordinate system.
    queen : bool
        Whether one shared point is enough. Otherwise it takes two.
    useC : bool
        Accepted for R scripts; it has no effect.

    Returns
    -------
    Neighbours
        `nb[i]` holds the positions, from 0, of unit i's neighbours. `nb2listw` makes weights of it.

    Examples
    --------
    >>> import spsur_py as sp
    >>> from shapely import box
    >>> squares = [box(0, 0, 1, 1), box(1, 0, 2, 1), box(1, 1, 2, 2)]
    >>> sp.poly2nb(squares)[0].tolist(), sp.poly2nb(squares, queen=False)[0].tolist()
    ([1, 2], [1])
    """
    shapely = require("shapely", "geo", "poly2nb")
    shapes = np.asarray(getattr(pl, "geometry", pl), dtype=object)
    if shapes.ndim != 1 or not len(shapes) or not shapely.is_valid_input(shapes).all():
        raise WeightsError("poly2nb needs polygons: a GeoDataFrame, a GeoSeries or a list of them.")
    kinds = shapely.GeometryType
    wrong = ~np.isin(shapely.get_type_id(shapes), [kinds.POLYGON, kinds.MULTIPOLYGON])
    wrong |= shapely.is_empty(shapes)
    if wrong.any():
        raise WeightsError(
            f"The shapes in rows {listing(np.flatnonzero(wrong) + 1)} are empty or are not "
            "polygons. For points, use knearneigh or dnearneigh."
        )
    snap = _default_snap(getattr(pl, "crs", None)) if snap is None else _distance("snap", snap)
    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    ids = _ids(pl, row_names)
    links = touching(corners, owners, len(shapes), snap, flag("queen", queen), ids)
    return links._built_from(remember(pl), ids)


@r_function
def knearneigh(
    x: Any, k: int = 1, longlat: bool | None = None, use_kd_tree: bool = True
) -> NearestNeighbours:
    """Each point's k nearest neighbours, for `knn2nb`.

    A point is never its own neighbour, even where points coincide. Of two equally near, the
    earlier row is taken.

    Parameters
    ----------
    x : array, DataFrame, or GeoDataFrame of points
        One row of coordinates a unit.
    k : int
    longlat : bool, optional
        Whether the columns are longitude and latitude in degrees. As in spdep, distances then run
        over the WGS 84 ellipsoid, but over a sphere for points that carry a geographic
        coordinate system, which need no `longlat`.
    use_kd_tree : bool
        Accepted for R scripts; it has no effect.

    Returns
    -------
    NearestNeighbours
        Its `nn` has one row a unit: positions from 0, nearest first.

    Examples
    --------
    >>> import spsur_py as sp
    >>> sp.knearneigh([[0, 0], [1, 0], [3, 0], [7, 0]], k=2).nn.tolist()
    [[1, 2], [0, 2], [1, 0], [2, 1]]
    """
    points, k = _points(x, longlat), whole_number("k", k)
    if k >= len(points):
        raise WeightsError(f"k={k} needs more than {k} points, and there are {len(points):,}.")
    check_dense_fits(len(points), k, "The table of neighbours", "Choose a smaller k.")
    return NearestNeighbours(points.nearest(k), _ids(x, None), _origin(x))


@r_function
def knn2nb(knn: NearestNeighbours, row_names: Any = None, sym: bool = False) -> Neighbours:
    """Neighbours from the result of `knearneigh`.

    Parameters
    ----------
    knn : NearestNeighbours
    row_names : sequence, optional
        The units' ids.
    sym : bool
        Whether to add the reverse of every link.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, _ = sp.datasets.load_ncovr()
    >>> sp.knn2nb(sp.knearneigh(data[["lon", "lat"]], k=10, longlat=True))
    <Neighbours: 3,085 units, 30,850 links>
    """
    if not isinstance(knn, NearestNeighbours):
        raise WeightsError(f"knn2nb needs the result of knearneigh, not {type(knn).__name__}.")
    rows, columns = np.repeat(np.arange(len(knn.nn)), knn.k), knn.nn.ravel()
    if flag("sym", sym):
        rows, columns = np.r_[rows, columns], np.r_[columns, rows]
    ids = knn.ids if row_names is None else _ids(None, row_names)
    return Neighbours.from_pairs(rows, columns, len(knn.nn), ids)._built_from(knn._origin, ids)


@r_function
def dnearneigh(
    x: Any,
    d1: float,
    d2: float,
    row_names: Any = None,
    longlat: bool | None = None,
    bounds: Sequence[str] = ("GE", "LE"),
    use_kd_tree: bool = True,
) -> Neighbours:
    """Neighbours whose distance lies between `d1` and `d2`.

    Parameters
    ----------
    x, longlat, use_kd_tree
        As in `knearneigh`.
    d1, d2 : float
        In the coordinates' units, or in kilometres for longitude and latitude.
    row_names : sequence or column name, optional
        The units' ids.
    bounds : ("GE" or "GT", "LE" or "LT")
        Whether each end of the band belongs to it.

    Examples
    --------
    >>> import spsur_py as sp
    >>> sp.dnearneigh([[0, 0], [1, 0], [3, 0], [7, 0]], 0, 2)
    <Neighbours: 4 units, 4 links, 1 with no neighbours>
    """
    points, d1, d2 = _points(x, longlat), _distance("d1", d1), _distance("d2", d2)
    if d1 > d2:
        raise SpsurError(f"d1 is the lower bound, so it cannot exceed d2: {d1:g} > {d2:g}.")
    if np.shape(bounds) != (2,):
        raise SpsurError(f"bounds must be a pair such as ('GT', 'LE'), not {bounds!r}.")
    above = np.greater if choose("bounds[0]", bounds[0], ("GE", "GT")) == "GT" else np.greater_equal
    below = np.less if choose("bounds[1]", bounds[1], ("LE", "LT")) == "LT" else np.less_equal
    one, other, lengths = points.pairs_within(d2, d1)
    inside = above(lengths, d1) & below(lengths, d2)
    one, other = one[inside], other[inside]
    ids = _ids(x, row_names)
    links = Neighbours.from_pairs(np.r_[one, other], np.r_[other, one], len(points), ids)
    return links._built_from(_origin(x), ids)


@r_function
def nbdists(nb: Any, coords: Any, longlat: bool | None = None) -> LinkValues:
    """The length of every link, for the `glist` of `nb2listw`.

    Parameters
    ----------
    nb : Neighbours
    coords, longlat
        As `x` and `longlat` in `knearneigh`.

    Returns
    -------
    LinkValues
        It indexes like `nb`, and arithmetic acts on all its values.

    Examples
    --------
    >>> import spsur_py as sp
    >>> points = [[0, 0], [1, 0], [3, 0]]
    >>> (1 / sp.nbdists(sp.dnearneigh(points, 0, 2), points))[1]
    array([1. , 0.5])
    """
    links, points = as_neighbours(nb), _points(coords, longlat)
    if len(points) != len(links):
        raise WeightsError(f"There are {len(points):,} points for {len(links):,} units.")
    return LinkValues(links._starts, points.distances(links._owners, links._values))


@r_function
def cell2nb(
    nrow: int, ncol: int, type: str = "rook", torus: bool = False, legacy: bool = False
) -> Neighbours:
    """Neighbours on a regular grid. Cells are numbered row after row, and have no ids.

    Parameters
    ----------
    nrow, ncol : int
    type : {"rook", "queen"}
        Whether cells must share an edge, or a corner is enough.
    torus : bool
        Whether opposite sides of the grid meet.
    legacy : bool
        Number the cells column after column, as early versions of spdep did.

    Examples
    --------
    >>> import spsur_py as sp
    >>> sp.cell2nb(3, 3)[4].tolist()
    [1, 3, 5, 7]
    """
    rows, columns = whole_number("nrow", nrow), whole_number("ncol", ncol)
    check_dense_fits(rows * columns, 8, "The table of neighbours")
    if flag("legacy", legacy):
        rows, columns = columns, rows
    queen = choose("type", type, ("rook", "queen")) == "queen"
    return lattice(rows, columns, queen, flag("torus", torus))


@r_function
def nblag(neighbours: Any, maxlag: int) -> list[Neighbours]:
    """Neighbours of the first, second and higher orders.

    Parameters
    ----------
    neighbours : Neighbours
    maxlag : int
        The highest order.

    Returns
    -------
    list of Neighbours
        Item j links the units whose shortest path has j + 1 steps.

    Examples
    --------
    >>> import spsur_py as sp
    >>> first, second = sp.nblag(sp.cell2nb(1, 5), 2)
    >>> second[2].tolist()
    [0, 4]
    """
    return higher_orders(as_neighbours(neighbours), whole_number("maxlag", maxlag))


def _points(x: Any, longlat: bool | None) -> Points:
    shapes = getattr(x, "geometry", None)
    crs = getattr(shapes, "crs", None)
    if shapes is not None and hasattr(shapes, "geom_type"):
        if not (shapes.geom_type == "Point").all():
            raise WeightsError("Distances need points. For polygons, pass their `.centroid`.")
        x = np.column_stack([shapes.x, shapes.y])
    try:
        coordinates = np.array(x, dtype=float)
    except (TypeError, ValueError):
        raise WeightsError("The coordinates must be columns of numbers, and no others.") from None
    if coordinates.ndim != 2 or not coordinates.size:
        raise WeightsError(
            f"The coordinates need one row a point, such as data[['x', 'y']], not the shape "
            f"{coordinates.shape}."
        )
    unknown = np.flatnonzero(~(np.abs(coordinates) < 1e150).all(axis=1))
    if len(unknown):
        raise WeightsError(f"Coordinates are missing or infinite in rows {listing(unknown + 1)}.")
    on_earth = flag("longlat", longlat)
    if crs is None:
        return Points(coordinates, "ellipsoid" if on_earth else "plane")
    if longlat is not None and on_earth != crs.is_geographic:
        raise WeightsError(
            f"{option('longlat', longlat)} contradicts the points' coordinate system, {crs.name}. "
            "Leave it out, or pass plain coordinates."
        )
    return Points(coordinates, "sphere" if crs.is_geographic else "plane")


def _origin(x: Any) -> Origin | None:
    shaped = hasattr(getattr(x, "geometry", None), "geom_type")
    return remember(x, None if shaped else np.asarray(x, dtype=float))


def _ids(source: Any, row_names: Any) -> Any:
    """An index of unnamed numbers only counts rows, perhaps of a larger table."""
    if isinstance(row_names, str):
        if row_names not in getattr(source, "columns", ()):
            raise WeightsError(f"row_names: there is no column {row_names!r}. Pass the ids.")
        return source[row_names]
    if row_names is not None or not isinstance(source, pd.DataFrame | pd.Series):
        return row_names
    index = source.index
    deliberate = index.name is not None or index.inferred_type == "string"
    return index if deliberate and index.is_unique else None


def _distance(argument: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise SpsurError(f"{argument} must be a distance, zero or more, not {value!r}.")
    return float(value)


def _default_snap(crs: Any) -> float:
    if crs is None or not crs.axis_info:
        return DEFAULT_SNAP
    if crs.is_geographic:
        return _SNAP_DEGREES
    metres = crs.axis_info[0].unit_conversion_factor
    # A file with no coordinate system may carry a placeholder, whose unit is zero or made up.
    if not metres > 0 or crs.name.startswith("Undefined"):
        return DEFAULT_SNAP
    return float(_SNAP_METRES / metres)
