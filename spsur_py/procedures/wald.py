"""Wald tests on a fit, with the distribution that its covariance calls for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spsur_py._types import Array
from spsur_py.errors import DataError, SpsurError
from spsur_py.fitting.covariance import degrees_of_freedom
from spsur_py.inference.wald import wald_statistic
from spsur_py.procedures.comparison import Fitted
from spsur_py.results.hypothesis import HypothesisTest


def wald_test(method: str, null: str, fit: Fitted, contrasts: Array) -> HypothesisTest:
    """That each row of `contrasts` times the estimates is zero."""
    used, covariance = contrasts.any(axis=0), fit.estimates.covariance
    if covariance is None or np.isnan(np.diag(covariance)[used]).any():
        raise SpsurError(
            "A Wald test needs these parameters' standard errors, and this fit has none."
        )
    values, matrix, df = fit.estimates.values[used], contrasts[:, used], sandwich_df(fit, contrasts)
    statistic, count = wald_statistic(
        values, covariance[np.ix_(used, used)], matrix, 0 * matrix[:, 0]
    )
    return hotelling(HypothesisTest(method, statistic, count, null, notes=tuple(fit.notes)), df)


def sandwich_df(fit: Fitted, contrasts: Array) -> float | None:
    """The degrees of freedom of these contrasts' covariance. None unless that is a sandwich."""
    found = degrees_of_freedom(fit.model, fit.options, fit.estimates, contrasts, joint=True)
    if found is None:
        return None
    check_testable(fit, float(found[0]), len(contrasts))
    return float(found[0])


def check_testable(fit: Fitted, df: float, count: int) -> None:
    """Refuse more restrictions than a sandwich has degrees of freedom for."""
    if np.isnan(df):
        raise DataError(
            "A single row, cluster or period settles what is tested here, so the residuals say "
            "nothing of its variance. Test other restrictions, or use vcov='classical'."
        )
    if count > 1 and df < count:
        raise DataError(
            f"The covariance {fit.estimates.covariance_name} has {df:.2f} degrees of freedom here, "
            f"too few to test {count} restrictions at once. Test fewer at a time."
        )


def hotelling(test: HypothesisTest, df: float | None) -> HypothesisTest:
    """Under a sandwich, a Wald statistic follows Hotelling's T² (Pustejovsky and Tipton 2018)."""
    if df is None or not test.parameter:
        return test
    left = df - test.parameter + 1
    statistic = test.statistic * left / (df * test.parameter)
    return replace(test, statistic=statistic, distribution="F", denominator_df=left)
