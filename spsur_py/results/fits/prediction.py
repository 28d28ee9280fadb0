"""A fit's predictions, labelled like the data that they are for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.formula.lags import lags_in_space
from spsur_py.design.model import Recipe
from spsur_py.design.new_data import arranged, on_new_data, on_new_matrix
from spsur_py.design.rows.id_columns import as_frame
from spsur_py.design.rows.order import read_order
from spsur_py.design.sample import Sample
from spsur_py.design.system import System
from spsur_py.errors import SpsurError, choose, counted, flag, listing, warn
from spsur_py.inference.impacts import Stability
from spsur_py.inference.multiplier import Multiplier, Term, multiplier_of, refuse_unsolved
from spsur_py.inference.reduced_form import ReducedForm
from spsur_py.weights.convert import as_weights

if TYPE_CHECKING:
    from spsur_py.results.fits.fit import Fit


def predictions(
    fit: Fit, newdata: Any, listw: Any, kind: str, zero_policy: Any, changes: Mapping[str, Any]
) -> pd.DataFrame:
    """See `Fit.predict`. `changes` are fields of the `Recipe`."""
    kind, terms = prediction_type(kind), solved_terms(fit)
    model = fit._model
    if fit._call.function == "serialtest" and (changes or newdata is not None or listw is not None):
        raise SpsurError("A test's fit is of the data in deviations. To predict, use spreml().")
    held: Indices = np.arange(fit.G)
    system, sample, recipe = model.system, model.sample, model.recipe
    source = newdata
    if newdata is None:
        source = fit._data if model.codings else fit._call.get("X")
    frame = with_placeholders(fit, as_frame(source)) if model.codings else None
    if changes or newdata is not None or listw is not None:
        recipe = new_recipe(fit, frame, listw, zero_policy, changes)
        if frame is None:
            system, sample = on_new_matrix(model, source, recipe)
        else:
            system, sample, held = on_new_data(model, frame, recipe)
        if len(sample.dropped) and recipe.weights:
            warn(
                f"A regressor is missing for {counted(len(sample.dropped), 'unit')}, left out of "
                f"the weights and predicted as NaN: {listing(sample.dropped)}."
            )
    beta, lag = fit._estimates.beta, fit._estimates.lag[held]
    feedback = [term.place for term in terms if term.place < len(beta)]
    beta[feedback] = 0
    values = system.linear_part(beta[np.isin(model.system.equation_of, held)])
    if kind == "reduced":
        _check_linear(fit)
    if kind == "reduced" and feedback:
        check_solvable(fit, system)
        values = ReducedForm(system, terms, fit._estimates.values)(values)
    elif kind == "reduced" and lag.any():
        _check_stable(system, lag)
        values = system.reduced_form(values, lag)
    names = [equation.response for equation in system.equations]
    if frame is None:
        return _in_matrix_order(values, sample, system, names)
    if model.by_period:
        whole = arranged(model, frame, recipe) if len(sample.dropped) else sample
        table = _in_matrix_order(values, sample, system, names).set_axis(sample.all_units)
        return table.iloc[np.argsort(whole.rows.min(axis=0))]
    placed = np.full((len(frame), system.size), np.nan)
    placed[sample.rows.ravel()] = values
    return pd.DataFrame(placed, index=frame.index, columns=names)


def prediction_type(kind: Any) -> str:
    return choose("type", "reduced" if kind == "reduced-form" else kind, ("reduced", "trend"))


def solved_terms(fit: Fit) -> list[Term]:
    """The feedback that a prediction solves for. Other responses in the formula are given."""
    regressors, estimates = fit._system.regressors, fit._estimates
    feedback = multiplier_of(
        fit._model, estimates.parameters, fit._options.solves_responses
    ).feedback
    return [
        term
        for term in feedback
        if term.place >= len(regressors)
        or regressors[term.place].role
        or not (term.time_order or regressors[term.place].declared_endogenous)
    ]


def with_placeholders(fit: Fit, frame: pd.DataFrame) -> pd.DataFrame:
    """New data need not hold the responses that a simultaneous system solves for."""
    regressors = fit._system.regressors
    solved = {term.place for term in solved_terms(fit) if term.place < len(regressors)}
    names = [
        {name for at in places for name in regressors[at].variables}
        for places in (solved, set(range(len(regressors))) - solved)
    ]
    return frame.assign(**dict.fromkeys(names[0] - names[1], 1.0)) if solved else frame


def check_solvable(fit: Fit, system: System) -> None:
    """Refuse feedback that grows without end within one period."""
    _check_linear(fit)
    values, terms = fit._estimates.values, tuple(solved_terms(fit))
    multiplier = Multiplier(fit.G, terms, (), ())
    if not multiplier.is_coupled:
        if fit._estimates.lag.any():
            _check_stable(system, fit._estimates.lag)
    elif not Stability(multiplier, system.weights, values).is_solvable(values[None])[0]:
        raise SpsurError(
            "The feedback between the equations and in space grows without end at these "
            "estimates, so the model has no expected value."
        )


def _check_linear(fit: Fit) -> None:
    if fit._options.solves_responses:
        multiplier = Multiplier(fit.G, tuple(solved_terms(fit)), (), ())
        advice = "type='trend' takes such a term as given."
        refuse_unsolved(fit._model, multiplier, "expected values", advice)


def new_recipe(
    fit: Fit, frame: pd.DataFrame | None, listw: Any, zero_policy: Any, changes: Mapping[str, Any]
) -> Recipe:
    recipe = fit._model.recipe
    weights = recipe.weights[:1]
    if listw is not None:
        given = as_weights(listw)
        weights = (given._row_standardised if fit._call.spelling.is_paper else given,)
    variables = (node for coding in fit._model.codings for node in coding.terms.variables)
    lagged = any(own.is_spatial_lag for own in fit._system.regressors)
    if not (fit._options.structure.lag or lagged or any(map(lags_in_space, variables))):
        weights = ()  # a spatial error does not move the mean
    # A fit that was given time=data["year"] finds the new periods in the column "year".
    name = getattr(recipe.time, "name", None)
    if frame is not None and name is not None and name in frame:
        recipe = replace(recipe, time=name)
    if zero_policy is not None:
        recipe = replace(recipe, islands="allow" if flag("zero_policy", zero_policy) else "refuse")
    if "order" in changes:  # as a new object, it is told from the same word in the fit's call
        changes = {**changes, "order": read_order(changes["order"])}
    env = {**(recipe.env or {}), **changes.get("env", {})} or None
    return replace(recipe, weights=weights, **{**changes, "env": env})


def _check_stable(system: System, lag: Array) -> None:
    assert system.weights is not None
    unstable = np.flatnonzero(np.logical_not(system.weights._operator.is_stable(lag)))
    if len(unstable):
        low, high = system.weights._operator.stable_interval
        raise SpsurError(
            f"The spatial lag of {system.describe(unstable[0])}, {lag[unstable[0]]:.4g}, is "
            f"outside the stable interval of these weights, ({low:.4g}, {high:.4g}), so the model "
            "has no expected value. Are they scaled like the weights of the fit? type='trend' "
            "leaves the lag out."
        )


def _in_matrix_order(
    values: Array, sample: Sample, system: System, names: list[str]
) -> pd.DataFrame:
    placed = np.full((system.panel.periods, len(sample.all_units), system.size), np.nan)
    placed[:, sample.kept] = system.panel.grid(values)
    return pd.DataFrame(placed.reshape(-1, system.size), columns=names)
