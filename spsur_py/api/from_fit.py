"""Let a test that fits its own model take a fit in place of the formula and data."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

from spsur_py.design.endogenous import has_unit_effects
from spsur_py.errors import SpsurError
from spsur_py.estimators.cautions import DYNAMIC_ADVICE
from spsur_py.inference.covariances import need_classical
from spsur_py.inference.sandwiches import is_by_unit, row_clusters
from spsur_py.results.fits.fit import Fit
from spsur_py.results.hypothesis import HypothesisTests

Parameters = ParamSpec("Parameters")

_OF_THE_PLAIN_MODEL = (
    "These test the model without its spatial lag and error. Where a fit has only one of the two, "
    "the LMM line of its summary tests for the other."
)


def or_from_fit(
    function: Callable[Parameters, HypothesisTests],
) -> Callable[Parameters, HypothesisTests]:
    """`function(fit, **changes)` repeats what the fit's call says of the data and the weights."""
    name, taken = function.__name__, inspect.signature(function).parameters

    @wraps(function)
    def either(*args: Any, **given: Any) -> HypothesisTests:
        if not args or not isinstance(args[0], Fit):
            return function(*args, **given)
        fit, call = args[0], args[0].call
        if len(args) > 2:
            raise TypeError(f"{name}(fit, listw) takes its other options by name.")
        _check(name, fit)
        arguments = {key: value for key, value in call.keywords().items() if key in taken}
        arguments.pop("control", None)  # the fit's search is not the test's
        if fit.vcov_type != "classical" and "het" not in given:
            arguments |= _robust_arguments(fit)
        weights = [*args[1:], *(given.pop(key) for key in ("listw", "W") if key in given)]
        if weights:
            arguments[call.spelling.weights_argument] = weights[-1]
        if arguments.get(call.spelling.weights_argument) is None:
            raise SpsurError(f"This fit was made without weights. Use {name}(fit, listw=W).")
        recipe = fit._model.recipe
        if recipe.one_equation == "separate" and recipe.time is None:
            arguments["time"] = recipe.index[1]  # the test would give the periods one β
        repeat: Any = function
        tests: HypothesisTests = repeat(**arguments | given)
        if fit.deltas is not None:
            tests._notes += (_OF_THE_PLAIN_MODEL,)
        return tests

    return either


def _robust_arguments(fit: Fit) -> dict[str, bool]:
    """het=True allows for any variances, and with unit effects for correlation within a unit."""
    system, wanted = fit._model.within, fit._options.covariance
    by_unit = fit.vcov_type in ("cluster", "bootstrap") and is_by_unit(
        system, row_clusters(system, wanted)
    )
    covered = fit.vcov_type == "robust" or (
        by_unit and (system.panel.unit_effects or system.panel.periods == 1)
    )
    if not covered:
        instead = "Fit the spatial model and use wald_deltas()"
        need_classical(
            fit._estimates,
            f"{instead}, or for unequal variances alone use lmtestspsur(fit, het=True)",
        )
    return {"het": True}


def _check(name: str, fit: Fit) -> None:
    advice = fit._instead_of_lm_tests
    if advice is None and fit._model.recipe.durbin is not False:
        advice = f"Write its lagged regressors out: {name}('y ~ x + slag(x)', data, listw=W)."
    if advice is None and fit._model.is_dynamic and not has_unit_effects(fit._model):
        advice = f"Write its time lag out: {name}('y ~ lag(y) + x', data, listw=W, index=...)."
    elif advice is None and fit._model.system.is_autoregressive:
        advice = DYNAMIC_ADVICE
    if advice is not None:
        raise SpsurError(f"{name}() cannot take its tests from this fit. {advice}")
