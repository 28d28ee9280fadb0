"""The first stage: each equation's regressors, projected on its instruments.

The parameters θ are the system's β and then its G spatial lags.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spsur_py._types import Array, Indices
from spsur_py.design.endogenous import varying
from spsur_py.design.panel import is_rounding
from spsur_py.design.system import Equation, System
from spsur_py.estimators.long_columns import LONG, stand_in
from spsur_py.linalg import Basis, correlation, orthonormal_basis
from spsur_py.resources import check_dense_fits, side_by_side, step_done

# Coordinates are not centred, so a regressor near 1e9 owns only 1e-9 of its column.
COORDINATE_ROUNDING = 1e-12
# With this least eigenvalue of their correlations, cross-products lose at most four digits.
_WELL_CONDITIONED = 1e-4


@dataclass(frozen=True)
class FirstStage:
    """y = Zθ + ε with Z = [exogenous, endogenous], and Ẑ = basis.q @ coordinates."""

    y: Array
    exogenous: Array
    endogenous: Array
    positions: Indices  # of Z's columns in θ
    basis: Basis  # of the exogenous columns, then the other instruments
    coordinates: Array

    @property
    def included(self) -> int:
        """How many of the basis' columns span the exogenous regressors."""
        return int((self.basis.kept < self.exogenous.shape[1]).sum())

    def residuals(self, theta: Array) -> Array:
        own, split = theta[self.positions], self.exogenous.shape[1]
        fitted = self.exogenous @ own[:split]
        fitted += np.dot(self.endogenous, own[split:])  # `@` is slow on a single column
        return np.subtract(self.y, fitted, out=fitted)

    def noise_size(self) -> float:
        """The length of what the instruments leave of y, and at least a millionth of y's spread."""
        left = self.y - self.basis.q @ (self.basis.q.T @ self.y)
        return float(max(np.linalg.norm(left), 1e-6 * np.linalg.norm(self.y - self.y.mean())))

    def unexplained(self) -> Array:
        """The endogenous columns less their projections."""
        return self.endogenous - self.basis.q @ self.coordinates[:, self.exogenous.shape[1] :]


def first_stage(
    y: Array, exogenous: Array, endogenous: Array, others: Sequence[Array], positions: Indices
) -> FirstStage:
    """The exogenous columns instrument themselves. Dependent instruments are passed over."""
    parts = [np.atleast_2d(part.T) for part in (exogenous, *others)]
    basis = _quick_basis(np.ascontiguousarray(np.concatenate(parts)))
    basis = basis or orthonormal_basis(np.concatenate(parts).T)
    coordinates = np.hstack([basis.coordinates[:, : exogenous.shape[1]], basis.q.T @ endogenous])
    return FirstStage(y, exogenous, endogenous, positions, basis, coordinates)


def _quick_basis(rows: Array) -> Basis | None:
    """`orthonormal_basis` from a Cholesky factor, for instruments far from collinear."""
    if not len(rows):
        return None
    means = np.zeros(len(rows))
    if (rows[0] == 1).all():
        means[1:] = rows[1:].mean(axis=1)
        rows[1:] -= means[1:, None]
    products = rows @ rows.T
    varies = np.diag(products) > (COORDINATE_ROUNDING * means) ** 2 * rows.shape[1]
    if not varies.all() or np.linalg.eigvalsh(correlation(products))[0] < _WELL_CONDITIONED:
        return None
    triangle = np.linalg.cholesky(products).T
    q = linalg.blas.dtrmm(1.0, linalg.lapack.dtrtri(triangle)[0], rows.T, side=1, overwrite_b=True)
    return Basis(q, triangle + np.outer(triangle[:, 0], means), np.arange(len(rows)))


def spatial_powers(system: System, columns: Sequence[Array], highest: int) -> list[Array]:
    """W times each of the columns, then W² times each, and so on."""
    count = len(columns)
    check_dense_fits(system.panel.rows, 2 * count * (highest + 1) * system.size, "The instruments")
    powers = list(columns)
    for at in range(count * highest):
        lagged = system.lag(powers[at])  # sparse products are quickest a vector at a time
        powers.append(_as_in_model(system, lagged, columns))
        step_done("instruments")
    return powers[count:]


def _as_in_model(system: System, lagged: Array, columns: Sequence[Array]) -> Array:
    """The column that is this same lag, formed before the period means were removed, if any.

    The two differ by those means times W's row sums, and that is no further instrument.
    """
    if system.panel.lost_units and system.weights is not None:
        uneven = system.weights._row_sums - system.weights._row_sums.mean()
        direction = uneven / (np.linalg.norm(uneven) or 1)
        for column in columns:
            gap = (column - lagged)[: system.panel.units]
            if is_rounding(gap - direction * (direction @ gap), column[: system.panel.units], 1e-9):
                return column
    return lagged


def _worth_lagging(system: System, equation: Equation) -> Indices:
    """With a dummy for each unit, X already spans the lag of whatever is constant in time."""
    columns, x = varying(equation), equation.x
    if (
        system.panel.periods == 1
        or x.shape[1] < system.panel.units
        or system.restrictions is not None
    ):
        return columns
    constant = system.panel.time_invariant(x)
    return columns[~constant[columns]] if constant.sum() == system.panel.units else columns


def lag_stages(system: System, highest: int, shorten: bool = True) -> list[FirstStage]:
    """Wy on X, WX, …, up to the `highest` power of W (Kelejian and Prucha 1998).

    If they may `shorten` long data, the stages hold the few rows of any `stand_in`.
    """

    def columns_of(equation: Equation) -> list[Array]:
        sources = [equation.x[:, at] for at in _worth_lagging(system, equation)]
        powers = spatial_powers(system, sources, highest)
        return [equation.y, system.lagged_response(equation), *equation.x.T, *powers]

    def stage(g: int) -> FirstStage:
        positions = np.append(np.flatnonzero(system.equation_of == g), len(system.regressors) + g)
        y, lagged, *instruments = columns[g]
        width = len(positions) - 1
        x = np.reshape(instruments[:width], (width, len(y))).T
        return first_stage(y, x, lagged[:, None], instruments[width:], positions)

    columns = [columns_of(equation) for equation in system.equations]
    if shorten and system.panel.rows >= LONG:
        few = stand_in([column for own in columns for column in own])
        if few is None:
            return side_by_side(stage, range(system.size), "first stage")
        shortened = iter(few.T)
        columns = [[next(shortened) for _ in own] for own in columns]
    return [stage(g) for g in range(system.size)]


def merged_instruments(system: System, stages: Sequence[FirstStage], highest: int) -> Array:
    """An orthonormal basis of the instruments when tied regressors count as one stacked column.

    Its rows are coordinates on the bases of `lag_stages`, one equation after another.
    """
    assert system.restrictions is not None
    ties = system.restrictions.basis
    lagged_ties = ties[[not (own.is_intercept or own.role) for own in system.regressors]]
    lagged_ties = lagged_ties[:, lagged_ties.any(axis=0)]
    blocks = []
    for stage in stages:
        own, lags = np.hsplit(stage.basis.coordinates, [stage.exogenous.shape[1]])
        blocks.append([own, *np.hsplit(lags, highest)])
    columns = [
        linalg.block_diag(*parts) @ (lagged_ties if power else ties)
        for power, parts in enumerate(zip(*blocks, strict=True))
    ]
    return orthonormal_basis(np.hstack(columns), COORDINATE_ROUNDING).q
