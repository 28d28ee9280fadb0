"""The spatial error parameter by generalised moments.

With e = u − error·Wu, two quadratic forms e′Ae have mean zero at the true value. The estimate
makes the sum of their squares least.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spsur_py._types import Array, Sparse
from spsur_py.design.panel import diagonal_before_centring
from spsur_py.estimators.spillovers import Spillover
from spsur_py.weights.matrix import Weights, from_unit_rows, to_unit_rows

# Where the moments have no minimum, the estimate stops at this share of the stable interval.
_BOUND = 0.99


@dataclass(frozen=True)
class ErrorEstimate:
    """One equation's estimate. Its error is Σ_r loadings[r]·e′A_r·e at the true value."""

    value: float
    loadings: Array
    at_bound: bool


class ErrorMoments:
    """The two symmetric matrices A, each as its off-diagonal part and its diagonal.

    For a constant variance they are what is left of the three moments of Kelejian and Prucha
    (1999) once σ² is solved for. Under heteroskedasticity their diagonals are zero (Kelejian and
    Prucha 2010). One is of W′W and the other of W, so W is first scaled to a mean row sum of one.
    """

    def __init__(self, weights: Weights, heteroskedastic: bool, centred: bool = False) -> None:
        """`centred` residuals have lost each period's mean, which the diagonals make up for."""
        self._weights, self._heteroskedastic = weights, heteroskedastic
        square = sparse.csr_array(weights._multiplier.T @ weights._multiplier)
        self._scale = float(np.abs(weights._matrix.data).sum() / (weights.n - len(weights.islands)))
        symmetric = (weights._matrix + weights._matrix.T) / 2
        matrices = [square / self._scale**2, symmetric / self._scale]
        diagonals = np.array([matrix.diagonal() for matrix in matrices])
        self._off_diagonal: list[Sparse] = [
            sparse.csr_array(matrix - sparse.diags_array(diagonal))
            for matrix, diagonal in zip(matrices, diagonals, strict=True)
        ]
        self.diagonals: Array = np.zeros_like(diagonals)
        if not heteroskedastic:
            size = np.hypot(1, diagonals[0].mean())
            self._off_diagonal[0] = self._off_diagonal[0] / size
            self.diagonals = (diagonals - diagonals.mean(axis=1, keepdims=True)) / [[size], [1]]
        if centred:
            sums = np.array([matrix @ np.ones(weights.n) for matrix in self._off_diagonal])
            lost = (2 * sums - sums.mean(axis=1, keepdims=True)) / weights.n
            self.diagonals = self.diagonals + diagonal_before_centring(lost)

    def off_diagonal(self, loadings: Array) -> Spillover:
        """Σ_r loadings[r]·A_r without its diagonal. It is its own transpose."""
        matrix = loadings[0] * self._off_diagonal[0] + loadings[1] * self._off_diagonal[1]
        units = self._weights.n
        return lambda values, _: from_unit_rows(matrix @ to_unit_rows(values, units), values.shape)

    def times(self, values: Array) -> Array:
        """Each A times each period's block of `values`."""
        by_unit = to_unit_rows(values, self._weights.n)
        return np.array(
            [
                from_unit_rows(matrix @ by_unit + diagonal[:, None] * by_unit, values.shape)
                for matrix, diagonal in zip(self._off_diagonal, self.diagonals, strict=True)
            ]
        )

    def estimate(self, residuals: Array) -> ErrorEstimate:
        """The criterion is a quartic, so its minima are found exactly and need no start."""
        size = np.linalg.norm(residuals)
        pair = np.column_stack([residuals, self._weights._lag(residuals) / self._scale]) / size
        forms = pair.T @ self.times(pair)
        moments = [np.polynomial.Polynomial([f[0, 0], -2 * f[0, 1], f[1, 1]]) for f in forms]
        criterion = moments[0] ** 2 + moments[1] ** 2
        roots = criterion.deriv().roots()
        turning = roots.real[np.abs(roots.imag) < 1e-9]
        minima = turning[criterion.deriv(2)(turning) > 0] / self._scale
        operator = self._weights._operator
        inside = minima[np.abs(minima) * operator.norm < 1]
        if not len(inside):
            inside = minima[operator.is_stable(minima)]
        candidates = inside if len(inside) else _BOUND * np.array(operator.stable_interval)
        value = float(candidates[np.argmin(criterion(candidates * self._scale))])
        slopes = np.array([moment.deriv()(value * self._scale) for moment in moments]) * self._scale
        return ErrorEstimate(value, -slopes / (slopes @ slopes) / size**2, not len(inside))

    def off_diagonal_covariance(self, errors: Array, loadings: Array) -> Array:
        """The covariance across equations of Σ_r loadings[g, r]·e_g′A_r·e_g, less A's diagonal."""
        (rows, size), units = errors.shape, self._weights.n
        covariance = np.zeros((size, size))
        for r, s in [(0, 0), (0, 1), (1, 1)]:
            product = self._off_diagonal[r].multiply(self._off_diagonal[s])
            if self._heteroskedastic:
                traces = np.empty((size, size))
                for g in range(size):
                    pairs = to_unit_rows(errors[:, g:] * errors[:, [g]], units)
                    sums = (pairs * (product @ pairs)).reshape(rows, size - g).sum(axis=0)
                    traces[g, g:] = traces[g:, g] = sums
            else:
                traces = (errors.T @ errors / rows) ** 2 * product.sum() * (rows // units)
            weights = np.outer(loadings[:, r], loadings[:, s])
            covariance += 2 * traces * (weights if r == s else weights + weights.T)
        return covariance
