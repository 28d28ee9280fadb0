"""impactspsur and impacts: what a change in a regressor does, at home and elsewhere."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsur_py.errors import SpsurError, WeightsError, counted, flag, listing, warn, whole_number
from spsur_py.inference.impacts import Effects, Places, equation_effects, places_of
from spsur_py.results.fit import SpsurFit
from spsur_py.results.impacts import EquationImpacts, Impacts
from spsur_py.simulation.seeds import generator_from
from spsur_py.weights.convert import as_weights
from spsur_py.weights.ids import match_ids

_MOST_ORDERS = 100


def impactspsur(
    obj: SpsurFit,
    *,
    tr: Any = None,
    R: int | None = None,
    listw: Any = None,
    evalues: Any = None,
    tol: float = 1e-6,
    empirical: bool = False,
    Q: int | None = None,
    seed: int | np.random.Generator | None = None,
) -> Impacts:
    """The average direct, indirect and total impacts of each regressor.

    They are exact for any weights. Types "slx" and "sdem" have exact standard errors too; those
    with a spatial lag need draws.

    Parameters
    ----------
    obj : SpsurFit
        A fit of type "slm", "sdm", "sarar", "gnm", "slx" or "sdem", by any estimator.
    R : int, optional
        How many parameter vectors to draw from the estimates' normal distribution. A draw whose
        spatial lag is outside the stable interval is replaced, and counted in `redrawn`.
    Q : int, optional
        Also give the first Q rounds of the spillover, from Q1 (no feedback through Wy) onwards.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.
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
    _check_fit(obj, "impactspsur")
    if listw is not None:
        _check_same_weights(obj, listw)
    orders = 0 if Q is None else whole_number("Q", Q)
    if orders > _MOST_ORDERS:
        raise SpsurError(f"Q can be {_MOST_ORDERS} at most. The totals cover all orders anyway.")
    return _impacts(obj, _draw_count("R", R), seed, orders, flag("empirical", empirical), False)


def impacts(
    spsurfit: SpsurFit, nsim: int = 1000, *, seed: int | np.random.Generator | None = None
) -> Impacts:
    """Impacts as the paper asks for them: `impactspsur` with `nsim` draws.

    Parameters
    ----------
    spsurfit : SpsurFit
    nsim : int
        The number of draws; 0 gives point values only.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    Impacts
        With the paper's fields `table_dir_eff`, `table_ind_eff` and `table_tot_eff`, and the
        draws in `sim_dir_eff`, `sim_ind_eff` and `sim_tot_eff`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml(Form="HR80 | DV80 ~ PS80 + UE80", data=data, W=W, type="slm")
    >>> list(sp.impacts(fit, seed=1).table_tot_eff)
    ['mean', 'sd', 't-stat', 'p-val']
    """
    _check_fit(spsurfit, "impacts")
    return _impacts(spsurfit, _draw_count("nsim", nsim), seed, 0, False, True)


def _draw_count(argument: str, given: Any) -> int:
    count = 0 if given is None else whole_number(argument, given, least=0)
    if count == 1:
        raise SpsurError(f"{argument}=1 gives no standard error. Try {argument}=1000.")
    return count


def _check_fit(fit: Any, function: str) -> None:
    if not isinstance(fit, SpsurFit):
        raise TypeError(
            f"{function}() needs a fit from spsurml, spsur3sls, spsurtime or spsurgs3sls, not "
            f"{type(fit).__name__}."
        )
    if not fit._estimates.structure.lag and all(r.lag_of is None for r in fit._system.regressors):
        raise SpsurError(
            f"This fit of type {fit.type!r} has neither Wy nor WX, so nothing spills over: each "
            "coefficient is its regressor's whole impact. See coef(), or fit a type such as 'slm'."
        )


def _check_same_weights(fit: SpsurFit, listw: Any) -> None:
    given = as_weights(listw)
    known = [fit._model.recipe.weights[0], fit._model.sample.weights[0]]
    if given.n not in (own.n for own in known):
        raise WeightsError(
            f"listw has {counted(given.n, 'unit')}, but the model was fitted to {fit.N:,}. Leave "
            "listw out: a fit keeps its weights."
        )
    for own in (own for own in known if own.n == given.n):
        other = given._row_standardised if fit._call.spelling.is_paper else given
        if other.ids is not None and own.ids is not None:
            order = match_ids(own.ids, other.ids)
            other = other._reordered(order) if (order >= 0).all() else other
        # Scripts often fit with a rounded matrix and then pass its standardised copy.
        if abs(own._matrix - other._matrix).max() <= 1e-4 * abs(own._matrix).max():
            return
    warn("listw differs from the weights of the fit. The impacts use the fit's weights.")


def _impacts(
    fit: SpsurFit, draws: int, seed: Any, orders: int, empirical: bool, paper: bool
) -> Impacts:
    system, has_lag = fit._system, fit._estimates.structure.lag
    assert system.weights is not None
    covariance = fit._need_covariance() if draws else fit._estimates.covariance
    starts = np.cumsum([0, *fit.p])
    places = [
        places_of(equation.regressors, starts[g], starts[-1] + g if has_lag else -1)
        for g, equation in enumerate(system.equations)
    ]
    if not any(len(own.betas) for own in places):
        raise SpsurError("The model has no regressor but the intercept, so it has no impacts.")
    generator = generator_from(seed)
    found = equation_effects(
        system.weights, fit._values, covariance, places, draws, generator, orders, empirical
    )
    notes = _unstable(fit, [g for g, effects in enumerate(found) if effects is None])
    if orders and any(own.lag_of is not None for own in system.regressors):
        notes.append("As in R, each order includes the WX term, which reaches one step further.")
    if not has_lag and covariance is not None and not paper:
        notes.append(
            "R prints other standard errors for the total impacts: it takes them from a "
            "least-squares formula, not from this fit's covariance. [impact-se]"
        )
    equations = [
        EquationImpacts(
            g + 1,
            system.equations[g].response,
            _labels(fit, g, own),
            effects or _undefined(len(own.betas), draws, orders),
        )
        for g, (own, effects) in enumerate(zip(places, found, strict=True))
    ]
    return Impacts(fit.type, equations, notes, paper)


def _labels(fit: SpsurFit, g: int, places: Places) -> list[str]:
    """A coefficient that equations share has other impacts in each, so it needs other labels."""
    model, regressors = fit._model, fit._system.regressors
    return [
        regressors[at].label
        if model.listed[model.slots[at]] == at
        else f"{regressors[at].name}_{g + 1}"
        for at in places.betas
    ]


def _unstable(fit: SpsurFit, equations: list[int]) -> list[str]:
    """Instrumental variables can put a spatial lag where spillovers grow without end."""
    if not equations:
        return []
    low, high = fit._model.sample.weights[0]._operator.stable_interval
    lags = listing(f"{fit._system.describe(g)}: {fit._estimates.lag[g]:.4g}" for g in equations)
    message = (
        f"Impacts are not defined where the spatial lag is outside the stable interval "
        f"({low:.4g}, {high:.4g}), as in {lags}."
    )
    if len(equations) == fit.G:
        raise SpsurError(f"{message} Maximum likelihood keeps it inside.")
    warn(f"{message} They are NaN there.")
    return [message]


def _undefined(count: int, draws: int, orders: int) -> Effects:
    simulated, by_order = (np.full((3, n, count), np.nan) if n else None for n in (draws, orders))
    return Effects(np.full((3, count), np.nan), draws=simulated, by_order=by_order)
