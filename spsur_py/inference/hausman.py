"""Hausman's test of a fixed-effects fit against the random effects of `spreml`.

Random effects are a weighted mean of the estimates within and between units, which are independent.
So contrasting those two is Hausman's test (Hausman and Taylor 1981), and its variance is a sum,
where the difference of the two fits' covariances often fails to be positive.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spsur_py._types import Indices
from spsur_py.design.model import Model
from spsur_py.design.panel import Panel, is_rounding
from spsur_py.design.system import Equation, Regressor, System
from spsur_py.errors import SpsurError
from spsur_py.estimators.options import Covariance
from spsur_py.estimators.sur.fit import MLOptions
from spsur_py.inference.distributions import Statistic
from spsur_py.inference.fitted import Fitted, fitted
from spsur_py.inference.wald_and_lr import same_weights
from spsur_py.linalg import orthonormal_basis, solve_positive

_INTERCEPT = Regressor("(Intercept)", "(Intercept)_1", is_intercept=True)


def fixed_against_random(fixed: Fitted, random: Fitted | None) -> Statistic:
    """Contrast the slopes and the spatial lag. `random` may add regressors constant in time."""
    _check_fixed(fixed)
    if random is not None:
        _check_same_model(fixed, random)
    model, options = fixed.model, replace(fixed.options, standard_errors=True, trace=False)
    if not model.lee_yu or fixed.estimates.covariance is None:
        model = replace(model, lee_yu=True)
        fixed = fitted("fixed-effects", model, options)
    means, contrasted = _unit_means(model, random)
    robust = Covariance(None if fixed.estimates.covariance_kind == "classical" else "robust")
    between = fitted("between", means, replace(options, covariance=robust))

    inside, others = fixed.estimates, between.estimates
    ours = np.concatenate([contrasted, inside.positions("spatial lag")])
    theirs = np.r_[
        len(others.beta) - len(contrasted) : len(others.beta), others.positions("spatial lag")
    ]
    if not len(ours):
        raise SpsurError(
            "There is nothing to compare: no regressor varies over both units and time."
        )
    assert inside.covariance is not None
    assert others.covariance is not None
    contrast = inside.values[ours] - others.values[theirs]
    variance = inside.covariance[np.ix_(ours, ours)] + others.covariance[np.ix_(theirs, theirs)]
    statistic = float(contrast @ solve_positive(variance, contrast))
    return Statistic(statistic, len(ours), notes=tuple(between.notes))


def _unit_means(model: Model, random: Fitted | None) -> tuple[Model, Indices]:
    """The cross-section of means, whose last columns are the model's that it can estimate."""
    system, equation = model.system, model.system.equations[0]
    columns, regressors = np.ones((system.panel.rows, 1)), [_INTERCEPT]
    if random is not None:
        other = random.model.system.equations[0]
        lasting = np.flatnonzero(system.panel.time_invariant(other.x))
        columns = np.hstack([columns, other.x[:, lasting]])
        regressors += [replace(other.regressors[at], lag_of=None) for at in lasting]
    first = len(regressors)
    regressors += [replace(own, lag_of=None, role=None) for own in equation.regressors]
    x = system.panel.unit_means(np.hstack([columns, equation.x]))
    x[:, first:][:, is_rounding(x[:, first:] - x[:, first:].mean(axis=0), equation.x, 1e-11)] = 0
    kept = orthonormal_basis(x).kept
    means = Equation(equation.response, system.panel.unit_means(equation.y), x, tuple(regressors))
    cross_section = replace(
        model, system=replace(system, panel=Panel(system.panel.units, 1)), effects=None
    )
    return cross_section.with_equations([means.with_only(kept.tolist())]), kept[
        kept >= first
    ] - first


def _check_fixed(fixed: Fitted) -> None:
    model = fixed.model
    obstacles = {
        "unit effects": not model.absorbs_unit_effects,
        "maximum likelihood": not isinstance(fixed.options, MLOptions),
        "one equation, as spreml() has": model.system.size > 1,
        "no time lag": model.system.is_autoregressive,
        "no restrictions": model.imposed is not None,
    }
    for needed, lacking in obstacles.items():
        if lacking:
            raise SpsurError(f"For hausmantest(), a fit with effects= must have {needed}.")


def _check_same_model(fixed: Fitted, random: Fitted) -> None:
    panel = random.options
    if panel.effects != "random" or panel.serial or random.model.imposed is not None:
        raise SpsurError(
            "For hausmantest(), spreml()'s fit must have random effects, without serial "
            "correlation or restrictions: errors='re', 'semre' or 'sem2re'."
        )
    ours, theirs = fixed.model.system, random.model.system
    same_data = ours.y.shape == theirs.y.shape and np.allclose(ours.y, theirs.y, 1e-10, 0)

    differences = {
        "responses or data": not same_data,
        "spatial terms": (ours.has_lag, ours.has_error) != (theirs.has_lag, theirs.has_error),
        "weights": bool(ours.terms) and not same_weights(ours.weights, theirs.weights),
    }
    for what, differs in differences.items():
        if differs:
            raise SpsurError(f"The two fits must be of one model, but they differ in {what}.")
    if not _same_within_units(ours, theirs, fixed.model.panel.time_effects):
        raise SpsurError(
            "The two fits must be of one model, but they differ in regressors. Time effects need "
            "period dummies in spreml()'s formula, such as factor(year)."
        )


def _same_within_units(fixed: System, random: System, dated: bool) -> bool:
    """Whether the regressors span the same changes over time, with period dummies if `dated`."""
    panel = fixed.panel
    ours, theirs = fixed.equations[0].x, random.equations[0].x
    if dated:
        ours = np.hstack([ours, panel.repeat_periods(np.eye(panel.periods)[:, 1:])])
    theirs = theirs[:, ~panel.time_invariant(theirs)]
    both = orthonormal_basis(panel.within(np.hstack([ours, theirs])))
    return bool(len(both.kept) == ours.shape[1] == theirs.shape[1])
