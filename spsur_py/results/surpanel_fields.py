"""The fields of a fitted SUR panel."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.design.model import Model
from spsur_py.estimators.surpanel_process import ErrorProcess, Specification
from spsur_py.inference.surpanel_estimates import PanelEstimates, unit_effects
from spsur_py.results.base import Result
from spsur_py.results.call import Call

_FIELDS = [
    *("call", "effects", "errors", "method", "G", "N", "Tm", "coefficients", "rest.se"),
    *("spatial_error", "deltas", "deltas.se", "Sigma_mu", "Sigma_v", "unit_effects", "residuals"),
    *("LL", "parameters", "converged", "notes"),
]


class SurPanelFields(Result):
    """Each access builds a new object, so a fit cannot be changed by accident."""

    def __init__(
        self,
        call: Call,
        model: Model,
        process: ErrorProcess,
        options: Specification,
        estimates: PanelEstimates,
        problems: Sequence[str],
    ) -> None:
        self._call, self._model, self._process = call, model, process
        self._options, self._estimates, self._problems = options, estimates, tuple(problems)

    def keys(self) -> list[str]:
        """The fields' names."""
        return list(_FIELDS)

    @property
    def _responses(self) -> list[str]:
        return [equation.response for equation in self._model.system.equations]

    @property
    def _delta_labels(self) -> list[str]:
        return [f"lambda_{g + 1}" for g in range(self.G) if self.errors]

    @property
    def _deltas(self) -> tuple[Array, Array]:
        """The spatial parameters and their covariance; empty if the model has none."""
        count = len(self._delta_labels)
        return self._estimates.error[:count], self._estimates.error_covariance[:count, :count]

    @cached_property
    def _unit_effects(self) -> Array:
        return unit_effects(self._model.system, self._process, self._options, self._estimates)

    def _square(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(matrix, self._responses, self._responses, copy=True)

    @property
    def call(self) -> Call:
        """The call, with its arguments."""
        return self._call

    @property
    def effects(self) -> str:
        """'random', 'fixed', 'pooled' or 'averaged'."""
        return self._options.effects

    @property
    def errors(self) -> str | None:
        """'sar', 'sma' or None."""
        return self._options.process

    @property
    def method(self) -> str:
        """'ml' or 'gm'."""
        return self._options.method

    @property
    def G(self) -> int:
        """How many equations."""
        return self._model.system.size

    @property
    def N(self) -> int:
        """How many units."""
        return self._model.system.units

    @property
    def Tm(self) -> int:
        """How many periods."""
        return self._model.system.periods

    @property
    def coefficients(self) -> pd.Series:
        """β. Under fixed effects it has no intercepts."""
        return pd.Series(self._estimates.beta, self._model.labels, copy=True)

    @property
    def rest_se(self) -> pd.Series:
        """The standard errors of β."""
        return pd.Series(np.sqrt(np.diag(self._estimates.beta_covariance)), self._model.labels)

    @property
    def spatial_error(self) -> pd.Series | None:
        """Each equation's SAR or SMA parameter."""
        return pd.Series(self._deltas[0], self._delta_labels, copy=True) if self.errors else None

    deltas = spatial_error

    @property
    def deltas_se(self) -> pd.Series | None:
        """The standard errors of `spatial_error`; NaN where the notes say that there is none."""
        errors = np.sqrt(np.diag(self._deltas[1]))
        return pd.Series(errors, self._delta_labels) if self.errors else None

    @property
    def Sigma_v(self) -> pd.DataFrame:
        """The covariance of the remainders across equations; without effects, of the errors."""
        return self._square(self._estimates.covariances[0])

    @property
    def Sigma_mu(self) -> pd.DataFrame | None:
        """The covariance of the random effects across equations."""
        if self.effects != "random":
            return None
        remainder, between = self._estimates.covariances
        return self._square((between - remainder) / self.Tm)

    @property
    def unit_effects(self) -> pd.DataFrame | None:
        """What each unit adds to Xβ: its own intercept if fixed, or the BLUP of Hμ if random."""
        if self.effects not in ("random", "fixed"):
            return None
        units = self._model.sample.units
        return pd.DataFrame(self._unit_effects, units, self._responses, copy=True)

    @property
    def LL(self) -> float | None:
        """The log-likelihood of an ML fit."""
        return self._estimates.loglik

    @property
    def parameters(self) -> int:
        """The free coefficients, spatial parameters and covariances, without fixed effects."""
        each = self.G if self._options.diagonal else self.G * (self.G + 1) // 2
        covariances = each * len(self._estimates.covariances)
        return self._model.system.free_coefficients + len(self._delta_labels) + covariances

    @property
    def converged(self) -> bool:
        """Whether the search reached a peak."""
        return self._estimates.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings, and what else to know when reading the standard errors."""
        notes, options = list(self._problems), self._options
        if options.effects == "fixed" and not options.lee_yu:
            notes.append(
                "As in the paper and in splm, the standard errors ignore the period lost to the "
                f"unit means, which makes them about {1 - (1 - 1 / self.Tm) ** 0.5:.1%} too small. "
                "LeeYu=True corrects that."
            )
        if options.effects == "fixed" and options.moments != "initial":
            notes.append("As in splm, fixed effects always take the initial moments.")
        if options.effects in ("pooled", "averaged") and self.Tm > 1:
            notes.append(
                "The standard errors take the periods as independent. If there are unit effects, "
                "they are too small."
            )
        if options.moments == "averaged":
            notes.append("With moments='averaged' the spatial error has no standard error.")
        return tuple(notes)
