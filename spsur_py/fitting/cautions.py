"""What a user must hear about a model that an estimator does not quite suit."""

from __future__ import annotations

from spsur_py.design.endogenous import has_feedback, simultaneous_terms, terms_in_words
from spsur_py.design.feedback import past_regressors
from spsur_py.design.model import Model
from spsur_py.errors import FormulaError, WarningNote, listing
from spsur_py.estimators.sur.likelihood import Structure
from spsur_py.fitting.options import Options

_INSTRUMENT_THEM = "spsur3sls() and spsurgs3sls() take such terms as endogenous."


def check_simultaneity(model: Model, structure: Structure) -> list[str]:
    """For estimators that take every regressor as given. Feedback is refused; a chain warns."""
    terms = simultaneous_terms(model)
    if not any(terms):
        return []
    named = terms_in_words(model.system, terms)
    if has_feedback(terms):
        raise FormulaError(
            f"This is a simultaneous system, whose responses explain each other: {named}. This "
            f"estimator takes every regressor as exogenous. {_INSTRUMENT_THEM}"
        )
    if structure.diagonal:
        return []
    text = (
        f"Another equation's response is a regressor: {named}. If the equations' errors are "
        f"correlated it is endogenous, and these standard errors do not hold. {_INSTRUMENT_THEM}"
    )
    return [WarningNote(text)]


def past_responses(model: Model, remedy: str) -> list[str]:
    """A warning, if a regressor holds a past response, which unit effects make endogenous."""
    past = past_regressors(model.system)
    text = (
        f"With unit effects, a past response as a regressor biases the estimates unless there are "
        f"very many periods: {listing(past)}. {remedy}"
    )
    return [WarningNote(text)] if past else []


def panel_notes(model: Model, options: Options) -> list[str]:
    """On fixed effects, and on R's `demean`."""
    absorbed, periods, notes = model.absorbed, len(model.sample.periods), []
    remedy = "spsurml(dynamic=True) adds each response's own last value, and corrects for it."
    if model.recipe.demean or (absorbed is not None and absorbed.unit):
        notes += past_responses(model, remedy)
    shortfall = f"{1 - (1 - 1 / periods) ** 0.5:.1%}"
    if absorbed is None:
        return notes
    if absorbed.time and not absorbed.lee_yu and options.estimator == "ml":
        notes.append(
            "As in splm, LeeYu=False biases the spatial parameters down under time effects."
        )
    if absorbed.unit and not absorbed.lee_yu:
        notes.append(
            f"As in splm, LeeYu=False makes the classical standard errors about {shortfall} "
            "too small."
        )
    if model.is_dynamic and absorbed.unit and not options.bias_correction:
        notes.append("Without the bias correction the time lag is too low, most in short panels.")
    return notes
