"""anova: likelihoods, information criteria and LR tests for a sequence of fits."""

from __future__ import annotations

from itertools import cycle, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from spsur_py.api.comparison import NO_LR_TEST, ROUNDING
from spsur_py.errors import DataError, SpsurError, flag, warn
from spsur_py.estimators.likelihood import Structure
from spsur_py.inference.distributions import chi2_p_value
from spsur_py.inference.nesting import is_common_factor, is_nested, same_weights
from spsur_py.results.fit import SpsurFit
from spsur_py.results.serial_fit import SpremlFit
from spsur_py.results.surpanel import SurPanelFit

_OURS = (SpsurFit, SpremlFit, SurPanelFit)


def anova(object: Any, *others: Any, lrtest: bool = True) -> pd.DataFrame:
    """Compare maximum-likelihood fits of the same data, testing each against the one before.

    Parameters
    ----------
    object, *others : fits
        From `spsurml`, `spsurtime`, `spreml` or `spsurpanel`, in any order. Of
        two neighbours, the one with fewer parameters is the null hypothesis.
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
    if isinstance(fit, SpremlFit):
        return fit.errors + " with lag" * (fit.spatial_lag is not None)
    if isinstance(fit, SurPanelFit):
        return f"{fit.effects} {fit.errors or ''}".strip()
    return str(getattr(fit, "type", type(fit).__name__))


def _check_same_data(first: Any, other: Any, number: int) -> None:
    def refuse(reason: str) -> DataError:
        return DataError(
            f"Models 1 and {number} were fitted to different data, so their likelihoods cannot be "
            f"compared: {reason}."
        )

    if len({isinstance(fit, SurPanelFit) and fit.effects == "fixed" for fit in (first, other)}) > 1:
        raise refuse("fixed effects take out each unit's mean. Use hausmantest()")
    counts = first.logLik().nobs, other.logLik().nobs
    if counts[0] != counts[1]:
        raise refuse(f"they have {counts[0]:,} and {counts[1]:,} observations")
    if isinstance(first, _OURS) and isinstance(other, _OURS):
        # Sorted, since a likelihood does not depend on the order of units or equations.
        own, others = (np.sort(fit._model.system.y, axis=None) for fit in (first, other))
        if own.shape != others.shape or np.abs(own - others).max() > 1e-10 * np.abs(own).max():
            raise refuse("their responses differ")


def _is_special_case(small: Any, large: Any) -> bool | None:
    """None for fits from different estimators."""
    if isinstance(small, SpsurFit) and isinstance(large, SpsurFit):
        few, many = small._estimates.structure, large._estimates.structure
        systems = small._system, large._system
        return is_nested(*systems, few, many) or is_common_factor(*systems, few, many)
    if isinstance(small, SpremlFit) and isinstance(large, SpremlFit):
        own, other = small._estimates.components, large._estimates.components
        filters_effects = {fit.errors.startswith("sem2") for fit in (small, large)}
        if (own.mask > other.mask).any() or (
            own.effects and own.error and len(filters_effects) > 1
        ):
            return False
        few, many = Structure(own.lag, own.error), Structure(other.lag, other.error)
    elif isinstance(small, SurPanelFit) and isinstance(large, SurPanelFit):
        if small.effects not in ("pooled", large.effects) or not _has_process(large, small):
            return False
        few, many = (Structure(diagonal=fit._options.diagonal) for fit in (small, large))
    else:
        return None
    return is_nested(small._model.system, large._model.system, few, many)


def _has_process(large: SurPanelFit, small: SurPanelFit) -> bool:
    if small.errors is None or small.errors != large.errors:
        return small.errors is None
    # One matrix, or one an equation.
    each = (islice(cycle(fit._model.sample.weights), small.G) for fit in (small, large))
    return all(map(same_weights, *each))


def _test(first: Any, second: Any, number: int) -> tuple[float, float]:
    if any(isinstance(fit, SpsurFit) and fit._estimates.unbounded for fit in (first, second)):
        warn(NO_LR_TEST)
        return np.nan, np.nan
    small, large = sorted([first, second], key=lambda fit: fit.logLik().df)
    df, pair = large.logLik().df - small.logLik().df, f"models {number} and {number + 1}"
    nested = _is_special_case(small, large) if df else False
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
    gain = large.logLik() - small.logLik()
    if gain < -ROUNDING:
        warn(
            f"Of {pair}, the larger has the lower likelihood, so it is not at its maximum and the "
            "test has no p-value. For spsurml(), use control={'mle': True}."
        )
        return 2 * gain, np.nan
    return max(2 * gain, 0.0), chi2_p_value(2 * gain, df)
