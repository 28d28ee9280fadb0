"""A fit's tests of its own assumptions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spsur_py import report
from spsur_py._types import Array
from spsur_py.design.endogenous import has_unit_effects, responses_among, simultaneous_terms
from spsur_py.design.panel import Panel
from spsur_py.estimators.spillovers import Dynamics, Spillover, through_filter
from spsur_py.inference.chosen_covariance import estimate
from spsur_py.inference.diagnostics import jarque_bera, koenker
from spsur_py.inference.moran import Regression, residual_moran
from spsur_py.report import Line
from spsur_py.results.base import WholeTable
from spsur_py.results.hypothesis import HypothesisTest, HypothesisTests

if TYPE_CHECKING:
    from spsur_py.results.fits.fit import Fit

_LEVEL = 0.05
_MOST_DRIVERS = 1000


def _drivers(fit: Fit, rows: int) -> list[Array]:
    """What the variance may depend on: the exogenous regressors, and the number of neighbours."""
    system, found = fit._system, []
    for g, equation in enumerate(system.equations):
        endogenous = responses_among(fit._model, g)
        kept = [
            not (own.role or own.declared_endogenous or at in endogenous)
            for at, own in enumerate(equation.regressors)
        ]
        columns = [equation.x[:, kept]]
        if system.weights is not None:
            columns.append(system.panel.repeat_units(np.diff(system.weights._matrix.indptr)))
        found.append(np.column_stack(columns)[-rows:])
    return found


def _innovations_panel(fit: Fit) -> Panel:
    """Filtering out serial correlation costs the first period."""
    return fit._model.panel.in_periods(slice(int(fit._options.serial), None))


def _heteroskedasticity(innovations: Array, drivers: list[Array], panel: Panel) -> HypothesisTest:
    statistic, df = koenker(innovations, drivers, panel)
    return HypothesisTest("Heteroskedasticity (Koenker)", statistic, df, "constant variance")


def _is_within_units(fit: Fit) -> bool:
    """Whether the innovations are deviations from each unit's mean."""
    removed = has_unit_effects(fit._model) or fit._options.effects in ("fixed", "random")
    return fit.Tm > 1 and removed


def regression(fit: Fit, g: int) -> Regression:
    """Equation g as Moran's test needs it, with what was estimated in it."""
    model, system, options, estimates = fit._model, fit._model.within, fit._options, fit._estimates
    equation = system.equations[g]
    places = np.flatnonzero(system.equation_of == g)
    lag, error = float(estimates.lag[g]), float(estimates.error[g])
    time_lags = [estimates.by_equation(kind)[g] for kind in ("time lag", "space-time lag")]
    dynamics = Dynamics(system.weights, system.panel.units, lag, *time_lags)
    errors = system.terms_of("spatial error")
    moving_average, error_weights = options.process == "sma", errors[g].weights if errors else None
    process = Dynamics(error_weights, system.panel.units, -error if moving_average else error)

    def filtered(values: Array) -> Array:
        if not error:
            return values
        return (
            process.respond(values) if moving_average else values - error * process.lagged(values)
        )

    def differenced(values: Array) -> Array:
        if not options.serial:
            return values
        psi = estimates.by_equation("serial correlation")[g]
        return np.asarray(values[system.panel.units :] - psi * values[: -system.panel.units])

    # With unit effects a past response is correlated with the residuals, as Wy is.
    roles = (
        {"time lag": (False, True), "space-time lag": (True, True)}
        if system.panel.unit_effects
        else {}
    )
    lags_of = {
        at: roles[each.role] for at, each in enumerate(equation.regressors) if each.role in roles
    }
    endogenous = {at for at, each in enumerate(equation.regressors) if each.declared_endogenous}
    endogenous |= set(simultaneous_terms(model)[g])
    columns = equation.x
    if fit._system.has_lag:
        lags_of[len(places)] = (True, False)
        columns = np.column_stack([columns, system.lagged_response(equation)])
        places = np.append(places, estimates.positions("spatial lag")[g])
    # The likelihood's scores serve any estimator, if Wy alone is endogenous and its lag is stable.
    unstable = False
    if lag and system.weights is not None:
        unstable = not system.weights._operator.is_stable(estimates.lag)[g]
    if options.is_instrumental and (endogenous or unstable):
        endogenous, lags_of = endogenous | set(lags_of), {}
    disturbances = equation.y - columns @ estimates.values[places]
    columns, residuals = differenced(filtered(columns)), differenced(filtered(disturbances))
    responding: list[tuple[Array, Spillover]] = [
        (columns[:, at], through_filter(dynamics.spillover(*kind), system, error))
        for at, kind in lags_of.items()
    ]
    if fit._system.has_error:
        spillover = process.spillover(in_space=True, in_time=False)
        responding.append((spillover(residuals, False), spillover))
    instrumented, covariance = sorted(endogenous), np.zeros((0, 0))
    if instrumented:
        if estimates.covariance is None:
            estimates = estimate(model, replace(options, standard_errors=True, trace=False))
        assert estimates.covariance is not None
        covariance = estimates.covariance[np.ix_(places[instrumented], places[instrumented])]
    return Regression(
        residuals,
        np.delete(columns, [*lags_of, *instrumented], axis=1),
        responding,
        columns[:, instrumented],
        covariance,
        period_effect=filtered(np.ones(system.panel.units)),
        unit_effects=_is_within_units(fit),
        dynamic=any(in_time for _, in_time in lags_of.values()),
        robust=fit.vcov_type != "classical",
    )


def diagnostic_tests(fit: Fit) -> list[tuple[str, HypothesisTest]]:
    """Each with the response that it is about, or "all"."""
    innovations, matrices = fit._innovations(), fit._model.sample.weights
    weights = matrices[:2][-1] if matrices else None  # listw2, if it was given
    drivers, rows = _drivers(fit, len(innovations)), []
    panel = _innovations_panel(fit)
    if fit.G > 1 and sum(own.shape[1] for own in drivers) <= _MOST_DRIVERS:
        rows.append(("all", _heteroskedasticity(innovations, drivers, panel)))
    demeaned = panel if _is_within_units(fit) else None
    for g, (response, column) in enumerate(zip(fit._responses, innovations.T, strict=True)):
        tests = [
            _heteroskedasticity(column[:, None], [drivers[g]], panel),
            HypothesisTest(
                "Normality (Jarque-Bera)", *jarque_bera(column, demeaned), "normal errors"
            ),
        ]
        if weights is not None and fit.N > 3:
            linked = fit.N - len(weights.islands)
            found, mean, variance = residual_moran(regression(fit, g), weights._matrix, linked)
            z, null = (found - mean) / np.sqrt(variance), "no spatial correlation is left"
            tests.append(HypothesisTest("Spatial correlation (Moran)", z, None, null, "normal"))
        rows += [(response, test) for test in tests]
    return rows


def diagnostics_table(fit: Fit) -> pd.DataFrame:
    """See `Fit.diagnostics`."""
    rows = diagnostic_tests(fit)
    table = HypothesisTests("", [test for _, test in rows]).tidy()
    table.insert(1, "response", [response for response, _ in rows])
    return WholeTable(table.sort_values("test", kind="stable", ignore_index=True))


def covariance_lines(fit: Fit) -> Iterator[Line]:
    """Name the covariance. If it is the classical one, say whether the data contradict it."""
    estimates = fit._estimates
    if estimates.covariance is None:
        return
    yield Line(f"Standard errors: {estimates.covariance_name}")
    innovations = fit._innovations()
    drivers = _drivers(fit, len(innovations))
    is_robust = fit.vcov_type not in ("classical", "textbook")
    if is_robust or sum(own.shape[1] for own in drivers) > _MOST_DRIVERS:
        return
    test = _heteroskedasticity(innovations, drivers, _innovations_panel(fit))
    if test.parameter:
        yield Line(
            f"{test.method}: {report.number(test.statistic)}  p-value: "
            f"({report.p_value(test.p_value)})  df: {test.parameter}  H0: {test.null}"
        )
    if test.p_value < _LEVEL:
        advice = fit._options.heteroskedasticity_advice(fit._system)
        yield Line(f"The variance is not constant, so intervals may mislead: {advice}.")
