"""Cross-products of long columns, which are limited by memory traffic and not by arithmetic."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from spsur_py._types import Array
from spsur_py.linalg import correlation, distinct_columns, thinned
from spsur_py.resources import side_by_side
from spsur_py.weights.matrix import Weights

# From this many rows on, blocks and threads repay their overhead.
LONG = 20_000
_BLOCK = 4096  # rows; a block of a few dozen columns stays in the cache
_SHARES = 4  # fixed, so that the last bits do not depend on the number of threads
# A stand-in may lose six digits: to the least eigenvalue of the correlations, or to a large mean.
_MOST_LOSS = 1e6


def _blocks(rows: int, units: int = 1) -> list[slice]:
    """Runs of rows that hold either whole periods or a part of one."""
    step = max(units, _BLOCK - _BLOCK % units)
    return [
        slice(start, min(start + _BLOCK, first + step, rows))
        for first in range(0, rows, step)
        for start in range(first, first + step, _BLOCK)
    ]


def _sums(
    fill: Callable[[Array, slice], None], blocks: list[slice], count: int
) -> tuple[Array, Array]:
    """The cross-products and sums of `count` columns, which `fill` writes as a block's rows."""

    def share(first: int) -> Array:
        total, work = np.zeros((count + 1, count + 1)), np.ones((count + 1, _BLOCK))
        for rows in blocks[first::_SHARES]:
            block = work[:, : rows.stop - rows.start]
            fill(block[:-1], rows)
            total += block @ block.T
        return total

    products = np.sum(side_by_side(share, range(_SHARES), "cross-products"), axis=0)
    return products[:-1, :-1], products[-1, :-1]


def with_lag_products(columns: Array, weights: Weights | None) -> tuple[Array, Array]:
    """The cross-products and sums of the columns and, given weights, of their lags after them."""
    length, count = columns.shape
    if weights is None or length < LONG:
        both = columns if weights is None else np.hstack([columns, weights._lag(columns)])
        return both.T @ both, both.sum(axis=0)
    units, matrix = weights.n, weights._multiplier

    def fill(block: Array, rows: slice) -> None:
        block[:count] = columns[rows].T
        if units <= _BLOCK:
            block[count:] = weights._lag(columns[rows]).T
            return
        first = rows.start - rows.start % units
        links = matrix[rows.start - first : rows.stop - first]
        for lagged, column in zip(block[count:], columns[first : first + units].T, strict=True):
            lagged[:] = links @ column

    return _sums(fill, _blocks(length, units), 2 * count)


def stand_in(columns: Sequence[Array]) -> Array | None:
    """A few rows with the columns' means and mean cross-products, and so the same regressions.

    Equal columns stay equal, and constant ones constant. None if the others are too nearly
    collinear for cross-products to keep their digits.
    """
    distinct, where = distinct_columns(columns)
    # A median is near enough to the mean, and leaves exactly nothing of a constant.
    shifts = np.array([statistics.median(thinned(column)) for column in distinct])

    def fill(block: Array, rows: slice) -> None:
        for shifted, column, shift in zip(block, distinct, shifts, strict=True):
            np.subtract(column[rows], shift, out=shifted)

    length = len(columns[0])
    products, means = (total / length for total in _sums(fill, _blocks(length), len(distinct)))
    varies = np.diag(products) > 0
    covariance = (products - np.outer(means, means))[np.ix_(varies, varies)]
    means = means + shifts
    sized = np.square(means[varies] / _MOST_LOSS) < np.diag(covariance)
    if not (varies.any() and np.isfinite(products).all() and sized.all()):
        return None
    if np.linalg.eigvalsh(correlation(covariance))[0] < 1 / _MOST_LOSS:
        return None
    rows = len(covariance) + 1
    table = np.tile(means, (rows, 1))
    # Helmert's contrasts are orthonormal and sum to zero.
    table[:, varies] += rows**0.5 * (np.linalg.cholesky(covariance) @ linalg.helmert(rows)).T
    return table[:, where]
