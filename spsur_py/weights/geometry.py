"""Neighbours from geometry: distances between points, and shapes that touch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spsur_py._types import Array, Indices
from spsur_py.errors import TooLargeError, WeightsError, option
from spsur_py.resources import memory_limit, thread_count
from spsur_py.weights.neighbours import Neighbours

# --------------------------------------------------------------------------------------------------
# Distances between points, and the neighbours that they define.

Surface = Literal["plane", "sphere", "ellipsoid"]

_EQUATOR_KM, _FLATTENING = 6378.137, 1 / 298.257223563  # WGS 84
_SPHERE_KM = 6371.01  # the S2 library's Earth
_LEAST_KM_A_RADIAN, _MOST_KM_A_RADIAN = 6330.0, 6410.0  # around every radius of curvature
_ROUNDING = 1e-12
_BLOCK, _BOX = 2**20, 256
_BYTES_A_PAIR = 100


class Points:
    """Points on a surface. A tree finds candidates, and the exact distance decides."""

    def __init__(self, coordinates: Array, surface: Surface) -> None:
        self._surface = surface
        self._coordinates = self._in_space = coordinates
        if surface == "plane":
            return
        if coordinates.shape[1] != 2:
            raise WeightsError("With longlat, give two columns: longitude, then latitude.")
        if (np.abs(coordinates) > [360, 90]).any():
            raise WeightsError(
                "With longlat, the columns are longitude and then latitude, in degrees, but they "
                f"reach {np.abs(coordinates[:, 0]).max():g} and "
                f"{np.abs(coordinates[:, 1]).max():g}. Swap them, or for projected coordinates "
                f"pass {option('longlat', False)}."
            )
        self._coordinates = np.radians(coordinates)
        east, north = self._coordinates.T
        ring = np.cos(north)
        self._in_space = np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])

    def __len__(self) -> int:
        return len(self._coordinates)

    def distances(self, first: Indices, second: Indices) -> Array:
        """In the coordinates' units on a plane, otherwise in kilometres."""
        here, there = self._coordinates[first], self._coordinates[second]
        if self._surface == "plane":
            return np.asarray(np.sqrt(((here - there) ** 2).sum(axis=-1)))
        return _over_the_earth(here, there, self._surface)

    def nearest(self, k: int) -> Indices:
        """Each point's k nearest others. Of two equally near, the earlier comes first."""
        pool = _first_at_each_place(self._coordinates, k + 1)
        tree = KDTree(self._in_space[pool])
        neighbours = np.empty((len(self), k), dtype=np.intp)
        # In the tree's order, consecutive queries touch the same memory.
        waiting = pool[tree.indices] if len(pool) == len(self) else np.arange(len(self))
        width = k + 2
        while len(waiting):
            width = min(width, len(pool))
            unsure = []
            for units in np.array_split(waiting, 1 + len(waiting) * width // _BLOCK):
                gaps, hits = tree.query(self._in_space[units], width, workers=thread_count())
                others = np.sort(pool[hits], axis=1)
                lengths = self.distances(units[:, None], others)
                lengths[others == units[:, None]] = np.inf
                order = np.argsort(lengths, axis=1, kind="stable")[:, :k]
                neighbours[units] = np.take_along_axis(others, order, axis=1)
                farthest = np.take_along_axis(lengths, order[:, -1:], axis=1)[:, 0]
                unsure.append(units[gaps[:, -1] <= self._reach(farthest)])
            if width == len(pool):
                break
            waiting, width = np.concatenate(unsure), 2 * width
        return neighbours

    def pairs_within(self, distance: float, beyond: float = 0.0) -> tuple[Indices, Indices, Array]:
        """Each pair from `beyond` to `distance` apart, once, with its distance."""
        tree, reach = KDTree(self._in_space), self._reach(distance)
        step = max(1, len(self) // 200)
        inside = tree.query_ball_point(self._in_space[::step], reach, return_length=True)
        candidates = links = inside.mean() * len(self)
        in_steps = beyond > 0 and candidates > _BLOCK
        if in_steps:
            hole = self._least_reach(beyond)
            inner = tree.query_ball_point(self._in_space[::step], hole, return_length=True)
            links -= inner.mean() * len(self)
        if links * _BYTES_A_PAIR > memory_limit():
            raise TooLargeError(
                f"A distance of {distance:g} gives about {links:,.0f} links, too many for this "
                "computer's memory. Check its units, or use knearneigh."
            )
        if in_steps and candidates > 2 * links:
            batches = self._pairs_in_ring(tree, hole, reach)
        else:
            batches = iter([tree.query_pairs(reach, output_type="ndarray").T])
        found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
        for first, second in batches:
            lengths = self.distances(first, second)
            kept = (beyond <= lengths) & (lengths <= distance)
            found.append((first[kept], second[kept], lengths[kept]))
        first, second, lengths = map(np.concatenate, zip(*found, strict=True))
        return first, second, lengths

    def _pairs_in_ring(self, tree: Any, inner: float, outer: float) -> Iterator[Any]:
        """Compare small boxes of points, so that the pairs inside the ring are never held."""
        boxes = np.array_split(tree.indices, 1 + len(self) // _BOX)  # near points lie together
        points = [self._in_space[box] for box in boxes]
        low, high = (np.array([end(block, axis=0) for block in points]) for end in (np.min, np.max))
        for at, box in enumerate(boxes):
            gaps = np.maximum(low[at:] - high[at], low[at] - high[at:]).clip(0)
            spans = np.maximum(high[at:] - low[at], high[at] - low[at:])
            least, most = (np.linalg.norm(sides, axis=1) for sides in (gaps, spans))
            for other in at + np.flatnonzero((least <= outer) & (most >= inner)):
                apart = cdist(points[at], points[other])
                inside = (inner <= apart) & (apart <= outer)
                rows, columns = np.nonzero(np.triu(inside, 1) if other == at else inside)
                yield box[rows], boxes[other][columns]

    def _least_reach(self, distance: float) -> float:
        """A radius in the tree's space that holds no point as far as `distance`."""
        if self._surface == "plane":
            return distance * (1 - _ROUNDING)
        return max(0, 2 * np.sin(min(distance / _MOST_KM_A_RADIAN, np.pi) / 2) - _ROUNDING)

    def _reach(self, distance: Any) -> Any:
        """A radius in the tree's space that holds every point within `distance`."""
        if self._surface == "plane":
            return distance * (1 + _ROUNDING)
        return 2 * np.sin(np.minimum(distance / _LEAST_KM_A_RADIAN, np.pi) / 2) + _ROUNDING


def _over_the_earth(here: Array, there: Array, surface: Surface) -> Array:
    """The haversine formula, and for the ellipsoid Andoyer's first-order correction of it."""
    middle = np.sin((here[..., 1] + there[..., 1]) / 2) ** 2
    north = np.sin((here[..., 1] - there[..., 1]) / 2) ** 2
    east = np.sin((here[..., 0] - there[..., 0]) / 2) ** 2
    sine = north * (1 - east) + (1 - middle) * east  # squared, of half the angle
    cosine = (1 - north) * (1 - east) + middle * east
    half = np.arctan2(np.sqrt(sine), np.sqrt(cosine))
    if surface == "sphere":
        return np.asarray(2 * half * _SPHERE_KM)
    tiny = np.finfo(float).tiny  # the same point, and antipodes, divide zero by zero
    ratio = 3 * np.sqrt(sine * cosine) / np.maximum(half, tiny)
    longer = (ratio - 1) * middle * (1 - north) / (2 * np.maximum(cosine, tiny))
    shorter = (ratio + 1) * (1 - middle) * north / (2 * np.maximum(sine, tiny))
    return np.asarray(2 * half * _EQUATOR_KM * (1 + _FLATTENING * (longer - shorter)))


def places_of(coordinates: Array) -> tuple[Indices, Indices]:
    """An order that puts equal points together, and the number of each one's place in it."""
    order = np.lexsort(coordinates.T)
    ordered = coordinates[order]
    moved = (ordered[1:] != ordered[:-1]).any(axis=1)
    return order, np.concatenate([[0], np.cumsum(moved)])


def _first_at_each_place(coordinates: Array, most: int) -> Indices:
    """Later copies of a point can be nobody's nearest, and would make the search quadratic."""
    order, places = places_of(coordinates)
    copy_number = np.arange(len(order)) - np.searchsorted(places, places)
    return np.sort(order[copy_number < most])


# --------------------------------------------------------------------------------------------------
# Which shapes touch, from their boundary points alone.

DEFAULT_SNAP = float(np.sqrt(np.finfo(float).eps))


def touching(
    corners: Array,
    owners: Indices,
    units: int,
    snap: float = DEFAULT_SNAP,
    queen: bool = True,
    ids: Any = None,
) -> Neighbours:
    """Shapes that share one boundary point (queen) or more than one (rook), to within `snap`."""
    order, places = places_of(corners)
    distinct = corners[order[np.flatnonzero(np.diff(places, prepend=-1))]]
    size = len(distinct)
    holds = sparse.csr_array((np.ones(len(order), bool), (owners[order], places)), (units, size))
    one, other = KDTree(distinct).query_pairs(snap, output_type="ndarray").T
    close = sparse.csr_array((np.ones(len(one), bool), (one, other)), shape=(size, size))
    is_near = holds + holds @ (close + close.T)
    shared = holds.astype(np.int32) @ is_near.T.astype(np.int32)
    links = sparse.triu(shared.maximum(shared.T) >= (1 if queen else 2), k=1)
    return Neighbours(links + links.T, ids)


def lattice(rows: int, columns: int, queen: bool, torus: bool) -> Neighbours:
    """The cells of a grid, row after row."""

    def line(length: int) -> Any:
        cells = np.arange(length if torus else length - 1)
        ends = cells, (cells + 1) % length
        forward = sparse.csr_array((np.ones(len(cells)), ends), shape=(length, length))
        return forward + forward.T

    down, across = line(rows), line(columns)
    links = sparse.kronsum(across, down, format="csr")
    if queen:
        links = links + sparse.kron(down, across, format="csr")
    links = sparse.triu(links, k=1)  # on a narrow torus a cell meets itself
    return Neighbours(links + links.T)
