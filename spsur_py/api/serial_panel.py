"""What spreml, bsjktest and serialtest share: reading the panel, and checking its periods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from spsur_py.api.specify import build_model, need_formula
from spsur_py.design.model import Model, Recipe, unnumbered
from spsur_py.design.rows.grid import default_index
from spsur_py.design.rows.id_columns import index_names
from spsur_py.design.usable import check_no_gaps
from spsur_py.errors import DataError, FormulaError, WeightsError, counted
from spsur_py.results.call import Call


def panel_model(call: Call, formula: str, data: Any, recipe: Recipe) -> Model:
    """One equation over all periods. As in splm, its labels carry no equation number."""
    name, advice = call.function, ""
    need_formula(call, formula, data, recipe.env, f"{name}('y ~ x', data, ('unit', 'time'), W)")
    if not index_names(recipe.index) and data is not None:
        # As in splm. Reading the rows by position would scramble a panel sorted by unit.
        index = default_index(data, recipe.weights)
        recipe = replace(recipe, index=index)
        if index is not None:
            advice = f" With no index=(unit, time), {index} were taken as the unit and the period."
    try:
        model = build_model(call, formula, data, replace(recipe, one_equation="stacked"))
    except (DataError, WeightsError) as error:
        if not advice:
            raise
        raise type(error)(f"{error}{advice}") from None
    if model.system.size > 1:
        raise FormulaError(
            f"{name}() takes one equation, and the formula has {model.system.size}. "
            "For several, use spsurpanel(), or with a spatial lag spsurml(effects='unit')."
        )
    return unnumbered(model)


def check_periods(model: Model, fewest: int, serial: bool, what: str) -> None:
    """Refuse a panel that has too little of time for `what`, or gaps that break an AR(1)."""
    periods = model.sample.periods
    if len(periods) < fewest:
        raise DataError(
            f"There are too few periods: {what} needs at least {fewest}, and the data has "
            f"{counted(len(periods), 'period')}."
        )
    equation = model.system.equations[0]
    y = model.sample.panel.complete_grid(equation.y)
    if fewest > 1 and np.abs(y - y[0]).max() <= 1e-13 * np.abs(y).max():
        raise DataError(
            f"The response {equation.response} does not change over time, as {what} needs it to."
        )
    if serial:
        check_no_gaps(periods)
