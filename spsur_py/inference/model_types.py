"""The eight model types on one data set, each fitted once, and the tests between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spsur_py.api.settings import Control, ml_options, structure_for
from spsur_py.design.model import Model, with_lags
from spsur_py.errors import DataError
from spsur_py.inference.comparison import Fitted, fitted, likelihood_ratio
from spsur_py.inference.covariances import Covariance
from spsur_py.inference.nesting import is_common_factor
from spsur_py.inference.wald_on_fits import wald_test
from spsur_py.rcompat.spelling import TYPES, Spelling
from spsur_py.results.hypothesis import HypothesisTest

_TERMS = {"lag": "spatial lag", "error": "spatial error", "durbin": "lagged regressors"}
# spsur 1.0.0.4 stops the SDM of its LR tests sooner than the other four models.
_PAPER_SDM_TOLERANCE = 0.1


def title(kind: str) -> str:
    """R's name for a type, such as SUR-SLM."""
    return f"SUR-{kind.upper()}"


class TypeFits:
    """`fits["slm"]` is that type's fit, made on first use."""

    covariance, het = Covariance(), False

    def __init__(
        self,
        model_with: Callable[[bool | str], Model],
        spelling: Spelling,
        control: Control,
        interval: tuple[float, float] | None,
        Durbin: Any = None,
    ) -> None:
        self._model_with, self._spelling = model_with, spelling
        self._control, self._interval = control, interval
        self._lagged = Durbin if isinstance(Durbin, str) else True
        self._fits: dict[str, Fitted] = {}
        self.plain = model_with(False)

    @cached_property
    def durbin(self) -> Model:
        """The model with lagged regressors."""
        return self._model_with(self._lagged)

    def model(self, kind: str) -> Model:
        return self.durbin if TYPES[kind].durbin else self.plain

    def __getitem__(self, kind: str) -> Fitted:
        if kind not in self._fits:
            self._fits[kind] = self._fit(kind, self.model(kind))
        return self._fits[kind]

    def _fit(self, kind: str, model: Model) -> Fitted:
        spelling, control = self._spelling, replace(self._control, trace=False)
        if kind == "sdm" and spelling.is_paper:
            control = replace(control, tol=control.tol or _PAPER_SDM_TOLERANCE)
        options = ml_options(
            spelling, kind, structure_for(kind), control, self._interval, cov=False
        )
        if self.is_robust:
            options = replace(
                options, standard_errors=True, covariance=self.covariance, het=self.het
            )
        return fitted(title(kind), model, options)

    @property
    def is_robust(self) -> bool:
        """Whether the fits have a sandwich, which only Wald's tests can follow."""
        return self.het or self.covariance.kind not in (None, "classical")

    @cached_property
    def durbin_obstacle(self) -> str | None:
        """Why the regressors cannot be lagged, if they cannot."""
        try:
            if len(self.durbin.listed) == len(self.plain.listed):
                return "There is no regressor to lag."
            self["slx"]
        except DataError as error:
            return f"The regressors cannot be lagged. {error}"
        return None

    def test(self, small: str, large: str) -> HypothesisTest:
        """The LR or Wald test of one type against another that has more terms."""
        absent = [
            words
            for term, words in _TERMS.items()
            if getattr(TYPES[large], term) and not getattr(TYPES[small], term)
        ]
        method, null = f"{title(small)} vs {title(large)}", "no " + " or ".join(absent)
        if TYPES[large].durbin and self.durbin_obstacle:
            return _untestable(method, null, self.durbin_obstacle)
        if not self.is_robust:
            return likelihood_ratio(method, null, self[small], self[large])
        kept = {parameter.label for parameter in self[small].estimates.parameters}
        added = [parameter.label not in kept for parameter in self[large].estimates.parameters]
        return wald_test(method, null, self[large], np.eye(len(added))[added])

    def common_factor(self) -> HypothesisTest:
        """SEM against SDM, of which it is the case θ = −lag·β."""
        method, null = f"COMFAC: {title('sem')} vs {title('sdm')}", "common factor"
        if self.durbin_obstacle:
            return _untestable(method, null, self.durbin_obstacle)
        small, large = self["sem"], self["sdm"]
        notes: tuple[str, ...] = ()
        if not _holds(large, small) and self._may_lag_intercepts():
            try:
                large = self._fit("sdm", _with_lagged_intercepts(self.durbin))
            except DataError as error:
                return _untestable(method, null, f"The intercept cannot be lagged. {error}")
            notes = (
                "The weights' row sums differ, so the SDM of the common-factor test also lags "
                "the intercept.",
            )
        if not _holds(large, small):
            reason = (
                "SEM is a case of SDM only with one weights matrix, all regressors lagged, and "
                "coefficients of its own in each equation."
            )
            return _untestable(method, null, reason)
        test = likelihood_ratio(method, null, small, large)
        return replace(test, notes=(*test.notes, *notes))

    def _may_lag_intercepts(self) -> bool:
        model = self.durbin
        sums = model.system.lag(np.ones(model.panel.units))
        return model.system.restrictions is None and bool(np.ptp(sums) > 1e-4 * np.abs(sums).max())


def _holds(large: Fitted, small: Fitted) -> bool:
    systems = small.model.system, large.model.system
    structures = small.options.structure, large.options.structure
    return is_common_factor(*systems, *structures)


def _with_lagged_intercepts(model: Model) -> Model:
    system = model.system
    assert system.weights is not None
    equations = tuple(
        with_lags(
            equation,
            [at for at, own in enumerate(equation.regressors) if own.is_intercept],
            system.weights,
            model.recipe.lag_prefix,
        )
        for equation in system.equations
    )
    return model.with_equations(equations)


def _untestable(method: str, null: str, reason: str) -> HypothesisTest:
    details = {"llik_unr": np.nan, "llik_res": np.nan}
    return HypothesisTest(method, np.nan, None, null, details=details, notes=(f"NA: {reason}",))
