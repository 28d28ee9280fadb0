"""impactspsur and impacts: what a change in a regressor does, at home and elsewhere."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsur_py.design.model import Model
from spsur_py.errors import (
    SpsurError,
    WeightsError,
    choose,
    counted,
    flag,
    whole_number,
)
from spsur_py.inference.horizons import Horizon
from spsur_py.inference.impacts import Wanted, impacts_of
from spsur_py.results.fits.fit import Fit
from spsur_py.results.impacts import Impacts
from spsur_py.simulation.seeds import generator_from
from spsur_py.weights.convert import as_weights
from spsur_py.weights.ids import match_ids

_MOST_ORDERS = 100


def impactspsur(
    obj: Any,
    *,
    tr: Any = None,
    R: int | None = None,
    listw: Any = None,
    evalues: Any = None,
    tol: float = 1e-6,
    empirical: bool = False,
    Q: int | None = None,
    seed: int | np.random.Generator | None = None,
    horizon: str | int = "short",
) -> Impacts:
    """The average direct, indirect and total impacts of each regressor.

    They are exact for any weights. Types "slx" and "sdem" have exact standard errors too; those
    with a spatial lag need draws.

    Parameters
    ----------
    obj : Fit
        A fit of type "slm", "sdm", "sarar", "gnm", "slx" or "sdem", by any estimator. Any other fit
        with a lag in space or time will do too, and so will a simultaneous system.
    R : int, optional
        How many parameter vectors to draw from the estimates' normal distribution. A draw whose
        spatial lag is outside the stable interval is replaced, and counted in `redrawn`. After
        vcov="bootstrap", the bootstrap's own draws are used instead.
    Q : int, optional
        Also give the first Q rounds of the spillover, from Q1 (no feedback through Wy) onwards.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.
    horizon : "short", "long" or int
        For a model with lags in time: the impact of a lasting rise in its own period, once all has
        settled, or so many periods later. Only a stable model has a long run.
    empirical : bool
        Give the draws exactly the estimates' mean and covariance, before any is replaced.
    listw : optional
        Not needed, since a fit keeps its weights. If given, it is checked against them.
    tr, evalues, tol : optional
        Accepted and not used: traces are always computed from the fit's weights.

    Returns
    -------
    Impacts

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> f = "HR80 | DV80 | FP79 ~ PS80 + UE80 | PS80 + UE80 + SOUTH | PS80"
    >>> effects = sp.impactspsur(sp.spsurml(f, data, listw=W, type="slm"), R=1000, seed=1)
    >>> effects[0].total.round(3).to_dict()
    {'PS80_1': 1.262, 'UE80_1': 0.042}
    """
    fit = _read(obj, "impactspsur")
    if listw is not None:
        _check_same_weights(fit._model, listw, obj.call.spelling.is_paper)
    orders = 0 if Q is None else whole_number("Q", Q)
    if orders > _MOST_ORDERS:
        raise SpsurError(f"Q can be {_MOST_ORDERS} at most. The totals cover all orders anyway.")
    draws, exact = _draw_count("R", R), flag("empirical", empirical)
    return impacts_of(
        fit, Wanted(draws, generator_from(seed), _horizon(horizon), False, orders, exact)
    )


def impacts(
    spsurfit: Any,
    nsim: int = 1000,
    *,
    seed: int | np.random.Generator | None = None,
    horizon: str | int = "short",
) -> Impacts:
    """Impacts as spsur 1.0.0.4 asks for them: `impactspsur` with `nsim` draws.

    Parameters
    ----------
    spsurfit : SpsurFit
    nsim : int
        The number of draws; 0 gives point values only.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.
    horizon : "short", "long" or int
        As for `impactspsur`.

    Returns
    -------
    Impacts
        With the older fields `table_dir_eff`, `table_ind_eff` and `table_tot_eff`, and the
        draws in `sim_dir_eff`, `sim_ind_eff` and `sim_tot_eff`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml(Form="HR80 | DV80 ~ PS80 + UE80", data=data, W=W, type="slm")
    >>> list(sp.impacts(fit, seed=1).table_tot_eff)
    ['mean', 'sd', 't-stat', 'p-val']
    """
    fit, draws = _read(spsurfit, "impacts"), _draw_count("nsim", nsim)
    return impacts_of(fit, Wanted(draws, generator_from(seed), _horizon(horizon), paper=True))


def _horizon(given: Any) -> Horizon:
    if not isinstance(given, str):
        return whole_number("horizon", given, least=0)
    return "long" if choose("horizon", given, ("short", "long")) == "long" else 0


def _draw_count(argument: str, given: Any) -> int:
    count = 0 if given is None else whole_number(argument, given, least=0)
    if count == 1:
        raise SpsurError(f"{argument}=1 gives no standard error. Try {argument}=1000.")
    return count


def _read(fit: Any, function: str) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{function}() needs a fit from spsurml or another estimator, not {type(fit).__name__}."
        )
    return fit


def _check_same_weights(model: Model, listw: Any, standardise: bool) -> None:
    given = as_weights(listw)
    known = [model.recipe.weights[0], model.sample.weights[0]]
    if given.n not in (own.n for own in known):
        raise WeightsError(
            f"listw has {counted(given.n, 'unit')}, but the model was fitted to {known[1].n:,}. "
            "Leave listw out: a fit keeps its weights."
        )
    for own in (own for own in known if own.n == given.n):
        other = given._row_standardised if standardise else given
        if other.ids is not None and own.ids is not None:
            order = match_ids(own.ids, other.ids)
            other = other._reordered(order) if (order >= 0).all() else other
        # Scripts often fit with a rounded matrix and then pass its standardised copy.
        if abs(own._matrix - other._matrix).max() <= 1e-4 * abs(own._matrix).max():
            return
    raise WeightsError(
        "listw differs from the weights of the fit, whose estimates hold only for those. Leave "
        "listw out, or fit again with fit.update(listw=...)."
    )
