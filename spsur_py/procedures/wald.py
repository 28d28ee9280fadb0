"""Wald tests on a fit, with the distribution that its covariance calls for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spsur_py._types import Array
from spsur_py.errors import DataError, SpsurError, counted
from spsur_py.fitting.covariance import degrees_of_freedom
from spsur_py.inference.wald import wald_statistic
from spsur_py.procedures.comparison import Fitted
from spsur_py.results.hypothesis import HypothesisTest


def wald_test(
    method: str, null: str, fit: Fitted, slopes: Array, gaps: Array | None = None
) -> HypothesisTest:
    """That `slopes` times the estimates is zero, or else `gaps`, a function with these slopes."""
    used, covariance = slopes.any(axis=0), fit.estimates.full_covariance
    if covariance is None or np.isnan(np.diag(covariance)[used]).any():
        raise SpsurError(
            "A Wald test needs these parameters' standard errors, and this fit has none."
        )
    values, matrix = fit.estimates.values[used], slopes[:, used]
    target = np.zeros(len(matrix)) if gaps is None else matrix @ values - gaps
    statistic, count = wald_statistic(values, covariance[np.ix_(used, used)], matrix, target)
    test = HypothesisTest(method, statistic, count, null, notes=tuple(fit.notes))
    return in_small_samples(test, fit, slopes)


def in_small_samples(test: HypothesisTest, fit: Fitted, contrasts: Array) -> HypothesisTest:
    """Under a sandwich, a Wald statistic follows Hotelling's T² (Pustejovsky and Tipton 2018)."""
    found = degrees_of_freedom(fit.model, fit.options, fit.estimates, contrasts, joint=True)
    if found is None or not test.parameter:
        return test
    df, count = float(found[0]), test.parameter
    if np.isnan(df):
        raise DataError(
            "A single row, cluster or period settles what is tested here, so the residuals say "
            "nothing of its variance. Test other restrictions, or use vcov='classical'."
        )
    if count > 1 and df < count:
        raise DataError(
            f"The covariance {fit.estimates.covariance_name} has {df:.1f} degrees of freedom here, "
            f"too few to test {counted(count, 'restriction')} at once. Test fewer at a time."
        )
    left = df - count + 1
    statistic = test.statistic * left / (df * count)
    return replace(test, statistic=statistic, distribution="F", denominator_df=left)
