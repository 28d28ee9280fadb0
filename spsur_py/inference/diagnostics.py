"""Tests on the innovations, which hold one column an equation and stack period after period."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spsur_py._types import Array, Indices
from spsur_py.design.panel import Panel
from spsur_py.linalg import orthonormal_basis

_SEED, _UNITS_AT_ONCE = 2022, 256


def koenker(innovations: Array, drivers: Sequence[Array], panel: Panel) -> tuple[float, int]:
    """Do each equation's `drivers` explain its squared innovations? The statistic and its df.

    It is Koenker's (1981) studentised Breusch-Pagan test, so it needs no normality. It allows for
    the squares' correlation across equations, and between the periods of a unit.
    """
    bases = [
        orthonormal_basis(np.column_stack([np.ones(len(own)), own])).q[:, 1:] for own in drivers
    ]
    owner = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
    squares, columns = innovations**2, np.hstack(bases)
    squares = squares / squares.mean(axis=0) - 1
    if not len(owner) or not squares.any():
        return float("nan"), 0
    periods = panel.periods
    parts = [(panel.unit_means(columns) * periods, panel.unit_means(squares), 1.0)]
    if periods > 1:
        parts.append((panel.within(columns), panel.within(squares), periods / (periods - 1)))
    variance = sum(
        x.T @ x * (e.T @ e * scale / len(e))[np.ix_(owner, owner)] for x, e, scale in parts
    )
    score = (columns.T @ squares)[np.arange(len(owner)), owner]
    solved, _, rank, _ = np.linalg.lstsq(variance, score, rcond=1e-10)
    return float(score @ solved), int(rank)


def jarque_bera(column: Array, panel: Panel | None = None) -> tuple[float, int]:
    """From the skewness and the kurtosis, with its df.

    `panel` is for deviations from unit means, whose correlation scales the two variances
    (Lomnicki 1961). Two such deviations mirror each other, and leave no skewness to test.
    """
    column = column if panel is None else panel.within(column)
    scaled = (column - column.mean()) / column.std()
    others = np.inf if panel is None else panel.periods - 1.0
    kurtosis = len(column) * (np.mean(scaled**4) - 3) ** 2 / (24 * (1 + others**-3))
    if others == 1:
        return float(kurtosis), 1
    return float(kurtosis + len(column) * np.mean(scaled**3) ** 2 / (6 * (1 - others**-2))), 2


def pesaran_cd(column: Array, panel: Panel, ranks: Indices | None = None) -> tuple[float, float]:
    """Pesaran's (2021) statistic, and the mean correlation over all pairs of units.

    Time effects fix that mean near −1/N. Given the units' `ranks`, which seed a sign for each, the
    statistic is Juodis and Reese's (2022) CD_W+, which does not depend on it.
    """
    series, periods = panel.complete_grid(panel.within(column)), panel.periods
    sizes = np.linalg.norm(series, axis=0)
    scaled = series[:, sizes > 0] / sizes[sizes > 0]
    units = scaled.shape[1]
    pairs = units * (units - 1) / 2
    total = (np.square(scaled.sum(axis=1)).sum() - units) / 2
    if ranks is None:
        return float(total * np.sqrt(periods / pairs)), float(total / pairs)
    signs = np.random.default_rng(_SEED).permutation(np.resize([1.0, -1.0], len(ranks)))[ranks]
    signed = (np.square(scaled @ signs[sizes > 0]).sum() - units) / 2
    statistic = signed * np.sqrt((periods - 1) / pairs)
    # The signs cost power, which correlations too large for chance win back.
    threshold = 2 * np.sqrt(np.log(units) / periods)
    for start in range(0, units if threshold < 1 else 0, _UNITS_AT_ONCE):
        block = np.abs(np.triu(scaled[:, start : start + _UNITS_AT_ONCE].T @ scaled[:, start:], 1))
        statistic += block[block > threshold].sum()
    return float(statistic), float(total / pairs)
