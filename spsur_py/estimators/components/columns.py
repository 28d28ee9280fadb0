"""A SUR panel's data as small cross-products, and GLS on them.

The errors fall into strata that are independent of each other: the deviations from the unit
means and the unit means under random effects, the deviations alone under fixed effects, and the
plain observations without effects. Each stratum has its own G×G covariance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from spsur_py._types import Array, Indices
from spsur_py.design.system import System, collinearity_error, exact_fit_error
from spsur_py.errors import DataError
from spsur_py.estimators.components.process import ErrorProcess, Specification
from spsur_py.linalg import invert_positive, orthonormal_basis, solve_positive

# Residuals this much smaller than the response are rounding.
_EXACT_FIT = 1e-13
# A combination of regressors is constant over time if this share of its square, or less, varies.
_INVARIANT = 1e-13


@dataclass(frozen=True)
class Products:
    """For each stratum, cross-products of the filtered columns F and their derivatives in a."""

    level: Array  # F′F
    slope: Array  # Ḟ′F
    slope_square: Array  # Ḟ′Ḟ
    curvature: Array  # F̈′F


class Columns:
    """Each equation's orthonormalised regressors, then its OLS residual at unit variance.

    Estimators work on γ, the step from OLS in these columns, so the data's scale never matters.
    Restrictions confine it to `origin + directions @ θ`.
    """

    def __init__(self, system: System, process: ErrorProcess, options: Specification) -> None:
        self.system, self.process, self.options = system, process, options
        periods = system.panel.periods
        self.strata = [slice(0, periods)]
        # How many independent cross-sections each stratum is worth.
        self.blocks: Array = np.array([periods - 1.0 * options.lee_yu])
        if options.effects == "random":
            self.strata.append(slice(periods, periods + 1))
            self.blocks = np.array([periods - 1.0, 1.0])
        self.counts = system.panel.units * self.blocks

        parts = [self._standardised(g) for g in range(system.size)]
        self.values = [self._by_stratum(part[0]) for part in parts]  # units × slots × columns
        self.scales = np.array([part[1] for part in parts])
        widths = [values.shape[2] for values in self.values]
        self.equation_of: Indices = np.repeat(np.arange(system.size), widths)
        self.responses: Indices = np.cumsum(widths) - 1
        self.regressors: Indices = np.delete(np.arange(sum(widths)), self.responses)
        triangle = np.zeros((len(self.regressors),) * 2)
        for g, part in enumerate(parts):
            own = np.flatnonzero(system.equation_of == g)
            triangle[own[:, None], own] = part[2][:, :-1]
        self._restrict(triangle, np.concatenate([part[2][:, -1] for part in parts]))

    def _standardised(self, g: int) -> tuple[Array, float, Array]:
        """The columns, the residual's scale, and the coordinates of X and y in the regressors."""
        system, equation = self.system, self.system.equations[g]
        x, y = equation.x, equation.y
        if self.options.effects == "fixed":
            x, y = system.panel.within(x), system.panel.within(y)
        basis = orthonormal_basis(x)
        if len(basis.kept) < x.shape[1]:
            error = collinearity_error(system, g, basis)
            if self.options.effects == "fixed":
                raise DataError(f"Fixed effects remove each unit's mean, and then: {error}")
            raise error
        explained = basis.q.T @ y
        residual = y - basis.q @ explained
        size, root = float(np.linalg.norm(residual)), system.panel.rows**0.5
        if size <= _EXACT_FIT * np.linalg.norm(equation.y):
            raise exact_fit_error(system, g)
        coordinates = np.column_stack([basis.coordinates, explained]) / size
        return np.column_stack([basis.q, residual / size]) * root, size / root, coordinates

    def _by_stratum(self, columns: Array) -> Array:
        panel = self.system.panel
        slots = panel.complete_grid(columns)
        if self.options.effects == "random":
            means = panel.unit_means(columns)[None]
            slots = np.concatenate([slots - means, means * panel.periods**0.5])
        return np.ascontiguousarray(slots.transpose(1, 0, 2))

    def _restrict(self, triangle: Array, explained: Array) -> None:
        size, restrictions = len(explained), self.system.restrictions
        offset, basis = np.zeros(size), np.eye(size)
        self.directions: Array = basis
        shift = -explained
        if restrictions is not None:
            offset, basis = restrictions.offset, restrictions.basis
            shift = shift + triangle @ offset
            self.directions, triangle = np.linalg.qr(triangle @ basis)
        self._theta_shift = self.directions.T @ shift
        self.origin: Array = shift - self.directions @ self._theta_shift
        self._offset = offset
        self._to_beta = basis @ linalg.lapack.dtrtri(triangle)[0] if triangle.size else basis

    def gamma(self, theta: Array) -> Array:
        return self.origin + self.directions @ theta

    def beta(self, theta: Array) -> Array:
        return self._offset + self._to_beta @ (theta - self._theta_shift)

    def beta_covariance(self, products: Products, precisions: Array) -> Array:
        """The covariance of GLS with these precisions, in the user's units."""
        normal = self.normal_equations(products, precisions)[0].sum(axis=0)
        return self._to_beta @ invert_positive(normal) @ self._to_beta.T

    def cross(self, left: Array, right: Array) -> Array:
        """Each stratum's cross-products of two arrays laid out as `values`."""
        return np.array(
            [
                left[:, part].reshape(-1, left.shape[2]).T
                @ right[:, part].reshape(-1, right.shape[2])
                for part in self.strata
            ]
        )

    def lagged(self, g: int, values: Array) -> Array:
        """Equation g's W times an array laid out as `values`."""
        return self.process.weights[g]._lag(values.reshape(len(values), -1)).reshape(values.shape)

    @cached_property
    def unfiltered(self) -> Products:
        """The products at a = 0. They hold derivatives only for an autoregressive process."""
        plain = np.concatenate(self.values, axis=2)
        level = self.cross(plain, plain)
        zero = np.zeros_like(level)
        if self.process.kind != "sar":
            return Products(level, zero, zero, zero)
        slopes = -np.concatenate([self.lagged(*pair) for pair in enumerate(self.values)], axis=2)
        return Products(level, self.cross(slopes, plain), self.cross(slopes, slopes), zero)

    def products(self, error: Array) -> Products:
        """The cross-products at these spatial parameters."""
        if self.process.kind == "sma":
            return self._moving_average(error)
        start, a = self.unfiltered, error[self.equation_of]
        # F is linear in a, so the data is not needed again.
        slope = start.slope + start.slope_square * a
        level = start.level + a[:, None] * slope + start.slope.transpose(0, 2, 1) * a
        return replace(start, level=level, slope=slope)

    def _moving_average(self, error: Array) -> Products:
        """F = (I + aW)⁻¹Z has Ḟ = −(I + aW)⁻¹WF and F̈ = −2(I + aW)⁻¹WḞ."""
        pencils = [weights._operator.pencil for weights in self.process.weights]
        orders = np.empty((3, *self.values[0].shape[:2], len(self.equation_of)))

        def fill(g: int) -> None:
            solve, shape = pencils[g].solver([1, error[g]]), self.values[g].shape
            own = slice(self.responses[g] + 1 - shape[2], self.responses[g] + 1)
            current = self.values[g].reshape(shape[0], -1)
            for order in range(3):
                if order:
                    current = -order * self.lagged(g, current)
                current = solve(current, False)
                orders[order, :, :, own] = current.reshape(shape)

        self.process.weights[0]._operator.map(fill, range(len(error)), "filtering")
        level, slope, curvature = orders
        pairs = (level, level), (slope, level), (slope, slope), (curvature, level)
        return Products(*(self.cross(*pair) for pair in pairs))

    def loadings(self, gamma: Array) -> Array:
        """The matrix that turns the columns into each equation's residuals."""
        matrix = np.zeros((len(self.equation_of), self.system.size))
        matrix[self.regressors, self.system.equation_of] = -gamma
        matrix[self.responses, np.arange(self.system.size)] = 1
        return matrix

    def anova(self, products: Products, gamma: Array) -> Array:
        """Each stratum's covariance of the filtered residuals."""
        loadings = self.loadings(gamma)
        covariances: Array = loadings.T @ products.level @ loadings / self.counts[:, None, None]
        return covariances

    def normal_equations(self, products: Products, precisions: Array) -> tuple[Array, Array]:
        """Each stratum's part of the two sides of the GLS equations for θ."""
        owner = self.equation_of
        weighted = (products.level * precisions[:, owner[:, None], owner])[:, self.regressors]
        rows = self.directions.T @ weighted
        right = rows @ self.loadings(self.origin).sum(axis=1)
        return rows[:, :, self.regressors] @ self.directions, right

    def gls(self, products: Products, precisions: Array) -> Array:
        """θ by generalised least squares."""
        left, right = self.normal_equations(products, precisions)
        return solve_positive(left.sum(axis=0), right.sum(axis=0))

    def first_step(self, products: Products) -> Array:
        """γ by least squares on the first stratum, equation by equation and unrestricted.

        Under random effects these are the within slopes. What they leave open, such as the
        intercept, is fitted to the unit means (Amemiya 1971).
        """
        parts = []
        for g, last in enumerate(self.responses):
            own = slice(last + 1 - self.values[g].shape[2], last)
            shares, axes = np.linalg.eigh(
                self.unfiltered.level[0, own, own] / self.system.panel.rows
            )
            varying = shares > _INVARIANT
            gamma = np.zeros(len(shares))
            for level, part in ((products.level[0], varying), (products.level[-1], ~varying)):
                chosen, square = axes[:, part], level[own, own]
                right = chosen.T @ (level[own, last] - square @ gamma)
                gamma = gamma + chosen @ solve_positive(chosen.T @ square @ chosen, right)
            parts.append(gamma)
        return np.concatenate(parts)
