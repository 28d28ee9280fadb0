"""The LM tests for spatial effects under heteroskedasticity (after Baltagi and Yang 2013)."""

from __future__ import annotations

import numpy as np

from spsur_py._types import Array, Indices
from spsur_py.design.system import System
from spsur_py.estimators.moments import Moments
from spsur_py.estimators.options import Covariance
from spsur_py.estimators.sur.adjusted import AdjustedScores
from spsur_py.estimators.sur.information import information_at
from spsur_py.estimators.sur.likelihood import Likelihood, Structure
from spsur_py.estimators.sur.ml import Search, maximise_likelihood
from spsur_py.inference.covariances import SANDWICHES
from spsur_py.inference.lm import SpatialTests
from spsur_py.linalg import correlation, solve_positive


def robust_spatial_tests(system: System) -> SpatialTests:
    """Each unit's score has mean zero whatever its variance. A sandwich gives their spread."""
    moments, size = Moments(system, lag=True, error=True), system.size
    plain = Likelihood(moments, Structure())
    null = maximise_likelihood(plain, Search(exact=True))
    theta = np.concatenate([null.beta, np.zeros(2 * size)])
    scores = AdjustedScores(Likelihood(moments, Structure(True, True)), theta, True, False)
    found = scores.at(scores.start)
    betas, deltas = np.split(np.arange(len(found.x)), [moments.free])
    net_of_betas = _net_of(found.jacobian, deltas, betas)
    influence = scores.influence(found, net_of_betas)
    meat = SANDWICHES["robust"](influence, system, Covariance()).matrix
    variance, score = influence.bread @ meat @ influence.bread.T, net_of_betas @ found.score
    # The observed slopes move with a spatial term that is present, and would leave much of its
    # score in the other's starred test. The expected ones do not.
    expected = information_at(plain, np.zeros(2 * size), null.sigma).deltas
    assert expected is not None

    def statistic(tested: Indices, held: Indices) -> float:
        try:
            rows = _net_of(expected.information, tested, held)
            own = rows @ variance @ rows.T
            if (np.diag(own) <= 1e-9 * np.diag(variance)[tested]).any():
                return float("nan")
            return float(rows @ score @ solve_positive(own, rows @ score))
        except np.linalg.LinAlgError:
            return float("nan")

    lags, errors = np.split(np.arange(2 * size), 2)
    none = lags[:0]
    return SpatialTests(
        statistic(lags, none),
        statistic(errors, none),
        statistic(lags, errors),
        statistic(errors, lags),
        statistic(np.r_[lags, errors], none),
        float(np.abs(np.triu(correlation(found.sigma), 1)).max()),
    )


def _net_of(jacobian: Array, tested: Indices, others: Indices) -> Array:
    """The combination of the scores that small errors in the `others` leave unmoved."""
    slopes = np.linalg.solve(jacobian[np.ix_(others, others)].T, jacobian[np.ix_(tested, others)].T)
    rows = np.eye(len(jacobian))[tested]
    rows[:, others] = -slopes.T
    return rows
