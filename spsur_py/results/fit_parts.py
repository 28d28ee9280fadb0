"""What the SUR and the panel fits share: their tables, vectors and information criteria."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.model import Model
from spsur_py.design.system import System
from spsur_py.errors import SpsurError, suggestion
from spsur_py.inference.distributions import critical_value, two_sided_p_value


class Residuals(pd.Series):  # type: ignore[misc]
    """R has both `fit$residuals` and `residuals(fit)`, so this vector can also be called."""

    _metadata = ["_name", "_table"]  # noqa: RUF012
    _table: Callable[[str], pd.DataFrame]

    def __call__(self, type: Any = "filtered") -> Any:
        if isinstance(type, pd.DataFrame | pd.Series):
            return pd.Series(self)  # pandas calls whatever is callable, as in frame.assign()
        return self._table(type)


class LogLikelihood(float):
    """A number that carries its degrees of freedom `df` and sample size `nobs`, as R's does."""

    df: int
    nobs: int


class InformationCriteria:
    """For a fit with `logLik()`."""

    def AIC(self: Any, k: float = 2) -> float:
        """−2·logLik + k·parameters."""
        loglik = self.logLik()
        return float(k * loglik.df - 2 * loglik)

    def BIC(self: Any) -> float:
        """`AIC` with k = ln(G·N·Tm), the number of observations. R spsur takes ln(G)."""
        return float(self.AIC(math.log(self.logLik().nobs)))


def regressor_kinds(system: System) -> list[str]:
    """The `kind` of each coefficient in a tidy table."""
    return [
        "intercept"
        if own.is_intercept
        else "regressor"
        if own.lag_of is None
        else "lagged regressor"
        for own in system.regressors
    ]


def tidy_frame(
    system: System,
    equation: Indices,
    terms: Sequence[str],
    kinds: Sequence[str],
    estimate: Array,
    error: Array,
    level: float,
    df: int | None = None,
) -> pd.DataFrame:
    """One row a parameter, equation by equation. Without `df`, inference is normal."""
    ratio = estimate / np.where(error > 0, error, np.nan)
    margin = critical_value(level, df) * error
    columns = {
        "equation": equation + 1,
        "response": np.array([own.response for own in system.equations], dtype=object)[equation],
        "term": np.array(terms, dtype=object),
        "kind": np.array(kinds, dtype=object),
        "estimate": estimate,
        "std_error": error,
        "statistic": ratio,
        "p_value": two_sided_p_value(ratio, df),
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }
    order = np.argsort(equation, kind="stable")
    return pd.DataFrame({name: column[order] for name, column in columns.items()})


def by_unit(model: Model, columns: Array, prefix: str) -> pd.DataFrame:
    """One column an equation; one row a unit, or a unit and period.

    With na_action='exclude', dropped units stay as NaN.
    """
    system, sample = model.system, model.sample
    units, blocks = sample.units, columns.reshape(system.periods, system.units, system.size)
    if model.recipe.na_action == "exclude":
        units, present = sample.all_units, blocks
        blocks = np.full((system.periods, len(units), system.size), np.nan)
        blocks[:, sample.kept] = present
    rows = units
    if system.periods > 1:
        repeated = units[np.tile(np.arange(len(units)), system.periods)]
        rows = pd.MultiIndex.from_arrays([repeated, sample.periods.repeat(len(units))])
    names = [f"{prefix}_eq{g + 1}" for g in range(system.size)]
    return pd.DataFrame(blocks.reshape(-1, system.size), index=rows, columns=names)


def interval_frame(estimates: pd.Series, margin: Array, level: float, parm: Any) -> pd.DataFrame:
    """R's confint() table, for all rows or those that `parm` names."""
    return limits_frame(estimates - margin, estimates + margin, level, parm)


def limits_frame(low: pd.Series, high: pd.Series, level: float, parm: Any) -> pd.DataFrame:
    """`interval_frame` for intervals that need not be symmetric."""
    tail = 100 * (1 - level) / 2
    table = pd.DataFrame({f"{tail:.4g} %": low, f"{100 - tail:.4g} %": high})
    if parm is None:
        return table
    if isinstance(parm, float):
        raise SpsurError(f"The first option, parm, names parameters. Write level={parm}.")
    names, known = list(parm) if np.ndim(parm) else [parm], table.index.unique(0)
    for name in names:
        if name not in known:
            raise SpsurError(f"There is no parameter {name!r}.{suggestion(name, known)}")
    return table.loc[names]
