"""A fit's impacts, with their labels, draws and notes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spsur_py._types import Array
from spsur_py.design.endogenous import responses_among
from spsur_py.errors import Note, SpsurError, counted, listing, warn, warn_of
from spsur_py.inference.average_impacts import AverageImpacts, Places, equation_impacts
from spsur_py.inference.chosen_covariance import degrees_of_freedom
from spsur_py.inference.horizons import Horizon, Response, Stability, stable_draws
from spsur_py.inference.multiplier import Multiplier, multiplier_of, refuse_unsolved
from spsur_py.rcompat.notes import difference
from spsur_py.resources import check_dense_fits
from spsur_py.results.fits.fit import Fit
from spsur_py.results.impacts import UNIT_ROOT, EquationImpacts, Impacts

_MANY_UNSTABLE = 0.01
_STEP = 1e-3  # of a standard error, for the impacts' slopes


@dataclass(frozen=True)
class Wanted:
    """The checked arguments."""

    draws: int
    generator: np.random.Generator
    horizon: Horizon
    paper: bool = False
    orders: int = 0
    empirical: bool = False


def impacts_of(fit: Fit, wanted: Wanted) -> Impacts:
    """See `impactspsur`."""
    estimates = fit._estimates
    multiplier = multiplier_of(fit._model, estimates.parameters, fit._options.solves_responses)
    if fit._options.solves_responses:
        refuse_unsolved(fit._model, multiplier, "impacts", "Read the coefficients instead.")
    solved = {term.place for term in multiplier.feedback}
    held = [
        regressor.name
        for at, regressor in enumerate(fit._system.regressors)
        if at not in solved and any(back > 0 for _, back in regressor.responses)
    ]
    if held and wanted.horizon:
        raise SpsurError(
            f"Impacts over time would hold {listing(held)} fixed, although it moves with a "
            "response. Use horizon='short', or take the level as the response, with dynamic=."
        )
    lagged = len(estimates.positions("lagged regressor")) or multiplier.memory
    if not (multiplier.feedback or lagged):
        raise SpsurError(
            f"This fit of type {fit._title!r} has neither Wy nor WX, so nothing spills over: each "
            "coefficient is its regressor's whole impact. See coef(), or fit a spatial lag."
        )
    if not multiplier.inputs:
        raise SpsurError("The model has no regressor but the intercept, so it has no impacts.")
    covariance = _covariance(fit, multiplier, wanted)
    sources = [_sources(multiplier, g) for g in range(fit.G)]
    notes, response, horizon = _held_fixed(fit, multiplier), None, None
    if multiplier.is_first_order and not multiplier.memory:
        found = _static(fit, multiplier, sources, covariance, wanted, notes)
    else:
        if wanted.orders:
            raise SpsurError("Q needs a model without lags in time or feedback between equations.")
        rows, redrawn = _estimates_and_draws(fit, multiplier, covariance, wanted, notes)
        whole = Response(multiplier, fit._system.weights, rows)
        values = whole.at(wanted.horizon)
        found = [
            AverageImpacts.of_rows(values[:, :, g, own], redrawn) for g, own in enumerate(sources)
        ]
        if multiplier.memory:
            response, horizon = whole, wanted.horizon or "short"
        if multiplier.is_coupled:
            notes.append("The impacts include the feedback between the equations.")
    if fit.vcov_type != "classical":
        notes.append(f"The fit's standard errors are: {estimates.covariance_name}.")
    warn_of(notes)
    df = _degrees_of_freedom(fit, multiplier, sources, wanted.horizon)
    equations = [
        EquationImpacts(
            g + 1,
            fit._responses[g],
            [_label(fit, multiplier, g, source) for source in own],
            found[g],
            [multiplier.names[source] for source in own],
            df[g],
        )
        for g, own in enumerate(sources)
    ]
    return Impacts(
        fit._title, equations, notes, wanted.paper, horizon, response, estimates.covariance_name
    )


def _sources(multiplier: Multiplier, g: int) -> list[int]:
    """The regressors that reach equation g."""
    if multiplier.is_coupled:
        return list(range(len(multiplier.names)))
    return list(dict.fromkeys(term.source for term in multiplier.inputs if term.equation == g))


def _degrees_of_freedom(
    fit: Fit, multiplier: Multiplier, sources: list[list[int]], horizon: Horizon
) -> list[Array | None]:
    """Under a sandwich, an impact has those of its linear approximation."""
    estimates, weights = fit._estimates, fit._system.weights
    if estimates.each_df is None or estimates.covariance is None:
        return [None] * fit.G
    values, lags = estimates.values.copy(), estimates.positions("spatial lag")
    if weights is not None and len(lags) and not multiplier.is_coupled:
        values[lags] *= weights._operator.is_stable(values[lags])  # such an equation has no impacts
    steps = _STEP * np.sqrt(np.fmax(np.diag(estimates.covariance), 0))
    moved = Response(multiplier, weights, np.vstack([values, values + np.diag(steps)])).at(horizon)
    slopes = (moved[:, 1:] - moved[:, :1]) / np.where(steps > 0, steps, 1)[:, None, None]
    parts = [slopes[:, :, g][:, :, reaching] for g, reaching in enumerate(sources)]
    contrasts = np.concatenate(parts, axis=2).transpose(0, 2, 1).reshape(-1, len(values))
    df = degrees_of_freedom(fit._model, fit._options, estimates, contrasts)
    assert df is not None
    return [*np.split(df.reshape(3, -1), np.cumsum([len(part) for part in sources])[:-1], axis=1)]


def _label(fit: Fit, multiplier: Multiplier, g: int, source: int) -> str:
    """A coefficient that equations share has other impacts in each, so it needs other labels."""
    name, regressors = multiplier.names[source], fit._system.regressors
    for term in multiplier.inputs:
        own = regressors[term.place]
        if (term.equation, own.name) == (g, name) and term.place in fit._model.listed:
            return own.label
    return name if fit._options.estimator == "serial" else f"{name}_{g + 1}"


def _covariance(fit: Fit, multiplier: Multiplier, wanted: Wanted) -> Array | None:
    covariance = fit._estimates.full_covariance
    if covariance is not None:
        # Parameters that impacts do not use may lack a standard error.
        used = [term.place for term in (*multiplier.feedback, *multiplier.inputs)]
        known = np.isfinite(covariance[np.ix_(used, used)]).all()
        covariance = np.nan_to_num(covariance) if known else None
    if wanted.draws and covariance is None:
        raise SpsurError(
            "Draws need standard errors, and this fit has none. If it was fitted with cov=False, "
            f"use cov=True; for point values, pass {'nsim' if wanted.paper else 'R'}=0."
        )
    return covariance


def _held_fixed(fit: Fit, multiplier: Multiplier) -> list[str]:
    system, solved = fit._system, {term.place for term in multiplier.feedback}
    starts = np.searchsorted(system.equation_of, np.arange(fit.G))
    places = (starts[g] + at for g in range(fit.G) for at in responses_among(fit._model, g))
    names = [system.regressors[at].name for at in places if at not in solved]
    text = (
        f"The impacts hold {listing(dict.fromkeys(names))} fixed, although it moves with another "
        "equation's response."
    )
    return (
        [Note("held-fixed", text, warns=fit._options.is_instrumental)]
        if names and not fit._model.by_period
        else []
    )


def _static(
    fit: Fit,
    multiplier: Multiplier,
    sources: list[list[int]],
    covariance: Array | None,
    wanted: Wanted,
    notes: list[str],
) -> list[AverageImpacts]:
    """Each equation alone, so that one whose lag is not stable spoils no other."""
    weights, estimates = fit._system.weights, fit._estimates
    assert weights is not None
    place = {
        (term.equation, term.source, term.space_order): term.place for term in multiplier.inputs
    }
    lags = {term.equation: term.place for term in multiplier.feedback}
    places = []
    for g, own in enumerate(sources):
        betas, thetas = ([place.get((g, at, order), -1) for at in own] for order in (0, 1))
        places.append(
            Places(np.array(betas, dtype=int), np.array(thetas, dtype=int), lags.get(g, -1))
        )
    given = None
    if estimates.draws is not None:
        given = _stable_only(
            Stability(multiplier, weights, estimates.values), 0, estimates.draws, notes
        )
    draws = wanted.draws if given is None else len(given)
    found = equation_impacts(
        weights,
        estimates.values,
        covariance,
        places,
        draws,
        wanted.generator,
        wanted.orders,
        wanted.empirical,
        given,
    )
    notes += _unstable(fit, [g for g, own in enumerate(found) if own is None])
    if wanted.orders and any(term.space_order for term in multiplier.inputs):
        notes.append("As in R, each order includes the WX term, which reaches one step further.")
    notes += map(difference, _defects(fit, wanted.paper))
    return [own or _undefined(len(sources[g]), draws, wanted.orders) for g, own in enumerate(found)]


def _estimates_and_draws(
    fit: Fit, multiplier: Multiplier, covariance: Array | None, wanted: Wanted, notes: list[str]
) -> tuple[Array, int]:
    values, horizon = fit._estimates.values, wanted.horizon
    stability = Stability(multiplier, fit._system.weights, values)
    if not stability.is_solvable(values[None])[0]:
        raise SpsurError(
            "Impacts are not defined: at these estimates the feedback in space, and between the "
            "equations, grows without end. The instruments may be weak."
        )
    root = stability.largest_root(values[None])[0]
    if horizon == "long" and root >= 1:
        raise SpsurError(
            f"This model is not stable: its largest root is {root:.4g}, so a shock never dies out "
            "and there are no long-run impacts. Ask for horizon='short' or a number of periods, "
            "or fit the model to differences."
        )
    draws, redrawn = np.empty((0, len(values))), 0
    if fit._estimates.draws is not None:
        draws = _stable_only(stability, horizon, fit._estimates.draws, notes)
    elif wanted.draws and covariance is not None:
        check_dense_fits(wanted.draws, 8 * len(values), "The draws", "Ask for fewer.")
        choices = wanted.draws, wanted.generator, wanted.empirical
        draws, redrawn = stable_draws(stability, horizon, values, covariance, *choices)
    if redrawn > _MANY_UNSTABLE * wanted.draws and horizon == "long":
        notes.append(UNIT_ROOT)
    return np.vstack([values, draws]), redrawn


def _stable_only(stability: Stability, horizon: Horizon, draws: Array, notes: list[str]) -> Array:
    kept: Array = draws[stability.allows(draws, horizon)]
    if len(kept) < 2:
        raise SpsurError("Almost no bootstrap draw is stable, so the impacts have no intervals.")
    if len(kept) < len(draws):
        notes.append(
            f"Not stable, and left out: {counted(len(draws) - len(kept), 'bootstrap draw')}."
        )
    return kept


def _defects(fit: Fit, paper: bool) -> list[str]:
    """Where the R function of the same name gives something else."""
    estimator = fit._options.estimator
    if fit._model.effects is not None:
        return []
    if paper or estimator in ("serial", "components"):
        return ["impact-draws"] if estimator == "3sls" else []
    if not fit._options.structure.lag:
        return [] if fit._estimates.covariance is None else ["impact-se"]
    weights = fit._model.sample.weights[0]
    return [] if weights._is_row_standardised and not len(weights.islands) else ["impact-rows"]


def _unstable(fit: Fit, equations: list[int]) -> list[str]:
    """Instrumental variables can put a spatial lag where spillovers grow without end."""
    if not equations:
        return []
    system = fit._model.system
    low, high = fit._model.sample.weights[0]._operator.stable_interval
    lags = listing(f"{system.describe(g)}: {fit._estimates.lag[g]:.4g}" for g in equations)
    message = (
        f"Impacts are not defined where the spatial lag is outside the stable interval "
        f"({low:.4g}, {high:.4g}), as in {lags}."
    )
    if len(equations) == system.size:
        raise SpsurError(f"{message} Maximum likelihood keeps it inside.")
    warn(f"{message} They are NaN there.")
    return [message]


def _undefined(count: int, draws: int, orders: int) -> AverageImpacts:
    simulated, by_order = (np.full((3, n, count), np.nan) if n else None for n in (draws, orders))
    return AverageImpacts(np.full((3, count), np.nan), draws=simulated, by_order=by_order)
