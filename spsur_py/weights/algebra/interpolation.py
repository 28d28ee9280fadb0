"""Interpolate smooth functions of a spatial parameter from few factorisations.

Functions of (I − aW)⁻¹ blow up at the ends of the stable interval. Stretching that interval over
the whole line, as arctanh does, sends the poles far away, so polynomials converge quickly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from spsur_py._types import Array

# Every grid is a subset of the finest, so nodes are shared. Step at level k: 2^-k.
_FINEST_LEVEL = 9
_ROUGH_LEVEL, _ROUGH_STENCIL = 1, 4
_EXACT_LEVEL, _EXACT_STENCIL = 3, 12
# On the error of a stencil two nodes narrower, as a share of the slope and curvature.
_TOLERANCE = 2e-9


@dataclass(frozen=True)
class Stretch:
    """The map t = ½ ln((1 − a/low) / (1 − a/high)) of (low, high) onto the line, 0 to 0."""

    low: float
    high: float

    def to_line(self, a: Array) -> Array:
        return np.asarray((np.log1p(-a / self.low) - np.log1p(-a / self.high)) / 2)

    def from_line(self, t: Array) -> Array:
        grown: Array = np.expm1(2 * t)
        return grown / ((grown + 1) / self.high - 1 / self.low)

    def slopes(self, a: Array) -> tuple[Array, Array]:
        """dt/da and d²t/da²."""
        below, above = 1 / (a - self.low), 1 / (self.high - a)
        return 0.5 * (below + above), 0.5 * (above**2 - below**2)


@cache
def _to_coefficients(stencil: int) -> Array:
    """From values at equally spaced nodes to powers of the distance from their middle."""
    nodes = np.arange(stencil) - (stencil - 1) / 2
    products = np.zeros((stencil, stencil))
    products[0] = 1
    for node in nodes:  # all columns but its own get a root at this node
        others = nodes != node
        raised = np.vstack([np.zeros(stencil), products[:-1]]) - node * products
        products[:, others] = raised[:, others]
    return np.asarray(products / (nodes[:, None] - nodes + np.eye(stencil)).prod(axis=1))


class GridInterpolant:
    """A function and two derivatives, from a fixed grid whose nodes are computed when needed.

    The grid never depends on what was asked before, so results do not depend on earlier fits.
    """

    def __init__(self, compute: Callable[[Array], Array], stretch: Stretch) -> None:
        self._compute = compute
        self._stretch = stretch
        self._nodes: dict[int, float] = {}
        # A cell's polynomial, or None where it must be split.
        self._cells: dict[tuple[int, int], Array | None] = {}

    def __call__(self, a: Array, rough: bool = False) -> Array:
        """Rows: value, slope, curvature. `rough` has three digits, for a search's first steps."""
        t = self._stretch.to_line(a)
        level, stencil = (_ROUGH_LEVEL, _ROUGH_STENCIL) if rough else (_EXACT_LEVEL, _EXACT_STENCIL)
        on_line = self._on_line(t, level, stencil) if len(a) else np.empty((3, 0))
        slope, bend = self._stretch.slopes(a)
        on_line[2] = on_line[2] * slope**2 + on_line[1] * bend
        on_line[1] *= slope
        return on_line

    def _on_line(self, t: Array, level: int, stencil: int) -> Array:
        scaled = t * 2.0**level
        cells = np.floor(scaled)
        distinct = sorted(set(cells.astype(int).tolist()))
        self._fit_cells(level, stencil, distinct)
        fitted = [self._cells[level, cell] for cell in distinct]
        which = np.array(distinct).searchsorted(cells)
        coefficients = np.array([np.zeros((3, stencil)) if c is None else c for c in fitted])
        powers = np.vander(scaled - cells - 0.5, stencil, increasing=True)
        rows: Array = np.einsum("vrs,vs->rv", coefficients[which], powers)
        if any(c is None for c in fitted):
            split = np.array([c is None for c in fitted])[which]
            rows[:, split] = self._on_line(t[split], level + 1, stencil)
        return rows

    def _fit_cells(self, level: int, stencil: int, cells: list[int]) -> None:
        spacing = 2 ** (_FINEST_LEVEL - level)
        keys = {
            cell: [(cell + 1 - stencil // 2 + j) * spacing for j in range(stencil)]
            for cell in cells
            if (level, cell) not in self._cells
        }
        if not keys:
            return
        missing = sorted({key for nodes in keys.values() for key in nodes} - self._nodes.keys())
        if missing:
            points = self._stretch.from_line(np.array(missing) / 2.0**_FINEST_LEVEL)
            self._nodes.update(zip(missing, self._compute(points).tolist(), strict=True))
        for cell, nodes in keys.items():
            values = np.array([self._nodes[key] for key in nodes])
            self._cells[level, cell] = _cell_polynomials(values, level)


def _cell_polynomials(values: Array, level: int) -> Array | None:
    stencil = len(values)
    rows = np.zeros((3, stencil))
    rows[0] = _to_coefficients(stencil) @ values
    for order in (1, 2):
        rows[order, :-1] = rows[order - 1, 1:] * 2.0**level * np.arange(1, stencil)
    if _ROUGH_LEVEL < level < _FINEST_LEVEL:
        error = abs(rows[0, 0] - _to_coefficients(stencil - 2)[0] @ values[1:-1])
        rounding = 1e-13 * (np.abs(values).max() + 10)
        if error > _TOLERANCE * np.abs(rows[1:, 0]).sum() + rounding:
            return None
    return rows


def interpolate_pairs(
    compute: Callable[[Array], Array], values: Array, stretch: Stretch, tolerance: float = 1e-8
) -> Array | None:
    """A smooth function at all pairs of `values`, from a Chebyshev grid that spans them.

    None if the grid would need as many points as there are values.
    """
    t = stretch.to_line(values)
    middle, half = (t.max() + t.min()) / 2, max(float(np.ptp(t)) / 2, 1e-6)
    # With real eigenvalues the poles lie π/2 off the line; the check below catches nearer ones.
    count = int(np.ceil(np.log(10 / tolerance) / np.arcsinh(np.pi / 2 / half))) + 2
    while count < len(values):
        nodes = chebyshev.chebpts1(count)
        inverse = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        table = compute(stretch.from_line(middle + half * nodes))
        coefficients = inverse @ table @ inverse.T
        if np.abs(coefficients[-1]).max() <= tolerance * np.diag(table).min():
            design = chebyshev.chebvander((t - middle) / half, count - 1)
            result: Array = design @ coefficients @ design.T
            return result
        count += count // 2
    return None
