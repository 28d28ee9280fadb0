"""What the tests on a fit share: fitting its neighbouring models, and comparing likelihoods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from spsur_py.design.model import Model
from spsur_py.errors import Note, SpsurError
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.options import Options
from spsur_py.estimators.sur.likelihood import Structure
from spsur_py.inference.covariances import Covariance
from spsur_py.inference.estimate import estimate
from spsur_py.results.fits.fit import Fit
from spsur_py.results.hypothesis import HypothesisTest

# A log-likelihood ratio this far below zero is rounding.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Fitted:
    """A model in a test, with the name by which messages call it and what went wrong in it."""

    name: str
    model: Model
    options: Options
    estimates: Estimates[Any]
    problems: tuple[Note, ...] = ()

    @property
    def loglik(self) -> float:
        assert self.estimates.loglik is not None
        return self.estimates.loglik

    @property
    def is_exact(self) -> bool:
        """Whether it is at the maximum. Only R's iteration for SUR stops short of that."""
        return self.options.search.exact or self.options.estimator != "ml"

    @property
    def notes(self) -> list[str]:
        return [note.after(f"In the {self.name} model: ") for note in self.problems]

    @property
    def classical(self) -> Fitted:
        """The model at the likelihood's own maximum, for tests that rest on that."""
        plain = replace(self.options, covariance=Covariance(), het=False, bias_correction=False)
        adjusted = self.options.het or self.model.system.is_autoregressive
        if adjusted and self.options.estimator == "ml":
            return fitted(self.name, self.model, replace(plain, trace=False))
        return replace(self, options=plain, estimates=self.estimates.original or self.estimates)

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
        options, search = self.options, self.options.search
        structure = structure or options.structure
        same = model is None and structure == options.structure
        if same and self.is_exact >= exact and options.standard_errors >= covariance:
            return replace(self, name=name or self.name)
        if exact:
            search = replace(search, exact=True, fixed_rounds=False)
        options = replace(options, structure=structure, search=search, standard_errors=covariance)
        return fitted(name or self.name, model or self.model, replace(options, trace=False))


def fitted(name: str, model: Model, options: Options) -> Fitted:
    """Fit without warning."""
    estimates = estimate(model, options)
    problems = tuple(
        note for note in estimates.notes if isinstance(note, Note) and note.doubts_maximum
    )
    return Fitted(name, model, options, estimates, problems)


def given(function: str, fit: Any) -> Fitted:
    """The user's fit, whose problems the user has heard of already."""
    if not isinstance(fit, Fit):
        raise SpsurError(
            f"{function}() needs a fit from spsurml() or another estimator, not "
            f"{type(fit).__name__}."
        )
    return Fitted("given", fit._model, fit._options, fit._estimates)


def need_likelihood(fit: Fitted, instead: str) -> None:
    """Refuse a fit without one. `instead` is the advice."""
    if fit.estimates.loglik is None:
        raise SpsurError(
            f"This test needs a likelihood, and a {fit.options.method} fit has none. "
            f"Fit the model by maximum likelihood, or {instead}."
        )


def refuse_biased_maximum(model: Model) -> None:
    """LR and LM tests rest on the maximum, which Nickell's (1981) bias moves."""
    if model.system.is_autoregressive and model.absorbs_unit_effects:
        raise SpsurError(
            "With a time lag and unit effects the likelihood's maximum is biased, so LR and LM "
            "tests would reject too often. Use a Wald test on the larger model: wald_betas(), "
            "wald_deltas() or constancytest(fit, 'wald'). For a spatial error, use moran_test(fit)."
        )


def need_equations(function: str, fit: Fitted) -> None:
    """Refuse a single equation."""
    if fit.model.system.size < 2:
        raise SpsurError(f"{function}() compares equations, and this fit has only one.")


def likelihood_ratio(method: str, null: str, small: Fitted, large: Fitted) -> HypothesisTest:
    """Twice the gain in log-likelihood. R's estimate is no true maximum, so it may lose."""
    refuse_biased_maximum(large.model)
    notes: list[str] = []
    if large.loglik < small.loglik - ROUNDING and not (small.is_exact and large.is_exact):
        notes.append(
            f"R's iteration leaves the {large.name} model ({large.loglik:.4f}) below the "
            f"{small.name} one ({small.loglik:.4f}), so this test compares their exact maxima."
        )
        small, large = small.refitted(exact=True), large.refitted(exact=True)
    statistic = max(2 * (large.loglik - small.loglik), 0.0)
    if large.loglik < small.loglik - ROUNDING:
        statistic = float("nan")
        notes.append(
            Note(
                "missed-peak",
                f"NA: the search missed the highest peak of the {large.name} model, which ends "
                f"below the {small.name} one. Use an LM or Wald test.",
                warns=True,
            )
        )
    return HypothesisTest(
        method,
        statistic,
        large.estimates.free - small.estimates.free,
        null,
        details={"llik_unr": large.loglik, "llik_res": small.loglik},
        notes=(*notes, *small.notes, *large.notes),
    )
