"""Lagrange multiplier tests for spatial effects and for a diagonal Σ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spsur_py.design.system import System
from spsur_py.estimators.moments import Moments
from spsur_py.estimators.sur.information import information_at
from spsur_py.estimators.sur.likelihood import Likelihood, Point, Structure
from spsur_py.estimators.sur.ml import Search, maximise_likelihood


@dataclass(frozen=True)
class SpatialTests:
    """The five statistics of Mur, López and Herrera (2010): equations 10, 15, 16, 18 and 5."""

    lag: float
    error: float
    robust_lag: float
    robust_error: float
    joint: float
    strongest_correlation: float  # between two equations' residuals


def spatial_tests(system: System, exact: bool = False) -> SpatialTests:
    """From OLS's Σ and one GLS step, as in R, or at the `exact` maximum under the null."""
    moments = Moments(system, lag=True, error=True)
    likelihood = Likelihood(moments, Structure())
    zero = np.zeros(2 * system.size)
    if exact:
        sigma = maximise_likelihood(likelihood, Search(exact=True)).sigma
    else:
        ols = Point(moments, zero, np.diag(moments.scale**2))
        sigma = ols.covariance(centred=True) * np.outer(moments.scale, moments.scale)
    information = information_at(likelihood, zero, sigma)
    at_null = information.deltas
    assert at_null is not None
    both = np.eye(2 * system.size)
    lags, errors = np.hsplit(both, 2)
    neither = both[:, :0]
    return SpatialTests(
        lag=at_null.test(lags, neither),
        error=at_null.test(errors, neither),
        robust_lag=at_null.test(lags, errors, robust=True),
        robust_error=at_null.test(errors, lags, robust=True),
        joint=at_null.test(both, neither),
        strongest_correlation=float(np.abs(np.triu(information.residual_correlation, 1)).max()),
    )
