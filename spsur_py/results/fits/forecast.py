"""Predictions of a panel with fixed effects or time lags, in its own periods and beyond them.

In a period of the sample, the time lags are the observed ones. Beyond it they are the forecasts
themselves, and the time effect stays at its last value. New data's responses are never used.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.panel import Panel
from spsur_py.errors import SpsurError, choose, whole_number
from spsur_py.estimators.spillovers import Dynamics
from spsur_py.inference.distributions import critical_value
from spsur_py.inference.fixed_effects import FixedEffects, unit_shocks
from spsur_py.inference.reduced_form import ReducedForm
from spsur_py.linalg import covariance_root
from spsur_py.results.fits.new_periods import held_at_last, of_new_data, of_the_sample
from spsur_py.results.fits.prediction import check_solvable, prediction_type, solved_terms

if TYPE_CHECKING:
    from spsur_py.results.fits.fit import Fit

_STEP = 1e-4  # of a standard error


class Forecast:
    """See `Fit.predict`."""

    def __init__(
        self,
        fit: Fit,
        newdata: Any,
        listw: Any,
        zero_policy: Any,
        changes: Mapping[str, Any],
        steps: Any,
    ) -> None:
        is_new = bool(changes) or newdata is not None or listw is not None
        if steps is not None and is_new:
            raise SpsurError("Give steps or new data, not both: new data has its own periods.")
        if steps is not None:
            self._new = held_at_last(fit, whole_number("steps", steps))
        else:
            self._new = (
                of_new_data(fit, newdata, listw, zero_policy, changes)
                if is_new
                else of_the_sample(fit)
            )
        self._fit, self._panel, self._terms = fit, fit._model.panel, solved_terms(fit)
        self._effects = FixedEffects(fit._model, fit._estimates)
        new_panel = Panel(len(self._new.units), len(self._new.periods))
        self._system = replace(fit._system, weights=self._new.weights, panel=new_panel)

    def table(self, kind: Any, interval: Any, level: float) -> pd.DataFrame:
        """One column an equation, then the ends of any intervals."""
        fit, solved = self._fit, prediction_type(kind) == "reduced"
        if solved:
            check_solvable(fit, self._system)
        elif interval is not None or (fit._model.is_dynamic and self._ahead.any()):
            raise SpsurError("Forecasts and intervals need the feedback: leave type='reduced'.")
        values = self._expected(fit._estimates.values, solved)
        columns, names = [values], list(fit._responses)
        if interval is not None:
            with_shocks = choose("interval", interval, ("confidence", "prediction")) == "prediction"
            estimated, estimates = self._from_estimates(values), fit._estimates
            df: float | None = estimates.t_df
            squares = critical_value(level, df) ** 2 * self._from_errors(with_shocks)
            if estimates.each_df is not None:  # a forecast draws on all, so it takes the fewest
                df = np.fmin.reduce(estimates.each_df, initial=fit.nobs)
            margin = np.sqrt(squares + critical_value(level, df) ** 2 * estimated)
            columns.append(
                np.stack([values - margin, values + margin], axis=2).reshape(len(values), -1)
            )
            names += [f"{name}_{end}" for name in fit._responses for end in ("low", "high")]
        placed = np.full((len(self._new.labels), len(names)), np.nan)
        shown = self._new.rows >= 0
        placed[self._new.rows[shown]] = np.hstack(columns)[shown]
        return pd.DataFrame(placed, self._new.labels, names)

    @property
    def _ahead(self) -> Indices:
        """For each period, how far it lies beyond the sample."""
        return np.maximum(self._new.periods - self._fit.Tm + 1, 0)

    def _expected(self, values: Array, solved: bool = True) -> Array:
        fit, new, units = self._fit, self._new, self._system.panel.units
        of_units, of_periods = self._effects.at(values)
        mean = of_periods[np.minimum(new.periods, fit.Tm - 1), None] + np.zeros((units, 1))
        mean += of_units[new.units] if self._panel.unit_effects else 0
        given = np.array([own.role is None for own in fit._system.regressors], dtype=bool)
        coefficients = values[: len(given)].copy()
        coefficients[[term.place for term in self._terms if term.place < len(given)]] = 0
        for g, x in enumerate(new.regressors):
            mean[..., g] += (x @ coefficients[given & (fit._system.equation_of == g)]).reshape(
                -1, units
            )
        inside = self._ahead == 0
        current = ReducedForm(
            self._system, [own for own in self._terms if not own.time_order], values
        )
        if fit._model.is_dynamic:
            self._add_observed_past(mean, values)
        if not solved:
            return mean.reshape(-1, fit.G)
        for part, form in (
            (inside, current),
            (~inside, ReducedForm(self._system, self._terms, values)),
        ):
            if part.any():
                mean[part] = form(mean[part].reshape(-1, fit.G)).reshape(-1, units, fit.G)
        return mean.reshape(-1, fit.G)

    def _add_observed_past(self, mean: Array, values: Array) -> None:
        """For the sample's periods, and the first one after them."""
        system, new, known = self._fit._system, self._new, self._ahead <= 1

        def observed(column: Array, last: Array) -> Array:
            before: Array = np.r_[column, last].reshape(-1, system.panel.units)
            return before[new.periods[known]][:, new.units].T

        for g, equation in enumerate(system.equations):
            columns = dict(zip((r.role for r in equation.regressors), equation.x.T, strict=True))
            dynamics, last = self._dynamics(values, g), equation.y[-system.panel.units :]
            if "time lag" in columns:
                past = observed(columns["time lag"], last)
                moved = dynamics.time_lag * past + dynamics.space_time_lag * dynamics.lagged(past)
                mean[known, :, g] += moved.T
            elif "space-time lag" in columns:
                assert system.weights is not None
                past = observed(columns["space-time lag"], system.weights._lag(last))
                mean[known, :, g] += dynamics.space_time_lag * past.T

    def _dynamics(self, values: Array, g: int) -> Dynamics:
        estimates = replace(self._fit._estimates, values=values)
        kinds = (
            estimates.lag,
            estimates.by_equation("time lag"),
            estimates.by_equation("space-time lag"),
        )
        return Dynamics(
            self._system.weights, self._system.panel.units, *(float(own[g]) for own in kinds)
        )

    def _from_estimates(self, expected: Array) -> Array:
        """By the delta method. The effects move with the estimates that they were taken from."""
        fit = self._fit
        values = fit._estimates.values
        covariance = fit._covariance(np.arange(len(values)), joint=True).to_numpy()
        variance = np.zeros_like(expected)
        for direction in covariance_root(covariance):
            variance += np.square((self._expected(values + _STEP * direction) - expected) / _STEP)
        return variance

    def _from_errors(self, with_shocks: bool) -> Array:
        """From the errors that are in the estimated effects, and from those still to come."""
        fit, units, ahead = self._fit, self._system.panel.units, self._ahead
        if any(term.source != term.equation for term in self._terms):
            raise SpsurError("A simultaneous system's predictions have no intervals.")
        estimates, steps = (
            fit._estimates,
            np.maximum(ahead, 1) if fit._model.is_dynamic else 0 * ahead + 1,
        )
        variance = np.zeros((len(ahead), units, fit.G))
        for g in range(fit.G):
            dynamics = self._dynamics(estimates.values, g)
            spread = Dynamics(fit._system.error_weights, fit.N, float(estimates.error[g]))
            shocks = (
                spread.respond(unit_shocks(fit.N))[self._new.units] * estimates.sigma[g, g] ** 0.5
            )
            # How each unit answers the errors of one period, and a shock common to all units.
            single = np.column_stack([np.ones(units), shocks])
            lasting, found = np.zeros_like(single), []
            for _ in range(steps.max()):
                single = replace(dynamics, time_lag=0.0, space_time_lag=0.0).respond(single)
                lasting = lasting + single
                found.append(
                    [(single[:, 1:] ** 2).sum(1), (lasting[:, 1:] ** 2).sum(1), lasting[:, 0] ** 2]
                )
                single = dynamics.time_lag * single + dynamics.space_time_lag * dynamics.lagged(
                    single
                )
            new_errors, unit_effect, common = np.swapaxes(found, 0, 1)
            total = (
                with_shocks * new_errors.cumsum(axis=0)
                + self._panel.unit_effects * unit_effect / fit.Tm
            )
            variance[..., g] = total[steps - 1]
            if self._panel.time_effects:
                variance[..., g] += self._effects.period_noise(g) * common[steps - 1]
                variance[..., g] += self._wandering(g, common, steps)
        return variance.reshape(-1, fit.G)

    def _wandering(self, g: int, common: Array, steps: Indices) -> Array:
        """Future time effects are taken as a random walk, with the steps that the sample shows."""
        path = self._effects.at(self._fit._estimates.values)[1][:, g]
        step = np.mean(np.diff(path) ** 2) if len(path) > 1 else np.nan
        # Without time lags each of the steps so far has the same effect.
        total = common.cumsum(axis=0)[steps - 1] * (self._ahead / steps)[:, None]
        return np.where(self._ahead[:, None] > 0, step * total, 0.0)
