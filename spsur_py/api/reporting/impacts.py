"""impactspsur and impacts: what a change in a regressor does, at home and elsewhere."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsur_py.design.model import Model
from spsur_py.errors import (
    Note,
    SpsurError,
    WeightsError,
    choose,
    counted,
    flag,
    option,
    warn_of,
    whole_number,
)
from spsur_py.estimators.reduced_form import Multiplier
from spsur_py.inference.fitted import Fitted
from spsur_py.inference.impacts import (
    Horizon,
    feedback_impacts,
    held_fixed,
    impact_covariance,
    impact_df,
    impact_multiplier,
    sources_of,
    static_impacts,
)
from spsur_py.rcompat.defects import difference
from spsur_py.results.fits.fit import Fit
from spsur_py.results.impact_tables import EquationImpacts, Impacts
from spsur_py.results.r_defects import impact_defects
from spsur_py.simulation.draws import generator_from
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
        _check_same_weights(fit.record.model, listw, obj.call.spelling.is_paper)
    orders = 0 if Q is None else whole_number("Q", Q)
    if orders > _MOST_ORDERS:
        raise SpsurError(f"Q can be {_MOST_ORDERS} at most. The totals cover all orders anyway.")
    draws, exact = _draw_count("R", R), flag("empirical", empirical)
    return _impacts(fit, draws, generator_from(seed), _horizon(horizon), orders, exact)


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
    return _impacts(fit, draws, generator_from(seed), _horizon(horizon), paper=True)


def _impacts(
    fit: Fit,
    draws: int,
    generator: np.random.Generator,
    horizon: Horizon,
    orders: int = 0,
    empirical: bool = False,
    paper: bool = False,
) -> Impacts:
    record = fit.record
    multiplier = impact_multiplier(record, horizon)
    if draws and impact_covariance(record, multiplier) is None:
        raise SpsurError(
            "Draws need standard errors, and this fit has none. If it was fitted with cov=False, "
            f"use cov=True; for point values, pass {option('nsim' if paper else 'R', 0)}."
        )
    response = None
    if multiplier.is_first_order and not multiplier.memory:
        effects, notes = static_impacts(record, multiplier, draws, generator, empirical, orders)
        notes += map(difference, impact_defects(fit.call, record, paper))
    elif orders:
        raise SpsurError("Q needs a model without lags in time or feedback between equations.")
    else:
        effects, notes, response = feedback_impacts(
            record, multiplier, draws, generator, empirical, horizon
        )
    notes, covariance_name = (
        held_fixed(record, multiplier) + notes,
        record.estimates.covariance_name,
    )
    if fit.vcov_type != "classical":
        notes.append(Note("covariance", f"The fit's standard errors are: {covariance_name}."))
    warn_of(notes)
    df = impact_df(record, multiplier, horizon)
    equations = [
        EquationImpacts(
            g + 1,
            record.model.system.equations[g].response,
            [_label(record, multiplier, g, source) for source in sources],
            effects[g],
            [multiplier.names[source] for source in sources],
            df[g],
        )
        for g, sources in enumerate(sources_of(multiplier))
    ]
    if not multiplier.memory:
        return Impacts(fit._title, equations, notes, paper, covariance_name=covariance_name)
    return Impacts(
        fit._title, equations, notes, paper, horizon or "short", response, covariance_name
    )


def _label(fit: Fitted, multiplier: Multiplier, g: int, source: int) -> str:
    """A coefficient that equations share has other impacts in each, so it needs other labels."""
    name = multiplier.names[source]
    for term in multiplier.inputs:
        regressor = fit.model.system.regressors[term.place]
        if (term.equation, regressor.name) == (g, name) and term.place in fit.model.listed:
            return regressor.label
    return f"{name}_{g + 1}" if fit.options.numbers_equations else name


def _horizon(given: Any) -> Horizon:
    if not isinstance(given, str):
        return whole_number("horizon", given, least=0)
    return "long" if choose("horizon", given, ("short", "long")) == "long" else 0


def _draw_count(argument: str, given: Any) -> int:
    count = 0 if given is None else whole_number(argument, given, least=0)
    if count == 1:
        raise SpsurError(
            f"{option(argument, 1)} gives no standard error. Try {option(argument, 1000)}."
        )
    return count


def _read(fit: Any, function: str) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{function}() needs a fit from spsurml or another estimator, not {type(fit).__name__}."
        )
    return fit


def _check_same_weights(model: Model, listw: Any, standardise: bool) -> None:
    given = as_weights(listw)
    known = [model.spec.weights[0], model.row_map.weights[0]]
    if given.n not in (weights.n for weights in known):
        raise WeightsError(
            f"listw has {counted(given.n, 'unit')}, but the model was fitted to {known[1].n:,}. "
            "Leave listw out: a fit keeps its weights."
        )
    for fitted in (weights for weights in known if weights.n == given.n):
        other = given._row_standardised if standardise else given
        if other.ids is not None and fitted.ids is not None:
            order = match_ids(fitted.ids, other.ids)
            other = other._reordered(order) if (order >= 0).all() else other
        # Scripts often fit with a rounded matrix and then pass its standardised copy.
        if abs(fitted._matrix - other._matrix).max() <= 1e-4 * abs(fitted._matrix).max():
            return
    raise WeightsError(
        "listw differs from the weights of the fit, whose estimates hold only for those. Leave "
        "listw out, or fit again with fit.update(listw=...)."
    )
