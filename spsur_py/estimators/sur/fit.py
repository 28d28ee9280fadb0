"""Spatial SUR by maximum likelihood, with what can go wrong in the search."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from spsur_py._printing import printable
from spsur_py._types import Array
from spsur_py.design.endogenous import is_recursive
from spsur_py.design.model import Model
from spsur_py.design.system import System
from spsur_py.errors import Note, listing
from spsur_py.estimators.cautions import check_responses, panel_notes, refuse_recursion
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.influence import Influence
from spsur_py.estimators.moments import Moments
from spsur_py.estimators.options import Options, Resampler
from spsur_py.estimators.parameters import SurDetails, sur_estimates
from spsur_py.estimators.reduced_form import sur_resampler
from spsur_py.estimators.sampling import refined_maximum, sampling_notes
from spsur_py.estimators.sur.information import (
    breusch_pagan,
    constancy_test,
    information_at,
    marginal_test,
)
from spsur_py.estimators.sur.likelihood import Likelihood, Structure, Ties
from spsur_py.estimators.sur.ml import MLEstimate, Search, maximise_likelihood, ridge_covariance

_MOST_HOLDS = 30
_RIDGE = (
    "A spatial lag and an error can partly stand in for each other here. The intervals of "
    "confint() and the impacts follow the likelihood, and are wider than the standard errors imply."
)


@dataclass(frozen=True, kw_only=True)
class MLOptions(Options):
    """Maximum likelihood for a spatial SUR."""

    search: Search = field(default_factory=Search)
    exact_traces: bool = False
    bias_correction: bool = True  # of a dynamic model with unit effects

    def fit(self, model: Model) -> Estimates[SurDetails]:
        return fit_ml(model, self)

    def influence(self, model: Model, estimates: Estimates[SurDetails]) -> Influence:
        from spsur_py.estimators.sur.adjusted_fit import likelihood_influence

        refuse_recursion(model, self.ties, "With vcov=, maximum likelihood")
        influence = likelihood_influence(model.within, self, estimates)
        return replace(influence, by_unit=influence.by_unit or model.recipe.demean)

    def resampler(self, model: Model, estimates: Estimates[SurDetails]) -> Resampler:
        return sur_resampler(model, self, estimates)

    def constancy_score(self, model: Model, estimates: Estimates[SurDetails], free: Ties) -> float:
        assert estimates.details.scores is not None
        return constancy_test(
            estimates.details.scores,
            *(Structure.of(model.system, ties) for ties in (self.ties, free)),
        )

    def residual_products(
        self, model: Model, estimates: Estimates[SurDetails]
    ) -> list[tuple[Array, int]]:
        residuals = model.within.residuals(estimates.beta, estimates.spatial)
        return [(residuals.T @ residuals, model.within.panel.observations)]

    def to_the_maximum(self) -> MLOptions:
        return replace(self, search=replace(self.search, exact=True, fixed_rounds=False))

    def starting_at(self, estimates: Estimates[SurDetails]) -> MLOptions:
        """With both a lag and an error there may be several peaks, so all are still tried."""
        kinds = {parameter.kind for parameter in estimates.parameters}
        if ("spatial lag" in kinds) == ("spatial error" in kinds) or self.search.fixed_rounds:
            return self
        start = (*estimates.lag.tolist(), *estimates.error.tolist())
        return replace(self, search=replace(self.search, start=start))

    @property
    def is_exact(self) -> bool:
        return self.search.exact

    def method_in_words(self, system: System) -> str:
        if self.het and (system.has_lag or system.has_error):
            return "quasi-maximum likelihood, with scores adjusted for heteroskedasticity"
        return "exact maximum likelihood" if self.search.exact else "maximum likelihood"

    def heteroskedasticity_advice(self, system: System) -> str:
        return "use het=True" if system.has_lag or system.has_error else "use vcov='robust'"


def fit_ml(model: Model, options: MLOptions) -> Estimates[SurDetails]:
    """The estimates, with the covariance from the expected information."""
    system, structure = model.within, Structure.of(model.system, options.ties)
    simultaneity = check_responses(model, options.ties)
    recursive = is_recursive(model, structure.diagonal)
    if recursive:  # R's rounds creep here, and its tolerance would stop them far from the peak
        options = replace(options, search=replace(options.search, exact=True))
    corrected = (
        model.system.is_autoregressive and system.panel.unit_effects and options.bias_correction
    )
    if corrected or options.het:
        refuse_recursion(model, options.ties, "het=True" if options.het else "The bias correction")
    # The marginal test needs the columns of the spatial term that the model leaves out.
    both = options.standard_errors and (structure.lag or structure.error)
    with system.blas_threads():
        moments = Moments(system, structure.lag or both, structure.error or both)
        held_error = np.zeros(system.size)
        for _ in range(_MOST_HOLDS):
            likelihood = Likelihood(moments, structure, options.exact_traces, held_error)
            found, moved = refined_maximum(
                likelihood, partial(maximise_likelihood, search=options.search)
            )
            matters = structure.lag and system.filtered_mean is not None
            if not matters or np.allclose(found.error, held_error, rtol=1e-8, atol=0):
                break
            held_error = found.error
    if options.trace:
        _print_rounds(found, structure)
    notes: list[str] = [*_problems(found, options)]
    notes += [*simultaneity, *panel_notes(model, True, options.bias_correction)]
    covariance, details, in_traces = None, SurDetails(), 0.0
    if corrected or (options.het and (structure.lag or structure.error)):
        from spsur_py.estimators.sur.adjusted_fit import adjusted_estimates

        notes += sampling_notes(moved)
        with system.blas_threads():
            return adjusted_estimates(likelihood, options, found, corrected, notes)
    if options.standard_errors:
        deltas = np.concatenate([found.lag, found.error])
        with system.blas_threads():
            information = information_at(likelihood, deltas, found.sigma)
        covariance, scores = information.covariance, information.deltas
        details = SurDetails(
            None
            if recursive
            else breusch_pagan(information.residual_correlation, system.panel.observations),
            None if scores is None else marginal_test(scores, structure),
            scores,
            None if recursive else information.mean_traces,
        )
        in_traces = information.sampling_error
    notes += sampling_notes(moved, in_traces)
    details = replace(details, left_lower_peak=found.left_lower_peak)
    if options.search.exact and model.effects is None and not options.het:
        notes.append("R has no exact MLE: it divides Σ by N·Tm − 1 and stops at a tolerance.")
    values = found.beta, found.lag, found.error
    stretched = None
    if covariance is not None and structure.lag and structure.error:
        stretched = ridge_covariance(likelihood, options.search, found, covariance)
    if stretched is not None and options.covariance.kind in (None, "classical"):
        notes.append(_RIDGE)
    estimates = sur_estimates(system, options, values, covariance, found.sigma, details, notes)
    return replace(
        estimates, loglik=found.loglik, converged=found.converged, joint_covariance=stretched
    )


def _print_rounds(estimate: MLEstimate, structure: Structure) -> None:
    for number, step in enumerate(estimate.rounds):
        line = f"{f'Iteration {number}' if number else 'Initial point'}: log_lik: {step.loglik:.3f}"
        kinds = zip(("lag", "error"), np.split(step.deltas, 2), strict=True)
        for name, values in (pair for pair in kinds if getattr(structure, pair[0])):
            line += f"  spatial {name}: {' '.join(f'{value:.3f}' for value in values)}"
        print(printable(line))


def _problems(estimate: MLEstimate, options: MLOptions) -> list[Note]:
    problems, search = [], options.search
    if not estimate.converged:
        text = (
            f"The fit did not converge in {len(estimate.rounds) - 1} iterations. Raise control's "
            f"maxit (now {search.most_rounds}) or tol (now {search.tolerance:g})."
        )
        problems.append(Note("not-converged", text, warns=True))
    size, values = len(estimate.lag), np.concatenate([estimate.lag, estimate.error])
    names = (f"spatial lag {options.lag_name}", f"spatial error {options.error_name}")
    held = [
        f"{names[at // size]}_{at % size + 1} = {values[at]:.4g}"
        for at in np.flatnonzero(estimate.at_bound)
    ]
    if held:
        remedy = "a wider interval=" if search.interval else "other weights"
        text = (
            f"On the bound of the search interval: {listing(held)}. Standard errors and tests do "
            f"not hold there. Try {remedy}, or a simpler type."
        )
        problems.append(Note("on-bound", text, warns=True))
    return problems
