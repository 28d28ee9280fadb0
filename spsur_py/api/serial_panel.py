"""What spreml, bsjktest and serialtest share: reading the panel, and reporting on the search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spsur_py.api.specify import recipe_for
from spsur_py.design.from_formula import from_formula
from spsur_py.design.model import Model
from spsur_py.design.sample import index_names
from spsur_py.design.spacing import check_no_gaps
from spsur_py.errors import ConvergenceWarning, DataError, FormulaError, WeightsError, counted, warn
from spsur_py.estimators.serial_ml import Summit
from spsur_py.results.call import Call
from spsur_py.results.serial_fit import MEANINGS
from spsur_py.results.spelling import SPLM_ARGUMENTS


def panel_call(call: Call) -> Call:
    """The call with splm's `w` and `w2` under our names."""
    arguments = {}
    for name, value in call.arguments.items():
        own = SPLM_ARGUMENTS.get(name, name)
        if own in arguments:
            raise TypeError(f"{call.function}() was given the weights twice: {own} and {name}.")
        arguments[own] = value
    return Call(call.function, arguments, call.spelling)


def panel_model(call: Call, spatial: bool) -> Model:
    """One equation over all periods."""
    if "formula" not in call.arguments or "data" not in call.arguments:
        raise DataError(f"{call.function}() needs a formula and data.")
    recipe = recipe_for(call, "sarar" if spatial else "sim", "stacked")
    data, advice = call.get("data"), ""
    if not index_names(recipe.index):
        # As in splm. Reading the rows by position would scramble a panel sorted by unit.
        named = data.index.nlevels == 2 and None not in data.index.names
        index = tuple(data.index.names if named else data.columns[:2])
        recipe = replace(recipe, index=index)
        advice = f" With no index=(unit, time), {index} were taken as the unit and the period."
    try:
        model = from_formula(call.get("formula"), data, recipe)
    except (DataError, WeightsError) as error:
        if not advice:
            raise
        raise type(error)(f"{error}{advice}") from None
    if model.system.size > 1:
        raise FormulaError(
            f"{call.function}() takes one equation, and the formula has {model.system.size}. "
            "For several, use spsurpanel()."
        )
    return model


def check_periods(model: Model, fewest: int, serial: bool, what: str) -> None:
    """Refuse a panel that has too little of time for `what`, or gaps that break an AR(1)."""
    periods = model.sample.periods
    if len(periods) < fewest:
        raise DataError(
            f"There are too few periods: {what} needs at least {fewest}, and the data has "
            f"{counted(len(periods), 'period')}."
        )
    equation = model.system.equations[0]
    y = equation.y.reshape(len(periods), -1)
    if fewest > 1 and np.abs(y - y[0]).max() <= 1e-13 * np.abs(y).max():
        raise DataError(
            f"The response {equation.response} does not change over time, as {what} needs it to."
        )
    if serial:
        check_no_gaps(periods)


def search_notes(summit: Summit) -> list[str]:
    """What went wrong in a search, if anything."""
    notes = [
        f"The {meaning} ({name}) stopped on the limit of its range"
        + (f", {value:.4g}" if name != "phi" else "")
        + ", so standard errors and p-values are unreliable."
        + (
            " The errors may have a unit root: try first differences."
            if name == "psi" and value > 0
            else ""
        )
        for (name, meaning), value, stopped in zip(
            MEANINGS.items(), summit.values, summit.on_bound, strict=True
        )
        if stopped
    ]
    if not summit.converged:
        notes.append("The search for the likelihood's maximum did not converge.")
    return notes


def warned(notes: list[str]) -> list[str]:
    """Give each note once as a warning, and pass them on for the printout."""
    for note in dict.fromkeys(notes):
        warn(note, ConvergenceWarning)
    return notes
