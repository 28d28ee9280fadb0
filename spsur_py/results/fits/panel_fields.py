"""The fields that `effects` and `dynamic` give a SUR fit."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.results.fits.fit import Fit


class PanelFields(Fit):
    """Each is None in a model without the thing that it describes."""

    def _panel_keys(self) -> list[str]:
        if self._model.effects is None:
            return []
        keys = ["effects", "unit_effects", "unit_effects.se", "time_effects", "time_effects.se"]
        return (
            keys + ["time_lag", "space_time_lag", "stable", "largest_root"] * self._model.is_dynamic
        )

    @property
    def effects(self) -> str | None:
        """'unit', 'time', 'twoways' or 'pooled'."""
        return self._model.effects

    def _effects_table(self, of_units: bool, errors: bool) -> pd.DataFrame | None:
        from spsur_py.inference.fixed_effects import FixedEffects

        model, sample, estimates = self._model, self._model.sample, self._estimates
        if model.effects not in ("unit" if of_units else "time", "twoways"):
            return None
        effects, covariance = FixedEffects(model, estimates), estimates.covariance
        values: Array
        if not errors:
            values = effects.at(estimates.values)[0 if of_units else 1]
        elif covariance is None:
            return None
        else:
            values = effects.std_errors(covariance, of_units)
        return pd.DataFrame(values, sample.units if of_units else sample.periods, self._responses)

    @property
    def unit_effects(self) -> pd.DataFrame | None:
        """Each unit's own intercept, one column an equation."""
        return self._effects_table(of_units=True, errors=False)

    @property
    def unit_effects_se(self) -> pd.DataFrame | None:
        """The standard errors of `unit_effects`."""
        return self._effects_table(of_units=True, errors=True)

    @property
    def time_effects(self) -> pd.DataFrame | None:
        """Each period's intercept, one column an equation. Beside unit effects they sum to zero."""
        return self._effects_table(of_units=False, errors=False)

    @property
    def time_effects_se(self) -> pd.DataFrame | None:
        """The standard errors of `time_effects`."""
        return self._effects_table(of_units=False, errors=True)

    @property
    def time_lag(self) -> pd.Series | None:
        """tau, the parameters on each response's last value."""
        return self._of_kind("time lag")

    @property
    def space_time_lag(self) -> pd.Series | None:
        """eta, the parameters on the neighbours' last value."""
        return self._of_kind("space-time lag")

    @cached_property
    def _largest_root(self) -> float:
        from spsur_py.estimators.reduced_form import multiplier_of
        from spsur_py.inference.impacts import Stability

        values = self._estimates.values
        multiplier = multiplier_of(self._model, self._estimates, False)
        return float(Stability(multiplier, values).largest_root(values[np.newaxis])[0])

    @property
    def largest_root(self) -> float | None:
        """The factor by which a shock finally shrinks, or grows, in each period."""
        return self._largest_root if self._model.is_dynamic else None

    @property
    def stable(self) -> bool | None:
        """Whether `largest_root` is below one, so that there is a long run."""
        return self._largest_root < 1 if self._model.is_dynamic else None
