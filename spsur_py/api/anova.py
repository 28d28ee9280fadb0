"""anova: likelihoods, information criteria and LR tests for a sequence of fits."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.api.comparison import ROUNDING
from spsur_py.errors import DataError, SpsurError, flag, warn
from spsur_py.inference.distributions import chi2_p_value
from spsur_py.inference.nesting import is_nested
from spsur_py.results.fit import SpsurFit


def anova(object: Any, *others: Any, lrtest: bool = True) -> pd.DataFrame:
    """Compare maximum-likelihood fits of the same data, testing each against the one before.

    Parameters
    ----------
    object, *others : fits
        In any order; of two neighbours, the one with fewer parameters is the null hypothesis.
    lrtest : bool
        Include the LR tests. Two fits of which neither is a special case of the other get NaN
        and a warning: compare those by AIC or BIC.

    Returns
    -------
    DataFrame
        One row a fit, with logLik, df, AIC, BIC, LRtest and p.val. BIC takes all G·N·Tm
        observations as the sample size, where R takes G.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> f = "HR80 | DV80 ~ PS80 + UE80"
    >>> slm, sdm = (sp.spsurml(f, data, listw=W, type=kind) for kind in ("slm", "sdm"))
    >>> sp.anova(slm, sdm)["df"].to_dict()
    {'model 1: slm': 11, 'model 2: sdm': 15}
    """
    fits = [object, *others]
    for number, fit in enumerate(fits, 1):
        if not callable(getattr(fit, "logLik", None)):
            raise SpsurError(
                f"anova() compares fitted models, and argument {number} is {type(fit).__name__}."
            )
    logliks = [fit.logLik() for fit in fits]
    for number in range(1, len(fits)):
        _check_same_data(fits[0], fits[number], number + 1)
    values, df = np.array(logliks, dtype=float), np.array([each.df for each in logliks])
    table = pd.DataFrame(
        {
            "logLik": values,
            "df": df,
            "AIC": -2 * values + 2 * df,
            "BIC": -2 * values + np.log(logliks[0].nobs) * df,
        },
        index=[f"model {number}: {_kind(fit)}" for number, fit in enumerate(fits, 1)],
    )
    if flag("lrtest", lrtest) and others:
        tests = [_test(*pair, number) for number, pair in enumerate(pairwise(fits), 1)]
        table[["LRtest", "p.val"]] = [(np.nan, np.nan), *tests]
    return table


def _kind(fit: Any) -> str:
    return str(getattr(fit, "type", type(fit).__name__))


def _responses(fit: Any) -> Array | None:
    """Sorted, since the likelihood does not depend on the order of units or equations."""
    if isinstance(fit, SpsurFit):
        return np.sort(fit._system.y, axis=None)
    return None


def _check_same_data(first: Any, other: Any, number: int) -> None:
    counts, responses = (first.logLik().nobs, other.logLik().nobs), _responses(first)
    if counts[0] != counts[1]:
        raise DataError(
            f"Models 1 and {number} were fitted to different data: {counts[0]:,} and "
            f"{counts[1]:,} observations. Their likelihoods cannot be compared. If missing values "
            "are the cause, drop those units before fitting."
        )
    others = _responses(other)
    if responses is None or others is None:
        return
    if np.abs(responses - others).max() > 1e-10 * np.abs(responses).max():
        raise DataError(
            f"Models 1 and {number} were fitted to different data: their responses differ. Their "
            "likelihoods cannot be compared."
        )


def _is_special_case(small: Any, large: Any) -> bool:
    if isinstance(small, SpsurFit) and isinstance(large, SpsurFit):
        structures = small._estimates.structure, large._estimates.structure
        return is_nested(small._system, large._system, *structures)
    return False


def _test(first: Any, second: Any, number: int) -> tuple[float, float]:
    small, large = sorted([first, second], key=lambda fit: fit.logLik().df)
    df, pair = large.logLik().df - small.logLik().df, f"models {number} and {number + 1}"
    if not df or not _is_special_case(small, large):
        reason = (
            "neither could be shown to be a special case of the other"
            if df
            else "they have equally many parameters"
        )
        warn(
            f"There is no LR test for {pair}: {reason}. Compare their AIC or BIC; lrtest=False "
            "leaves the tests out."
        )
        return np.nan, np.nan
    gain = large.logLik() - small.logLik()
    if gain < -ROUNDING:
        warn(
            f"Of {pair}, the larger has the lower likelihood, so it is not at its maximum and the "
            "test has no p-value. Fit both with control={'mle': True}."
        )
        return 2 * gain, np.nan
    return max(2 * gain, 0.0), chi2_p_value(2 * gain, df)
