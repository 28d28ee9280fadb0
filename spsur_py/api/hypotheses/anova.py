"""anova: likelihoods, information criteria and LR tests for a sequence of fits."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from spsur_py.errors import DataError, SpsurError, flag, warn
from spsur_py.inference.chosen_covariance import need_classical
from spsur_py.inference.comparable import is_special_case, title, why_not_comparable
from spsur_py.inference.comparison import (
    ROUNDING,
    refuse_biased_maximum,
)
from spsur_py.inference.distributions import chi2_p_value
from spsur_py.inference.nesting import boundary_p_value
from spsur_py.results.fits.fit import Fit
from spsur_py.results.whole_table import WholeTable


def anova(object: Any, *others: Any, lrtest: bool = True) -> pd.DataFrame:
    """Compare maximum-likelihood fits of the same data, testing each against the one before.

    Parameters
    ----------
    object, *others : fits
        From `spsurml`, `spsurtime`, `spreml` or `spsurpanel`, in any order. Of
        two neighbours, the one with fewer parameters is the null hypothesis.
    lrtest : bool
        Include the LR tests. Two fits of which neither is a special case of the other get NaN
        and a warning: compare those by AIC or BIC. The p-value for random effects allows for
        their variance being zero under the null. Dynamic fits with unit effects have no LR test.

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
    obstacle = why_not_comparable(fits)
    if obstacle:
        raise DataError(obstacle)
    values, df = np.array(logliks, dtype=float), np.array([each.df for each in logliks])
    table = WholeTable(
        {
            "logLik": values,
            "df": df,
            "AIC": -2 * values + 2 * df,
            "BIC": -2 * values + np.log(logliks[0].nobs) * df,
        },
        index=[title(number, fit) for number, fit in enumerate(fits, 1)],
    )
    if flag("lrtest", lrtest) and others:
        for fit in fits:
            if isinstance(fit, Fit):
                need_classical(fit._estimates, "Pass lrtest=False, and use a Wald test")
        tests = [_test(*pair, number) for number, pair in enumerate(pairwise(fits), 1)]
        table[["LRtest", "p.val"]] = [(np.nan, np.nan), *tests]
    return table


def _test(first: Any, second: Any, number: int) -> tuple[float, float]:
    small, large = sorted([first, second], key=lambda fit: fit.logLik().df)
    df, pair = large.logLik().df - small.logLik().df, f"models {number} and {number + 1}"
    nested = is_special_case(small, large) if df else False
    if nested is None:
        warn(
            f"The LR test for {pair} holds only if the smaller is a special case of the larger. "
            "That cannot be checked for these kinds of fit."
        )
    elif not nested:
        reason = "neither is a special case of the other" if df else "they are of the same size"
        warn(
            f"There is no LR test for {pair}: {reason}. Compare their AIC or BIC; lrtest=False "
            "leaves the tests out."
        )
        return np.nan, np.nan
    if isinstance(large, Fit):
        refuse_biased_maximum(large._model)
    gain = large.logLik() - small.logLik()
    if gain < -ROUNDING:
        warn(
            f"Of {pair}, the larger has the lower likelihood, so it is not at its maximum and the "
            "test has no p-value. For spsurml(), use control={'mle': True}."
        )
        return 2 * gain, np.nan
    statistic = max(2 * gain, 0.0)
    if nested and small._options.panel.effects != large._options.panel.effects == "random":
        return statistic, boundary_p_value(
            statistic, df, large.G, large._options.structure.diagonal
        )
    return statistic, chi2_p_value(statistic, df)
