"""A panel's counts, effects and forecast intervals, from NT × NT matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spsur_py as sp
from tests.oracles.small_panel import (
    DUMMIES,
    LAG,
    LISTW,
    ONE,
    PERIODS,
    UNITS,
    W,
    X,
    Y,
    fitted,
    jacobian,
)


@pytest.mark.parametrize(
    ("options", "observations", "parameters"),
    [
        ({"type": "slm", "effects": "twoways"}, 2 * (UNITS - 1) * (PERIODS - 1), 2 + 2 + 3),
        ({"function": sp.spsurpanel, "effects": "fixed"}, 2 * UNITS * (PERIODS - 1), 2 + 2 + 3),
    ],
)
def test_counts_reach_the_criteria_and_the_t_distribution(options, observations, parameters):
    fit = fitted(**options)
    assert (fit.nobs, fit.parameters) == (observations, parameters)
    assert_allclose(
        [fit.BIC(), *sp.anova(fit)["BIC"]], parameters * np.log(observations) - 2 * fit.LL
    )
    student = stats.t(observations - parameters)
    assert_allclose(fit.pvalues, 2 * student.sf(abs(fit.tvalues)))
    assert_allclose(fit.confint().iloc[:, 1], fit.coef() + student.ppf(0.975) * fit.bse)


def test_sigmas_variance_counts_what_the_effects_leave():
    fit, count = fitted("y1 ~ x1", type="sem", effects="unit"), UNITS * (PERIODS - 1)
    spillover, variance = (
        W @ np.linalg.inv(np.eye(UNITS) - fit.deltas.iloc[0] * W),
        fit.Sigma.iloc[0, 0],
    )
    mixed = np.trace(spillover) / variance
    information = [
        [UNITS / (2 * variance**2), mixed],
        [mixed, np.sum(spillover * (spillover + spillover.T))],
    ]
    assert_allclose(fit.resvar.iloc[:2, :2], np.linalg.inv(information) / (PERIODS - 1))
    assert fit.df_residual == count - 3


@pytest.mark.parametrize("effects", DUMMIES)
def test_effects_and_their_standard_errors_under_a_spatial_error(effects):
    fit = fitted("y1 ~ x1", type="sarar", effects=effects)
    labels, filtering = ["rho_1", "x1_1"], ONE - fit.spatial_error.iloc[0] * LAG
    columns = np.column_stack([LAG @ Y[:, 0], X[:, 0]])
    # GLS on the dummies. Beside unit effects, the time effects sum to zero.
    free = {"unit": np.eye(UNITS), "time": np.eye(PERIODS)}
    free["twoways"] = linalg.block_diag(np.eye(UNITS), linalg.helmert(PERIODS).T)
    design = filtering @ DUMMIES[effects] @ free[effects]
    gain = free[effects] @ np.linalg.pinv(design)
    moved = gain @ filtering @ columns
    covariance = fit.Sigma.iloc[0, 0] * gain @ gain.T
    covariance += moved @ fit.vcov().loc[labels, labels].to_numpy() @ moved.T
    kinds = ["unit", "time"] if effects == "twoways" else [effects]
    values, errors = (
        np.concatenate([fit[f"{kind}_effects{end}"]["y1"] for kind in kinds]) for end in ("", ".se")
    )
    assert_allclose(values, gain @ filtering @ (Y[:, 0] - columns @ fit.coef()[labels]))
    assert_allclose(errors, np.sqrt(covariance.diagonal()))


@pytest.mark.parametrize(("effects", "vcov"), [("twoways", "classical"), ("unit", "cluster")])
def test_forecast_intervals_add_up_every_source_of_error(effects, vcov):
    data = sp.dgp_panel(LISTW, PERIODS + 1, spatial_lag=0.3, time_lag=0.4, effects=effects, seed=1)
    fit = fitted("y1 ~ x1", data=data, type="sarar", effects=effects, dynamic=True, vcov=vcov)
    y, x = (data[name].to_numpy().reshape(-1, UNITS) for name in ("y1", "x1"))
    labels, identity, dated = (
        ["rho_1", "tau_1", "eta_1", "x1_1"],
        np.eye(UNITS),
        effects == "twoways",
    )
    filtering = identity - fit.spatial_error.iloc[0] * W
    period_mean = np.linalg.pinv(filtering.sum(axis=1, keepdims=True))[0] @ filtering  # by GLS

    def solved(theta):
        """The three forecasts, how they answer a shock in each period, and the time effects."""
        lag, time_lag, both, slope = theta
        now, before = identity - lag * W, time_lag * identity + both * W
        left = y[1:] @ now.T - y[:-1] @ before.T - slope * x[1:]
        path = dated * (left - left.mean(axis=0)) @ period_mean
        response = np.linalg.inv(np.kron(np.eye(3), now) - np.kron(np.eye(3, k=-1), before))
        given = np.tile(slope * x[-1] + left.mean(axis=0) + path[-1], 3)
        given[:UNITS] += before @ y[-1]
        return response @ given, response, path

    theta = fit.coef()[labels].to_numpy()
    forecast, response, path = solved(theta)
    errors = fit.Sigma.iloc[0, 0] * np.linalg.inv(filtering.T @ filtering)
    lasting = errors / PERIODS + dated * period_mean @ errors @ period_mean
    walk = np.mean(np.diff(path) ** 2) * np.minimum.outer([1, 2, 3], [1, 2, 3])
    in_effects = np.kron(np.ones((3, 3)), lasting) + np.kron(walk, np.ones((UNITS, UNITS)))
    slopes = jacobian(lambda theta: solved(theta)[0], theta)
    estimated = np.diag(slopes @ fit.vcov().loc[labels, labels].to_numpy() @ slopes.T)
    usual, fewest = stats.t([fit.df_residual, fit.t_df.min()]).ppf(0.95)
    for kind, to_come in {"confidence": 0, "prediction": np.kron(np.eye(3), errors)}.items():
        noise = np.diag(response @ (in_effects + to_come) @ response.T)
        table = fit.predict(steps=3, interval=kind, level=0.9)
        assert_allclose(table["y1"], forecast)
        margin = np.sqrt(usual**2 * noise + fewest**2 * estimated)
        assert_allclose(table["y1_high"] - forecast, margin, rtol=1e-4)
        assert_allclose(forecast - table["y1_low"], margin, rtol=1e-4)


def test_variances_count_among_the_parameters():
    assert fitted("y1 ~ x1", sp.spreml, errors="semsrre").parameters == 2 + 3 + 1
    assert fitted(type="slm", effects="unit", diagonal=True).parameters == 2 + 2 + 2
