"""hausmantest: random against fixed effects in a SUR panel."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spsur_py.api.hypotheses.given_fits import given, labelled
from spsur_py.errors import SpsurError, warn_of
from spsur_py.estimators.components.columns import Columns
from spsur_py.estimators.components.fit import specification_of
from spsur_py.estimators.components.information import hausman
from spsur_py.inference.distributions import Statistic
from spsur_py.inference.hausman import fixed_against_random
from spsur_py.results.fits.components import SurPanelFit
from spsur_py.results.fits.fit import Fit
from spsur_py.results.fits.serial import SpremlFit
from spsur_py.results.hypothesis import HypothesisTest

_HAUSMAN = (
    "Hausman test of random against fixed effects",
    "the unit effects are uncorrelated with the regressors, so random effects are consistent",
)


def hausmantest(fit: Fit, other: Fit | None = None) -> HypothesisTest:
    """Hausman's test of random against fixed effects.

    For `spsurpanel` it contrasts the within and the random-effects GLS slopes of all equations.
    Both are taken at the random-effects fit's spatial parameters and covariances, so the statistic
    is never negative. For `spsurml` with unit effects it tests the slopes and the spatial lag
    of `spreml`'s random effects, in the equivalent form that contrasts the estimates within and
    between units; it follows the fit's covariance. Regressors that vary only over units, or only
    over time, give no contrast and no degree of freedom.

    Parameters
    ----------
    fit : Fit
        From `spsurpanel`, with random or fixed effects; or one equation from `spsurml`, with unit
        or two-way effects. A fixed-effects fit alone will do.
    other : Fit, optional
        The same model with the other kind of effects. The order does not matter.

    Returns
    -------
    HypothesisTest
        A small p-value speaks for fixed effects.

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(10, 10))
    >>> data = sp.dgp_spsurpanel(W, Tm=5, spatial_error=0.4, seed=1)
    >>> test = sp.hausmantest(sp.spsurpanel("y1 | y2 ~ x1 | x2", data, ("unit", "time"), W))
    >>> test.df, test.p_value > 0.05
    (2, True)
    """
    fits = [fit] if other is None else [fit, other]
    for own in fits:
        if not isinstance(own, Fit):
            raise SpsurError(f"hausmantest() needs fits of spsurpanel(), not {type(own).__name__}.")
    fits.sort(key=lambda own: own._model.effects is None)
    if fits[0]._model.effects is not None and all(isinstance(fit, SpremlFit) for fit in fits[1:]):
        fixed, *random = (given("hausmantest", own) for own in fits)
        test = fixed_against_random(fixed, next(iter(random), None))
        warn_of(test.notes)
        return labelled(*_HAUSMAN, test)
    if not all(isinstance(fit, SurPanelFit) for fit in fits):
        raise SpsurError(
            "hausmantest() needs fits of spsurpanel(), or one of spsurml(effects='unit') with or "
            "without its counterpart from spreml()."
        )
    return _of_components(fits)


def _of_components(fits: list[Any]) -> HypothesisTest:
    by_effects = {own.effects: own for own in fits}
    if len(by_effects) < len(fits) or not by_effects.keys() <= {"random", "fixed"}:
        found = " and ".join(repr(own.effects) for own in fits)
        raise SpsurError(
            f"hausmantest() compares effects='random' with effects='fixed', but was given {found}."
        )
    if len(fits) == 2:
        _check_same_model(by_effects["fixed"], by_effects["random"])
    random = by_effects["random"] if "random" in by_effects else _with_random_effects(fits[0])
    columns = Columns(
        random._model.system,
        random._process,
        specification_of(random._model.system, random._options),
    )
    statistic, df = hausman(columns, random._estimates.error, random._estimates.details)
    if not df:
        raise SpsurError(
            "There is nothing to compare: no free coefficient belongs to a regressor that varies "
            "both over time and across units."
        )
    return labelled(*_HAUSMAN, Statistic(statistic, df))


def _with_random_effects(fixed: SurPanelFit) -> SurPanelFit:
    keywords: dict[str, Any] = {"effects": "random"}
    imposed = fixed._model.imposed
    if imposed is not None:
        # By label, since the intercepts come back.
        keywords.update(
            R=pd.DataFrame(imposed.matrix, columns=fixed._model.labels), b=imposed.value
        )
    return fixed.update(**keywords)


def _check_same_model(fixed: SurPanelFit, random: SurPanelFit) -> None:
    ours, theirs = fixed._model.system, random._model.system
    same_data = ours.y.shape == theirs.y.shape and np.array_equal(ours.y, theirs.y)
    weights = zip(fixed._process.weights, random._process.weights, strict=False)
    differences = {
        "responses or data": not same_data,
        "regressors": _varying(fixed) != _varying(random),
        "errors": fixed.errors != random.errors,
        "weights": bool(fixed.errors) and not all(a._same_values(b) for a, b in weights),
        "diagonal": fixed._options.ties.diagonal != random._options.ties.diagonal,
        "restrictions": (fixed._model.imposed is None) != (random._model.imposed is None),
    }
    for what, differs in differences.items():
        if differs:
            raise SpsurError(f"The two fits must be of one model, but they differ in {what}.")


def _varying(fit: SurPanelFit) -> dict[str, bytes]:
    """The values of the regressors that fixed effects do not absorb, by label."""
    system = fit._model.system
    return {
        equation.regressors[at].label: equation.x[:, at].tobytes()
        for equation in system.equations
        for at in np.flatnonzero(~system.panel.time_invariant(equation.x))
    }
