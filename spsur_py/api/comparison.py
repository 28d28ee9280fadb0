"""What the tests on a fit share: fitting its neighbouring models, and comparing likelihoods."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from spsur_py.api.fit_ml import controls, fit_with_problems
from spsur_py.design.model import Model
from spsur_py.errors import ConvergenceWarning, DataError, SpsurError, warn
from spsur_py.estimators.likelihood import Structure
from spsur_py.results.call import Call
from spsur_py.results.estimates import MLSettings
from spsur_py.results.fit import SpsurFit
from spsur_py.results.hypothesis import HypothesisTest

# A log-likelihood ratio this far below zero is rounding.
ROUNDING = 1e-6
NO_LR_TEST = (
    "With demean=True and periods as equations the likelihood has no maximum, so there is no LR "
    "test. It has one with diagonal=True."
)


class Doubt(str):
    """A note on a test that also deserves a warning."""


@dataclass(frozen=True)
class Fitted:
    """A fit made for a test, with the name by which messages call it and what went wrong."""

    name: str
    fit: SpsurFit
    problems: tuple[str, ...] = ()

    @property
    def loglik(self) -> float:
        return float(self.fit.logLik())

    @property
    def notes(self) -> list[str]:
        return [Doubt(f"In the {self.name} model: {problem}") for problem in self.problems]

    @property
    def settings(self) -> MLSettings:
        assert self.fit._estimates.settings is not None
        return self.fit._estimates.settings

    def refitted(
        self,
        name: str | None = None,
        *,
        structure: Structure | None = None,
        model: Model | None = None,
        exact: bool = False,
        covariance: bool = False,
    ) -> Fitted:
        """The same fit under another structure or restrictions, or at the exact maximum."""
        fit, settings = self.fit, self.settings
        structure = structure or fit._estimates.structure
        same = model is None and structure == fit._estimates.structure
        if same and settings.search.exact >= exact and settings.covariance >= covariance:
            return replace(self, name=name or self.name)
        search = settings.search
        if exact:
            search = replace(search, exact=True, fixed_rounds=False)
        settings = replace(settings, search=search, covariance=covariance)
        model = model or fit._model
        return fitted(name or self.name, fit._call, fit._kind, model, structure, settings)


def fitted(
    name: str, call: Call, kind: str, model: Model, structure: Structure, settings: MLSettings
) -> Fitted:
    """Fit without printing or warning."""
    control = {key: value for key, value in controls(call).items() if key != "trace"}
    silent = with_arguments(call, trace=None, control=control or None)
    fit, problems = fit_with_problems(silent, kind, model, structure, settings)
    return Fitted(name, fit, tuple(problems))


def with_arguments(call: Call, **changes: Any) -> Call:
    """The call with some arguments changed. None removes one."""
    arguments = {**call.arguments, **changes}
    return replace(call, arguments={k: v for k, v in arguments.items() if v is not None})


def sur_fit(function: str, fit: Any) -> SpsurFit:
    """`fit`, if it is a SUR fit."""
    if not isinstance(fit, SpsurFit):
        raise SpsurError(
            f"{function}() needs a fit from spsurml() or spsurtime(), not {type(fit).__name__}."
        )
    return fit


def ml_fit(function: str, fit: Any, instead: str) -> Fitted:
    """The user's fit, if it has a likelihood. `instead` is the advice for one that has none."""
    estimates = sur_fit(function, fit)._estimates
    if estimates.settings is None:
        raise SpsurError(
            f"This test needs a likelihood, and a {estimates.estimator.upper()} fit has none. "
            f"Fit the model by maximum likelihood, or {instead}."
        )
    return Fitted("given", fit)


def likelihood_ratio(method: str, null: str, small: Fitted, large: Fitted) -> HypothesisTest:
    """Twice the gain in log-likelihood. R's estimate is no true maximum, so it may lose."""
    notes: list[str] = []
    if small.fit._estimates.unbounded or large.fit._estimates.unbounded:
        raise DataError(NO_LR_TEST)
    if large.loglik < small.loglik - ROUNDING and not (
        small.settings.search.exact and large.settings.search.exact
    ):
        notes.append(
            f"R's iteration leaves the {large.name} model ({large.loglik:.4f}) below the "
            f"{small.name} one ({small.loglik:.4f}), so this test compares their exact maxima."
        )
        small, large = small.refitted(exact=True), large.refitted(exact=True)
    statistic = max(2 * (large.loglik - small.loglik), 0.0)
    if large.loglik < small.loglik - ROUNDING:
        statistic = float("nan")
        notes.append(
            Doubt(
                f"NA: the search missed the highest peak of the {large.name} model, which ends "
                f"below the {small.name} one. Use an LM or Wald test."
            )
        )
    return HypothesisTest(
        method,
        statistic,
        large.fit.parameters - small.fit.parameters,
        null,
        details={"llik_unr": large.loglik, "llik_res": small.loglik},
        notes=(*notes, *small.notes, *large.notes),
    )


def warn_of(notes: Iterable[str]) -> None:
    """Raise as warnings those notes that report a doubtful maximum."""
    for note in dict.fromkeys(notes):
        if isinstance(note, Doubt):
            warn(str(note), ConvergenceWarning)


def several_equations(function: str, fit: SpsurFit) -> None:
    """Refuse a single equation."""
    if fit.G < 2:
        raise SpsurError(f"{function}() compares equations, and this fit has only one.")
