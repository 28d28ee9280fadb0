"""Spatial SUR by instruments: three-stage least squares, plain and generalised."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spsur_py._printing import printable
from spsur_py._types import Array
from spsur_py.design.endogenous import (
    endogeneity_of,
    simultaneous_terms,
    terms_in_words,
    underidentified,
)
from spsur_py.design.model import Model
from spsur_py.design.system import System
from spsur_py.errors import DataError, FormulaError, Note, listing
from spsur_py.estimators.cautions import panel_notes, starting_values
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.influence import Influence
from spsur_py.estimators.iv.gs3sls import (
    HIGHEST_POWER,
    GeneralisedEstimate,
    generalised_three_stage,
    unfiltered_stages,
)
from spsur_py.estimators.iv.instruments import FirstStage, lag_stages
from spsur_py.estimators.iv.three_stage import (
    ThreeStageEstimate,
    first_stages_leak,
    spatial_three_stage,
)
from spsur_py.estimators.options import Options, Resampler
from spsur_py.estimators.parameters import (
    SurDetails,
    present_places,
    sur_estimates,
)
from spsur_py.estimators.reduced_form import sur_resampler
from spsur_py.estimators.sur.information import breusch_pagan
from spsur_py.linalg import correlation

_MERGED = (
    "Tied regressors give one instrument between them, which can cost the spatial lags much "
    "precision. spsurgs3sls() keeps each equation's instruments."
)
_NOT_MERGED = (
    "R merges the instruments of tied regressors, which here would leave too few. Each equation "
    "keeps its own."
)


@dataclass(frozen=True, kw_only=True)
class InstrumentOptions(Options):
    """What the two instrumental estimators share."""

    highest_power: int = 2  # of W
    lag_outside: bool = False  # whether the outside instruments are lagged too

    is_instrumental = True

    def first_stages(
        self, model: Model, highest: int
    ) -> tuple[list[FirstStage], list[list[Array]]]:
        """For a model that may have other endogenous terms than its own Wy."""
        stages, kept = unfiltered_stages(
            model.within, model.system.has_lag, endogeneity_of(model), self.lag_outside, highest
        )
        _check_first_stages(model, stages)
        return stages, kept

    def _resampler(self, model: Model, estimates: Estimates[SurDetails], highest: int) -> Resampler:
        """Endogenous regressors stay correlated with the errors (Davidson and MacKinnon 2010)."""
        unexplained: dict[int, Array] = {}
        for stage in self.first_stages(model, highest)[0]:
            places = stage.positions[stage.exogenous.shape[1] :].tolist()
            unexplained |= dict(zip(places, stage.unexplained().T, strict=True))
        count = len(model.system.regressors)
        columns = {at: column for at, column in unexplained.items() if at < count}
        return sur_resampler(model, self, estimates, columns)

    def _of_present(self, model: Model, influence: Influence) -> Influence:
        present = present_places(model.system)[: len(influence.bread)]
        return replace(influence, bread=influence.bread[present], by_unit=model.recipe.demean)


@dataclass(frozen=True, kw_only=True)
class ThreeStageOptions(InstrumentOptions):
    """Three-stage least squares."""

    projected_sigma: bool = False  # Σ from y − Ẑθ, and not from y − Zθ

    method = "3SLS"

    def method_in_words(self, system: System) -> str:
        return "three-stage least squares"

    def fit(self, model: Model) -> Estimates[SurDetails]:
        return fit_3sls(model, self)

    def influence(self, model: Model, estimates: Estimates[SurDetails]) -> Influence:
        return self._of_present(model, _three_stage(model, self, every_row=True).influence())

    def resampler(self, model: Model, estimates: Estimates[SurDetails]) -> Resampler:
        return self._resampler(model, estimates, self.highest_power)


@dataclass(frozen=True, kw_only=True)
class Gs3slsOptions(InstrumentOptions):
    """Generalised spatial three-stage least squares."""

    method = "GS3SLS"
    shows_instrument_checks = True

    def method_in_words(self, system: System) -> str:
        return "generalised spatial three-stage least squares"

    def fit(self, model: Model) -> Estimates[SurDetails]:
        return fit_gs3sls(model, self)

    def influence(self, model: Model, estimates: Estimates[SurDetails]) -> Influence:
        return self._of_present(model, _generalised(model, self).influence())

    def resampler(self, model: Model, estimates: Estimates[SurDetails]) -> Resampler:
        return self._resampler(model, estimates, HIGHEST_POWER)

    def heteroskedasticity_advice(self, system: System) -> str:
        return "use het=True" if system.has_error else "use vcov='robust'"


def _has_ties(model: Model) -> bool:
    """Whether R would merge the instruments of tied regressors."""
    restrictions = model.system.restrictions
    tied = restrictions is not None and restrictions.only_equalities
    return tied and not model.shares_coefficients and not any(simultaneous_terms(model))


def _three_stage(model: Model, options: ThreeStageOptions, every_row: bool) -> ThreeStageEstimate:
    """Without `every_row`, a few rows may stand in for long data."""
    system, highest = model.within, options.highest_power
    with system.blas_threads():
        if any(simultaneous_terms(model)):
            stages = options.first_stages(model, highest)[0]
        else:
            stages = lag_stages(system, highest, shorten=not every_row)
            _check_instrument_counts(system, stages)
        choices = highest, _has_ties(model), options.projected_sigma
        return spatial_three_stage(system, options.ties, stages, *choices)


def _generalised(model: Model, options: Gs3slsOptions) -> GeneralisedEstimate:
    with model.within.blas_threads():
        stages, kept = options.first_stages(model, HIGHEST_POWER)
        return generalised_three_stage(model.within, options.ties, stages, kept, options.het)


def fit_3sls(model: Model, options: ThreeStageOptions) -> Estimates[SurDetails]:
    """A spatial lag system, with each equation's own X, WX, … as its instruments."""
    system, is_textbook = model.within, options.covariance.kind == "textbook"
    is_corrected = options.standard_errors and not is_textbook
    leaks = first_stages_leak(system, options.ties, _has_ties(model))
    found = _three_stage(model, options, every_row=is_corrected and leaks)
    theta, stages = found.solution.theta, found.instrumented.stages
    notes = _first_notes(model, options, theta, stages)
    to_check = any(simultaneous_terms(model)) and options.standard_errors
    if _has_ties(model):
        notes.append(_MERGED if found.merged else _NOT_MERGED)
    covariance = None
    if options.standard_errors:
        with system.blas_threads():
            covariance = found.textbook_covariance() if is_textbook else found.covariance()
        covariance = np.pad(covariance, (0, system.size))
    details = SurDetails(
        breusch_pagan(correlation(found.sigma), system.panel.observations),
        first_stages=(stages, found.instrumented.residuals(theta)) if to_check else None,
        beyond_textbook=is_corrected and (found.leaks or options.projected_sigma),
    )
    values = theta, np.zeros(system.size)
    estimates = sur_estimates(system, options, values, covariance, found.sigma, details, notes)
    if is_textbook:
        return replace(estimates, covariance_kind="textbook", covariance_name="textbook")
    return estimates


def fit_gs3sls(model: Model, options: Gs3slsOptions) -> Estimates[SurDetails]:
    """Kelejian and Prucha's estimator."""
    system, found = model.within, _generalised(model, options)
    notes = _first_notes(model, options, found.theta, found.stages)
    notes += _errors_on_bound(options, found)
    diagonality = breusch_pagan(correlation(found.sigma), system.panel.observations)
    details = SurDetails(diagonality, first_stages=(found.stages, found.residuals))
    values = found.theta, found.error
    estimates = sur_estimates(
        system, options, values, found.covariance, found.sigma, details, notes
    )
    if options.het and not system.panel.unit_effects:  # unit means tie a unit's rows together
        name = "robust to heteroskedasticity"
        return replace(estimates, covariance_kind="robust", covariance_name=name)
    return estimates


def _simultaneity_notes(model: Model) -> list[str]:
    system, terms = model.within, simultaneous_terms(model)
    if not any(terms):
        return []
    notes = [
        f"Taken as endogenous, for holding a response: {terms_in_words(system, terms)}. Every "
        "equation's exogenous regressors serve as instruments. R takes them as exogenous."
    ]
    for g in underidentified(system, endogeneity_of(model)):
        text = (
            f"Only spatial lags identify {system.describe(g)}: it leaves out fewer of the "
            "system's exogenous regressors than it has endogenous ones. That fails where the "
            "spatial dependence is weak."
        )
        notes.append(Note("identified-by-lags", text, warns=True, equation=g + 1))
    return notes


def _first_notes(
    model: Model, options: Options, theta: Array, stages: Sequence[FirstStage]
) -> list[str]:
    system = model.within
    if options.trace:
        counts = [len(stage.basis.kept) for stage in stages]
        print(printable(f"Instruments in each equation: {listing(counts, 30)}"))
    lag = theta[len(system.regressors) :]
    problems = _unstable_lags(options, system, lag)
    notes = _simultaneity_notes(model) + starting_values(model, options.ties)
    return [*problems, *notes, *panel_notes(model)]


def _unstable_lags(options: Options, system: System, lag: Array) -> list[str]:
    """A warning, if any lag lies outside the stable interval."""
    if system.lag_weights is None or not lag.any():
        return []
    operator = system.lag_weights._operator
    if np.abs(lag).max() * operator.norm < 1:
        return []
    outside = np.flatnonzero(np.logical_not(operator.is_stable(lag)))
    if not len(outside):
        return []
    named = listing(f"{options.lag_name}_{g + 1} = {lag[g]:.4g}" for g in outside)
    text = (
        f"The spatial lag lies outside the stable interval of these weights: {named}. Three-stage "
        "least squares does not bound it, and impacts and predictions mean nothing there. The "
        "instruments may be weak; maximum likelihood stays inside the interval."
    )
    return [Note("unstable-lag", text, warns=True)]


def _check_instrument_counts(system: System, stages: Sequence[FirstStage]) -> None:
    """A first stage that fits perfectly would leave the bias of least squares."""
    full = [
        system.describe(g)
        for g, stage in enumerate(stages)
        if stage.endogenous.size and len(stage.basis.kept) >= system.panel.observations
    ]
    if full:
        raise DataError(
            f"There are as many instruments as observations in {listing(full)}, so they would "
            "remove no bias. Use fewer regressors or instruments, a lower maxlagW, or maximum "
            "likelihood."
        )


def _check_first_stages(model: Model, stages: Sequence[FirstStage]) -> None:
    """Refuse instruments with nothing to do, and regressors that are instruments in disguise."""
    system = model.system
    if any(model.extras.get("instruments", ())) and not any(s.endogenous.size for s in stages):
        raise FormulaError(
            "There are instruments, but nothing is endogenous. Name the endogenous regressors, "
            "as in endog='~ w | .'."
        )
    _check_instrument_counts(model.within, stages)
    for g, stage in enumerate(stages):
        spread = np.linalg.norm(stage.endogenous - stage.endogenous.mean(axis=0), axis=0)
        floor = 1e-9 * spread + 1e-14 * np.linalg.norm(stage.endogenous, axis=0)
        exact = np.linalg.norm(stage.unexplained(), axis=0) <= floor
        for at in stage.positions[stage.exogenous.shape[1] :][exact]:
            if at < len(system.regressors):
                raise DataError(
                    f"{system.regressors[at].name} is an exact combination of the exogenous "
                    f"regressors and instruments of {system.describe(g)}, so it would instrument "
                    "itself."
                )


def _errors_on_bound(options: Options, estimate: GeneralisedEstimate) -> list[str]:
    held = [f"{options.error_name}_{g + 1} = {estimate.error[g]:.4g}" for g in estimate.at_bound]
    text = (
        f"The spatial error's moments have no minimum in the stable interval: {listing(held)} "
        "is held at its edge. Standard errors and tests do not hold there."
    )
    return [Note("moments-on-bound", text, warns=True)] if held else []
