"""A stacked panel with fixed effects, and with its responses' lags in time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spsur_py.design.formula.syntax import parse_formula
from spsur_py.design.model import Model
from spsur_py.design.panel import Effects, Panel, is_rounding
from spsur_py.design.system import Equation, System
from spsur_py.errors import DataError, counted, listing

TIME_LAGS = "dynamic"  # the entry of a model's `extras` that holds the lagged responses
# Means over many units round more coarsely than means over a few periods.
_ABSORBED_SHARE = 1e-11


def lagged_responses(formula: str) -> str:
    """The one-sided formula of each equation's response, one period back."""
    return "~ " + " | ".join(f"lag({node.text})" for node in parse_formula(formula).left)


def with_panel_terms(
    model: Model,
    effects: Effects,
    lee_yu: bool = True,
    time_lag: bool = False,
    space_time_lag: bool = False,
) -> Model:
    """The model with the effects in place of its intercepts, and with its time lags."""
    system, panel = model.system, model.system.panel.with_effects(effects, lee_yu)
    if panel.unit_effects and panel.periods < 2:
        lagged = " once the time lag has used one up" if time_lag else ""
        raise DataError(
            f"There are too few periods: effects={effects!r} needs two or more, and the data "
            f"has one{lagged}. For a panel, name its units and periods with index=(unit, time)."
        )
    if panel.time_effects and panel.units < 3:
        raise DataError(
            f"Time effects need three units or more, and the data has {panel.units}. For a "
            "panel, name its units and periods with index=(unit, time)."
        )
    equations = []
    for g, equation in enumerate(system.equations):
        if effects != "pooled":
            equation = equation.without_intercept()
            _check_something_is_left(system, g, equation, panel)
        if time_lag:
            equation = _with_time_lags(model, g, equation, space_time_lag)
        equations.append(equation)
    left, widest = panel.rows - panel.rank, max(len(eq.regressors) for eq in equations)
    if left <= widest:
        raise DataError(
            f"There are too few periods or units: the effects leave {counted(left, 'observation')} "
            f"for {counted(widest, 'regressor')}."
        )
    extras = {name: columns for name, columns in model.extras.items() if name != TIME_LAGS}
    return replace(model.with_equations(equations), extras=extras, effects=effects, lee_yu=lee_yu)


def _check_something_is_left(system: System, g: int, equation: Equation, panel: Panel) -> None:
    columns = np.column_stack([equation.y, equation.x])
    names = np.array([equation.response, *(r.name for r in equation.regressors)], dtype=object)
    causes = []
    if panel.unit_effects:
        causes.append((panel.within(columns), "Unit effects", "does not change over time"))
    if panel.time_effects:
        causes.append((panel.across(columns), "Time effects", "is the same for all units"))
    if panel.effects == "twoways":
        reason = "is a unit's own level plus a path common to all, as age is"
        causes.append((panel.remove_effects(columns), "Unit and time effects", reason))
    for left, effects, reason in causes:
        gone = is_rounding(left, columns, _ABSORBED_SHARE)
        if gone.any():
            advice = "Nothing is left to explain" if gone[0] else "Take that out of the formula"
            raise DataError(
                f"{effects} absorb whatever {reason}: {listing(names[gone])} in "
                f"{system.describe(g)}. {advice}, or choose other effects."
            )


def _with_time_lags(model: Model, g: int, equation: Equation, in_space: bool) -> Equation:
    matrix, weights = model.extras[TIME_LAGS][g], model.system.weights
    assert matrix is not None
    for own, column in zip(equation.regressors, equation.x.T, strict=True):
        if np.array_equal(column, matrix.values[:, 0]):
            raise DataError(
                f"dynamic= adds each response's time lag itself. Take {own.name} out of the "
                f"formula, in {model.system.describe(g)}."
            )
    lagged = replace(
        matrix.regressors[0],
        label=f"tau_{g + 1}",
        source_equation=g,
        space_order=0,
        time_order=1,
        role="time lag",
    )
    columns, added = [matrix.values], [lagged]
    if in_space:
        assert weights is not None
        columns.append(weights._lag(matrix.values))
        name, label = f"slag({lagged.name})", f"eta_{g + 1}"
        added.append(replace(lagged, name=name, label=label, space_order=1, role="space-time lag"))
    x = np.hstack([equation.x, *columns])
    return replace(equation, x=x, regressors=(*equation.regressors, *added))
