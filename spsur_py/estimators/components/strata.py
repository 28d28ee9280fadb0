"""A SUR panel's spatial error, its data as small cross-products, and GLS on them.

The errors fall into strata that are independent of each other: the deviations from the unit
means and the unit means under random effects, the deviations alone under fixed effects, and the
plain observations without effects. Each stratum has its own G×G covariance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import linalg

from spsur_py._types import Array, Indices
from spsur_py.design.system import System, collinearity_error, exact_fit_error
from spsur_py.errors import DataError, WeightsError, counted
from spsur_py.estimators.options import ProcessKind
from spsur_py.linalg import cholesky, invert_positive, orthonormal_basis, solve_positive
from spsur_py.weights.matrix import Weights

if TYPE_CHECKING:
    from spsur_py.estimators.components.sur_panel import ComponentsOptions

MomentSet = Literal["initial", "weights", "fullweights", "anova", "averaged"]

# The share of the invertible interval that a search may use. At its ends the filter is singular.
USABLE_SHARE = 0.999
# Residuals this much smaller than the response are rounding.
_EXACT_FIT = 1e-13
# A combination of regressors is constant over time if this share of its square, or less, varies.
_INVARIANT = 1e-13


@dataclass(frozen=True)
class ErrorProcess:
    """Each equation's H: (I − aW)⁻¹ if autoregressive, I + aW if a moving average, or I."""

    kind: ProcessKind | None
    weights: tuple[Weights, ...]  # one an equation

    @property
    def sign(self) -> int:
        """H or its inverse is I − sign·a·W."""
        return -1 if self.kind == "sma" else 1

    def spread(self, values: Array, error: Array) -> Array:
        """H times each period's block, one column an equation."""
        return self._apply(values, error, solve=self.kind == "sar")

    def filtered(self, values: Array, error: Array) -> Array:
        """H⁻¹ times each period's block, one column an equation."""
        return self._apply(values, error, solve=self.kind == "sma")

    def _apply(self, values: Array, error: Array, solve: bool) -> Array:
        if self.kind is None:
            return values
        columns = [
            weights._operator.solve(a, column) if solve else column - a * weights._lag(column)
            for weights, a, column in zip(self.weights, self.sign * error, values.T, strict=True)
        ]
        return np.column_stack(columns)

    def logdet(self, error: Array) -> Array:
        """Rows: ln|H⁻¹|, its slope and its curvature. One column an equation."""
        if self.kind is None:
            return np.zeros((3, len(error)))
        rows = np.empty((3, len(error)))
        for weights in dict.fromkeys(self.weights):
            users = [g for g, other in enumerate(self.weights) if other is weights]
            rows[:, users] = weights._operator.logdet(self.sign * error[users])
        rows[::2] *= self.sign
        return rows

    def bounds(self, wide: bool) -> Array:
        """Lower and upper ends of the search. Only `wide` ones may cost extreme eigenvalues."""
        operators = [weights._operator for weights in self.weights]
        ends = np.array([w.full_interval if wide else w.safe_interval for w in operators])
        # An autoregression's likelihood falls away towards the ends; a moving average's need not.
        return np.sort(ends if self.kind == "sar" else -USABLE_SHARE * ends, axis=1).T


def one_each(weights: tuple[Weights, ...], size: int) -> tuple[Weights, ...]:
    """The weights of each of `size` equations."""
    if len(weights) not in (0, 1, size):
        raise WeightsError(
            f"listw holds {len(weights)} weights matrices for {counted(size, 'equation')}. Give "
            "one for each, or a single one for all."
        )
    return weights * size if len(weights) == 1 else weights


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

    def __init__(self, system: System, process: ErrorProcess, options: ComponentsOptions) -> None:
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
            places = np.flatnonzero(system.equation_of == g)
            triangle[places[:, None], places] = part[2][:, :-1]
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
            places = slice(self.responses[g] + 1 - shape[2], self.responses[g] + 1)
            current = self.values[g].reshape(shape[0], -1)
            for order in range(3):
                if order:
                    current = -order * self.lagged(g, current)
                current = solve(current, False)
                orders[order, :, :, places] = current.reshape(shape)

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
            places = slice(last + 1 - self.values[g].shape[2], last)
            shares, axes = np.linalg.eigh(
                self.unfiltered.level[0, places, places] / self.system.panel.rows
            )
            varying = shares > _INVARIANT
            gamma = np.zeros(len(shares))
            for level, part in ((products.level[0], varying), (products.level[-1], ~varying)):
                chosen, square = axes[:, part], level[places, places]
                right = chosen.T @ (level[places, last] - square @ gamma)
                gamma = gamma + chosen @ solve_positive(chosen.T @ square @ chosen, right)
            parts.append(gamma)
        return np.concatenate(parts)


@dataclass(frozen=True)
class Components:
    """Covariances that are all diagonal in one basis: axes′·Ω[s]·axes = diag(variances[s])."""

    axes: Array
    variances: Array  # strata × G
    observed: Array  # the same, before any were pooled
    counts: Array  # observations in each stratum
    diagonal: bool

    @property
    def pooled(self) -> int:
        """How many combinations of the effects had a negative variance, and now have none."""
        return int((self.observed[-1] < self.observed[0]).sum())

    @cached_property
    def precisions(self) -> Array:
        return (self.axes / self.variances[:, None, :]) @ self.axes.T

    @cached_property
    def covariances(self) -> Array:
        back = np.linalg.inv(self.axes)
        matrices: Array = (back.T * self.variances[:, None, :]) @ back
        return (matrices + matrices.transpose(0, 2, 1)) / 2

    @property
    def loglik(self) -> float:
        """The normal log-likelihood of the residuals that these were estimated from."""
        constant = len(self.axes) * (np.log(2 * np.pi) + 1) - 2 * np.linalg.slogdet(self.axes)[1]
        return float(-self.counts @ (constant + np.log(self.variances).sum(axis=1)) / 2)

    def adaptation(self, changes: Array) -> Array:
        """What re-estimating the covariances adds to the Hessian of `loglik`.

        `changes[s, i]` is the derivative in parameter i of stratum s's residual cross-products,
        in the basis of `axes`. There each entry of the covariances adapts by itself.
        """
        inverse, ratios = 1 / self.variances, self.observed / self.variances
        scale = inverse[:, :, None] * inverse[:, None, :]
        curvature = self.counts[:, None, None] * (ratios[:, :, None] + ratios[:, None, :] - 1)
        curvature = curvature * scale
        scores = changes * (scale * np.eye(len(self.axes)) if self.diagonal else scale)[:, None]
        if len(self.counts) == 1:
            steps = scores / curvature[:, None]
        else:
            # A difference between the two strata's entries costs tie/gap. That is zero where both
            # axes are free, infinite where both are pooled, and finite where one is each.
            gap = self.variances[1] - self.variances[0]
            tie = self.counts[1] * (1 - ratios[1]) * inverse[1]
            gap, tie = gap[:, None] + gap, tie[:, None] + tie + 1e-100
            steps = gap * curvature[::-1, None] * scores + tie * scores.sum(axis=0)
            steps /= gap * curvature[0] * curvature[1] + tie * curvature.sum(axis=0)
        shape = (*changes.shape[:2], self.axes.size)
        added: Array = scores.reshape(shape) @ steps.reshape(shape).transpose(0, 2, 1)
        return np.asarray(added.sum(axis=0) / 2)


def admissible(observed: Array, counts: Array, diagonal: bool) -> Components:
    """The likeliest covariances for these observed ones, with Ω₁ − Ωv positive semidefinite.

    Along an axis where the unit means vary less than the deviations, the two share one variance
    (Anderson, Anderson and Olkin 1986).
    """
    if diagonal:
        observed = observed * np.eye(observed.shape[1])
    axes = linalg.lapack.dtrtri(cholesky(observed[0]), lower=True)[0].T
    ratios = np.ones(observed.shape[:2])
    if len(observed) == 1:
        return Components(axes, ratios, ratios, counts, diagonal)
    between = axes.T @ observed[1] @ axes
    if diagonal:
        ratios[1] = np.diag(between)
    else:
        ratios[1], rotation = np.linalg.eigh(between)
        axes = axes @ rotation
    variances = np.where(ratios[1] < 1, counts @ ratios / counts.sum(), ratios)
    return Components(axes, variances, ratios, counts, diagonal)
