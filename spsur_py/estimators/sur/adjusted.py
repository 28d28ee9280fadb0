"""Estimating equations with mean zero, where the likelihood's own do not have it.

They are the likelihood's scores with the shares of `Centring`. Their mean is zero for any Σ, so Σ
only weights the equations, and its estimation adds nothing to the covariance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spsur_py._types import Array
from spsur_py.errors import DataError
from spsur_py.estimators.influence import Influence, Products, QuadraticScore
from spsur_py.estimators.sur.centring import Centring, Share
from spsur_py.estimators.sur.likelihood import Likelihood, Point

_MOST_STEPS = 60
_STEP_LENGTHS = 1, 1 / 2, 1 / 4, 1 / 8
_TOLERANCE = 1e-8  # of a step, in standard errors


@dataclass(frozen=True)
class Evaluation:
    """The equations at one point x = (φ, free spatial parameters)."""

    x: Array
    theta: Array  # β, the G lags and the G errors
    point: Point
    sigma: Array
    precision: Array
    shares: list[Share]
    score: Array
    jacobian: Array  # minus the score's slopes


class AdjustedScores:
    """The equations for one model. `het` and `corrected` are as in `Centring`."""

    def __init__(self, likelihood: Likelihood, theta: Array, het: bool, corrected: bool) -> None:
        self.likelihood, self.moments = likelihood, likelihood.moments
        self.centring = Centring(likelihood, het, corrected, theta)
        moments, selector = self.moments, likelihood.selector
        to_deltas = linalg.block_diag(np.eye(moments.free), selector)
        to_deltas = to_deltas.reshape(moments.free + len(selector), -1)
        # The chain rule from (γ, lags, errors) to x, and the slopes of θ in x.
        self._chain = to_deltas.T @ moments.to_free(np.eye(len(moments.equation)))
        on_beta = np.hstack([moments.beta_basis, moments.beta_lag, 0 * moments.beta_lag])
        self.slopes: Array = np.vstack([on_beta @ to_deltas, to_deltas[moments.free :]])
        beta, lag = np.split(theta[: -moments.size], [len(on_beta)])
        deltas = theta[len(beta) :][selector.argmax(axis=0)]
        self.start = np.concatenate([moments.phi(beta, lag), deltas])

    def at(self, x: Array, sigma: Array | None = None) -> Evaluation:
        """By default with Σ from the residuals there."""
        likelihood, equation = self.likelihood, self.moments.equation
        point = likelihood.point_at(x)
        theta = np.concatenate([self.moments.beta(point.phi, point.lag), point.deltas])
        sigma = likelihood.sigma(point, centred=False) if sigma is None else sigma
        precision, shares = likelihood.precision(sigma), self.centring.shares(theta)
        gradient, hessian, weighted = likelihood.squares_derivatives(point, precision)
        score, jacobian = self._chain @ gradient, -self._chain @ hessian @ self._chain.T
        # By unit if the shares differ between units, and otherwise from the cross-products.
        products = np.diag(point.products @ precision)
        if self.centring.het and shares:
            regressors, innovations = self._columns(point)
            v = innovations @ precision
            products = self.moments.system.panel.unit_sums(v * innovations).T
        for share in shares:
            g, loading = share.equation, self.slopes[share.place]
            if self.centring.het:
                pair = np.column_stack([v[:, g], innovations[:, g]]) * self._by_row(share)[:, None]
                with_v, with_innovations = (regressors.T @ pair).T
            else:
                with_v = share.value * weighted[:, g]
                with_innovations = share.value * weighted @ sigma[g]
            score -= loading * np.sum(share.value * products[g])
            # The share moves with the parameters, and so do v and ε.
            moved = -self._chain @ (
                (equation == g) * with_v + precision[g, equation] * with_innovations
            )
            for place, slope in share.slopes.items():
                moved += self.slopes[place] * np.sum(slope * products[g])
            jacobian += np.outer(loading, moved)
        return Evaluation(x, theta, point, sigma, precision, shares, score, jacobian)

    @property
    def _units(self) -> int:
        return self.moments.system.panel.units

    def _by_row(self, share: Share) -> Array:
        return self.moments.system.panel.repeat_units(share.value * np.ones(self._units))

    def _columns(self, point: Point) -> tuple[Array, Array]:
        """Minus the innovations' slopes in (γ, lags, errors), and the innovations."""
        moments = self.moments
        if not self.likelihood.structure.error:
            return moments.columns, moments.columns @ point.combination
        error = point.error[moments.equation]
        regressors, lagged = moments.system.filtered_and_slope(moments.columns, error)
        innovations = regressors @ point.combination
        regressors[:, -moments.size :] = lagged @ point.combination
        return regressors, innovations

    def root(self) -> Evaluation | None:
        """Newton's method from the start. None if the score turns back before it reaches zero."""
        found = self._before_the_turn(self.start)
        for _ in range(_MOST_STEPS):
            if found is None:
                break
            x, step = found.x, np.linalg.solve(found.jacobian, found.score)
            if (step**2 * np.abs(found.jacobian.diagonal()) < _TOLERANCE**2).all():
                return found
            # Where the lag and the error stand in for each other, a whole step can overshoot.
            trials = (self._before_the_turn(x + step * length) for length in _STEP_LENGTHS)
            found = next((trial for trial in trials if trial is not None), None)
        return None

    def _before_the_turn(self, x: Array) -> Evaluation | None:
        """The equations at x, if the score still falls there, as it does around a maximum."""
        if not self.is_stable(x[self.moments.free :]):
            return None
        try:
            found = self.at(x)
            return found if (np.linalg.eigvals(found.jacobian).real > 0).all() else None
        except (np.linalg.LinAlgError, DataError):
            return None

    def is_stable(self, free: Array) -> bool:
        """Whether I − aW can be inverted for each of these spatial parameters."""
        if not len(free):
            return True
        lag, error = np.split(self.likelihood.selector @ free, 2)
        first, second = self.likelihood.operators
        return bool(
            np.isfinite(free).all() and first.is_stable(lag).all() and second.is_stable(error).all()
        )

    def _loadings(self, found: Evaluation) -> Array:
        """From the scores of `influence` to those of x."""
        return np.hstack([self._chain, -self.slopes[[own.place for own in found.shares]].T])

    def normal_variance(self, found: Evaluation) -> Array:
        """The score's covariance if the errors are normal, with one Σ for all units and periods."""
        regressors, innovations = self._columns(found.point)
        owners = [own.equation for own in found.shares]
        columns = np.hstack([regressors, innovations])
        places = np.r_[: regressors.shape[1], regressors.shape[1] + np.array(owners, dtype=int)]
        equation = np.r_[self.moments.equation, owners].astype(int)
        sizes = np.r_[np.ones(regressors.shape[1]), [own.value for own in found.shares]]
        variance = (columns.T @ columns)[np.ix_(places, places)] * np.outer(sizes, sizes)
        variance *= found.precision[np.ix_(equation, equation)]
        shared = slice(regressors.shape[1], None)
        variance[shared, shared] += self.centring.mutual_traces(found.theta, found.shares)
        loadings = self._loadings(found)
        return np.asarray(loadings @ variance @ loadings.T)

    def influence(self, found: Evaluation, bread: Array) -> Influence:
        """For `bread` times the score of x."""
        regressors, innovations = self._columns(found.point)
        system, count = self.moments.system, regressors.shape[1]
        v = innovations @ found.precision
        columns = np.empty((system.panel.rows, count + len(found.shares)), order="F")
        columns[:, :count] = regressors
        source = np.r_[self.moments.equation, [s.equation for s in found.shares]].astype(int)
        quadratic = []
        pairs = zip(found.shares, self.centring.spillovers(found.theta), strict=True)
        for column, (share, spillover) in enumerate(pairs, count):
            pair = v[:, share.equation], innovations[:, share.equation]
            columns[:, column] = self._by_row(share) * pair[1]
            quadratic.append(QuadraticScore(column, *pair, spillover))
        structure = self.likelihood.structure
        return Influence(
            bread @ self._loadings(found),
            columns * v[:, source],
            quadratic if structure.lag or structure.error else (),
            by_unit=system.panel.unit_effects and (system.is_autoregressive or self.centring.het),
            products=Products(columns, v, source),
        )
