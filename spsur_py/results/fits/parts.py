"""The vectors and small tables that a fit gives out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.design.model import Model
from spsur_py.errors import SpsurError, listing, suggestion
from spsur_py.storage import Stored, reduced

SOURCE = "spsur_py"  # the entry of `attrs` by which `moran_test` knows residuals


class _Source(str):
    """A label that follows residuals through pandas with their fit, and is saved without it."""

    fit: Any

    def __deepcopy__(self, memo: Any) -> _Source:
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        return str, (str(self),)


def _marked(table: Any, fit: Any) -> Any:
    table.attrs[SOURCE] = _Source("residuals")
    table.attrs[SOURCE].fit = fit
    return table


class Residuals(pd.Series):  # type: ignore[misc]
    """R has both `fit$residuals` and `residuals(fit)`, so this vector can also be called."""

    _metadata = ["_name", "_table"]  # noqa: RUF012
    _table: Callable[[str | None], pd.DataFrame]

    @classmethod
    def _of(cls, values: Any, table: Callable[[str | None], pd.DataFrame]) -> Residuals:
        vector = cls(values)
        vector._table = table
        _marked(vector, vector._fit)
        return vector

    @property
    def _fit(self) -> Any:
        return self._table.__self__  # type: ignore[attr-defined]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return reduced(self)

    def __call__(self, type: Any = None) -> Any:
        if isinstance(type, pd.DataFrame | pd.Series):
            return pd.Series(self)  # pandas calls whatever is callable, as in frame.assign()
        return _marked(self._table(type), self._fit)


class LogLikelihood(Stored, float):
    """A number that carries its degrees of freedom `df` and sample size `nobs`, as R's does."""

    df: int
    nobs: int

    def __call__(self) -> LogLikelihood:
        """splm has both `fit$logLik` and `logLik(fit)`."""
        return self

    @classmethod
    def _of(cls, value: float, df: int, nobs: int) -> LogLikelihood:
        built = cls(value)
        built.df, built.nobs = df, nobs
        return built


def by_unit(model: Model, columns: Array, prefix: str) -> pd.DataFrame:
    """One column an equation; one row a unit, or a unit and period.

    With na_action='exclude', dropped units stay as NaN.
    """
    system, sample = model.system, model.sample
    units, blocks = sample.units, system.panel.grid(columns)
    if model.recipe.na_action == "exclude":
        units, present = sample.all_units, blocks
        blocks = np.full((system.panel.periods, len(units), system.size), np.nan)
        blocks[:, sample.kept] = present
    rows = units
    if system.panel.periods > 1:
        repeated = units[np.tile(np.arange(len(units)), system.panel.periods)]
        rows = pd.MultiIndex.from_arrays([repeated, sample.periods.repeat(len(units))])
    names = [f"{prefix}_eq{g + 1}" for g in range(system.size)]
    return pd.DataFrame(blocks.reshape(-1, system.size), index=rows, columns=names)


def limits_frame(low: pd.Series, high: pd.Series, level: float, parm: Any) -> pd.DataFrame:
    """R's confint() table, for all rows or those that `parm` names."""
    tail = 100 * (1 - level) / 2
    table = pd.DataFrame({f"{tail:.4g} %": low, f"{100 - tail:.4g} %": high})
    if parm is None:
        return table
    if isinstance(parm, float):
        raise SpsurError(f"The first option, parm, names parameters. Write level={parm}.")
    names, known = list(parm) if np.ndim(parm) else [parm], table.index.unique(0)
    for name in names:
        if name not in known:
            advice = suggestion(name, known) or f" They are {listing(known)}."
            raise SpsurError(f"There is no parameter {name!r}.{advice}")
    return table.loc[names]
