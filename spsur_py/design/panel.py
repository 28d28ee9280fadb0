"""A stacked panel with fixed effects, and with its responses' lags in time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spsur_py.design.effects import Absorbed, across, is_rounding, within
from spsur_py.design.formula.syntax import parse_formula
from spsur_py.design.model import Model
from spsur_py.design.system import Equation, System
from spsur_py.errors import DataError, counted, listing

TIME_LAGS = "dynamic"  # the entry of a model's `extras` that holds the lagged responses
# Means over many units round more coarsely than means over a few periods.
_ABSORBED_SHARE = 1e-11


@dataclass(frozen=True)
class Panel:
    """What `effects`, `LeeYu` and `dynamic` ask for."""

    unit: bool = False
    time: bool = False
    lee_yu: bool = True
    time_lag: bool = False
    space_time_lag: bool = False


def lagged_responses(formula: str) -> str:
    """The one-sided formula of each equation's response, one period back."""
    return "~ " + " | ".join(f"lag({node.text})" for node in parse_formula(formula).left)


def with_panel_terms(model: Model, panel: Panel) -> Model:
    """The model with the effects in place of its intercepts, and with its time lags."""
    system = model.system
    absorbed = Absorbed(panel.unit, panel.time, panel.lee_yu)
    _check_size(system, absorbed, panel)
    equations = []
    for g, equation in enumerate(system.equations):
        if panel.unit or panel.time:
            equation = equation.without_intercept()
            _check_something_is_left(system, g, equation, absorbed)
        if panel.time_lag:
            equation = _with_time_lags(model, g, equation, panel.space_time_lag)
        equations.append(equation)
    extras = {name: own for name, own in model.extras.items() if name != TIME_LAGS}
    model = replace(model.with_equations(equations), extras=extras, absorbed=absorbed)
    _check_observations(system, absorbed, equations)
    return model


def _check_size(system: System, absorbed: Absorbed, panel: Panel) -> None:
    if panel.unit and system.periods < 2:
        lagged = " once the time lag has used one up" if panel.time_lag else ""
        raise DataError(
            f"There are too few periods: effects={absorbed.name!r} needs two or more, and the data "
            f"has one{lagged}. For a panel, name its units and periods with index=(unit, time)."
        )
    if panel.time and system.units < 3:
        raise DataError(
            f"Time effects need three units or more, and the data has {system.units}. For a "
            "panel, name its units and periods with index=(unit, time)."
        )


def _check_observations(system: System, absorbed: Absorbed, equations: list[Equation]) -> None:
    left = (system.units - absorbed.time) * (system.periods - absorbed.unit)
    widest = max(len(equation.regressors) for equation in equations)
    if left <= widest:
        raise DataError(
            f"There are too few periods or units: the effects leave {counted(left, 'observation')} "
            f"for {counted(widest, 'regressor')}."
        )


def _check_something_is_left(
    system: System, g: int, equation: Equation, absorbed: Absorbed
) -> None:
    columns = np.column_stack([equation.y, equation.x])
    names = np.array([equation.response, *(own.name for own in equation.regressors)], dtype=object)
    periods, causes = system.periods, []
    if absorbed.unit:
        causes.append((within(columns, periods), "Unit effects", "does not change over time"))
    if absorbed.time:
        causes.append((across(columns, periods), "Time effects", "is the same for all units"))
    if absorbed.unit and absorbed.time:
        reason = "is a unit's own level plus a path common to all, as age is"
        causes.append((across(causes[0][0], periods), "Unit and time effects", reason))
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
