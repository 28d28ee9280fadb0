"""Average direct, indirect and total impacts (LeSage and Pace 2009, section 2.7).

A regressor with coefficients β and θ moves y by S = (I − aW)⁻¹(βI + θW). With P = W(I − aW)⁻¹
that is βI + (aβ + θ)P, so every average needs only tr(P) and 1′P1, both as functions of a.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spsur_py._types import Array, Indices
from spsur_py.errors import SpsurError
from spsur_py.linalg import covariance_root
from spsur_py.resources import check_dense_fits
from spsur_py.weights.algebra.series import power_traces
from spsur_py.weights.matrix import Weights

MOST_REDRAWS = 1_000  # on average, for each draw that is kept


@dataclass(frozen=True)
class Places:
    """Where one equation's parameters lie in the vector of estimates. −1 stands for a zero."""

    betas: Indices
    thetas: Indices
    lag: int

    @property
    def all(self) -> Indices:
        return np.concatenate([self.betas, self.thetas, [self.lag]])


@dataclass(frozen=True)
class AverageImpacts:
    """One equation's impacts. The first axis is direct, indirect, total; the last the regressor."""

    point: Array
    exact_errors: Array | None = None  # without a spatial lag, impacts are linear in β and θ
    draws: Array | None = None
    redrawn: int = 0
    by_order: Array | None = None

    @classmethod
    def of_rows(cls, values: Array, redrawn: int = 0) -> AverageImpacts:
        """From 3 × rows × regressors. The first row is at the estimates, and the rest are draws."""
        return cls(values[:, 0], None, values[:, 1:] if values.shape[1] > 1 else None, redrawn)


def average_impacts(weights: Weights, parameters: Array) -> Array:
    """Impacts for each row of `parameters`, which holds the βs, their θs and the spatial lag."""
    beta, theta = np.split(parameters[:, :-1], 2, axis=1)
    lag = parameters[:, -1]
    distinct = lag if lag.any() else lag[:1]
    own = -weights._operator.logdet(distinct, tolerance=1.0)[1] / weights.n
    everyone = weights._operator.mean_row_sum(distinct)
    passed_on = lag[:, None] * beta + theta
    direct, indirect = beta + passed_on * own[:, None], passed_on * (everyone - own)[:, None]
    return np.stack([direct, indirect, direct + indirect])


def impacts_by_order(parameters: Array, traces: Array, sums: Array) -> Array:
    """The terms aᵠWᵠ(βI + θW) of S, from the means of Wᵠ's diagonal and row sums, q = 0, 1, …"""
    beta, theta = np.split(parameters[:-1], 2)
    decay = parameters[-1] ** np.arange(len(traces) - 1)[:, None]
    direct, total = (decay * (m[:-1, None] * beta + m[1:, None] * theta) for m in (traces, sums))
    return np.stack([direct, total - direct, total])


def equation_impacts(
    weights: Weights,
    estimates: Array,
    covariance: Array | None,
    equations: Sequence[Places],
    draws: int,
    generator: np.random.Generator,
    orders: int = 0,
    empirical: bool = False,
    given: Array | None = None,
) -> list[AverageImpacts | None]:
    """The impacts of every equation, or None where its spatial lag is not stable.

    Stable draws that are `given`, one a row, take the place of normal ones.
    """
    # One more parameter, a constant zero, is what the place −1 finds.
    values = np.append(estimates, 0.0)
    spread = None if covariance is None else np.pad(covariance, (0, 1))
    used = np.unique(np.concatenate([places.all for places in equations]))
    sample = None
    if given is not None:
        sample = np.pad(given, ((0, 0), (0, 1)))[:, used]
    elif draws and spread is not None:
        check_dense_fits(draws, 8 * len(used), "The draws", "Ask for fewer.")
        shocks = standard_normal(draws, len(used), generator, empirical)
        sample = values[used] + shocks @ covariance_root(spread[np.ix_(used, used)])
    powers = _power_means(weights, orders) if orders else None

    def effects(places: Places) -> AverageImpacts | None:
        own = values[places.all]
        if not weights._operator.is_stable(own[-1:]).all():
            return None
        errors, simulated, redrawn = None, None, 0
        if spread is not None:
            block = spread[np.ix_(places.all, places.all)]
            if places.lag < 0 and given is None:
                errors = _linear_errors(weights, block)
            if sample is not None:
                rows = sample[:, np.searchsorted(used, places.all)]
                redrawn = _redraw_unstable(weights, rows, own[-1], block[-1], generator)
                simulated = average_impacts(weights, rows)
        by_order = None if powers is None else impacts_by_order(own, *powers)
        point = average_impacts(weights, own[None])[:, 0]
        return AverageImpacts(point, errors, simulated, redrawn, by_order)

    return [effects(places) for places in equations]


def standard_normal(rows: int, size: int, generator: np.random.Generator, exact: bool) -> Array:
    shocks = generator.standard_normal((rows, size))
    if not exact:
        return shocks
    if rows <= size:
        raise SpsurError(f"empirical=True needs more than {size} draws for this model.")
    basis, triangle = np.linalg.qr(shocks - shocks.mean(axis=0))
    whitened: Array = basis * np.sign(np.diag(triangle)) * np.sqrt(rows - 1)
    return whitened


def _linear_errors(weights: Weights, covariance: Array) -> Array:
    gradients = average_impacts(weights, np.eye(len(covariance))[:-1])
    variances = ((covariance[:-1, :-1] @ gradients) * gradients).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(variances, 0)))


def _redraw_unstable(
    weights: Weights, rows: Array, centre: float, with_lag: Array, generator: np.random.Generator
) -> int:
    """Replace draws whose spatial lag is unstable, in place, and count the rejections.

    What the lag does not explain of β and θ is independent of it. So only the lag is drawn again,
    and the others move along their regression on it.
    """
    lags, rejected = rows[:, -1].copy(), 0
    bad = np.flatnonzero(np.logical_not(weights._operator.is_stable(lags)))
    while len(bad):
        rejected += len(bad)
        if rejected > MOST_REDRAWS * len(rows):
            raise SpsurError(
                f"A spatial lag of {centre:.3g} has the standard error {with_lag[-1] ** 0.5:.3g}, "
                "so almost no draw is stable. Ask for the impacts without draws."
            )
        lags[bad] = generator.normal(centre, np.sqrt(with_lag[-1]), len(bad))
        bad = bad[np.logical_not(weights._operator.is_stable(lags[bad]))]
    if rejected:
        rows += np.outer(lags - rows[:, -1], with_lag / with_lag[-1])
        rows[:, -1] = lags
    return rejected


def _power_means(weights: Weights, most: int) -> tuple[Array, Array]:
    """tr(Wᵠ)/N and 1′Wᵠ1/N for q = 0, …, most."""
    reached, sums = np.ones(weights.n), [1.0]
    for _ in range(most):
        reached = weights._lag(reached)
        sums.append(float(reached.mean()))
    return np.append(1, power_traces(weights._matrix, most) / weights.n), np.array(sums)
