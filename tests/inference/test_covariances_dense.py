"""The covariances of the panel estimators, from their scores written with NT × NT matrices."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import spsur_py as sp
from tests.oracles.serial_dense import covariance as serial_covariance
from tests.oracles.small_panel import (
    BY_PERIOD,
    BY_UNIT,
    DATA,
    DUMMIES,
    INDEX,
    LAG,
    LISTW,
    ONE,
    PERIODS,
    ROWS,
    UNITS,
    W,
    X,
    Y,
    annihilator,
    fitted,
    jacobian,
    meat_by_unit,
)
from tests.support import nearest, simulated

WITHIN, EARLIER = annihilator(BY_UNIT), np.eye(ROWS, k=-UNITS)


def covariance_of(fit, labels, **options):
    return fit.vcov(**options).loc[labels, labels].to_numpy()


@pytest.mark.parametrize(("effects", "errors"), [("random", "sar"), ("fixed", "sma")])
def test_the_sandwich_of_error_components(effects, errors):
    fit = fitted(function=sp.spsurpanel, effects=effects, errors=errors)
    precision = np.kron(np.linalg.inv(fit.Sigma_v), WITHIN)
    if effects == "random":
        precision += np.kron(np.linalg.inv(fit.Sigma_v + PERIODS * fit.Sigma_mu), ONE - WITHIN)
    blocks = [np.column_stack([np.ones(ROWS), x]) for x in X.T]
    x = linalg.block_diag(*(blocks if effects == "random" else (WITHIN @ X).T[:, :, None]))
    y = (Y if effects == "random" else WITHIN @ Y).T.ravel()
    big, identity = np.kron(np.eye(2), LAG), np.eye(2 * ROWS)
    links = fit.spatial_error.to_numpy().repeat(ROWS)[:, None] * big
    filtering = identity - links if errors == "sar" else np.linalg.inv(identity + links)
    spillover = big @ (np.linalg.inv(filtering) if errors == "sar" else filtering)
    x, e = filtering @ x, filtering @ (y - x @ fit.coefficients)
    v, scores, forms = precision @ e, [], {}
    for g, rows in enumerate(np.eye(2).repeat(ROWS, axis=1)):
        share = rows @ spillover.diagonal() / ROWS
        scores.append(rows * v * (spillover @ e - share * e))
        forms[x.shape[1] + g] = (rows * v)[:, None] * spillover * e
    meat = meat_by_unit(np.column_stack([x * v[:, None], *scores]), forms, np.tile(BY_UNIT, (2, 1)))
    bread = linalg.block_diag(
        np.linalg.inv(x.T @ precision @ x), covariance_of(fit, fit.spatial_error.index)
    )
    labels = [*fit.coefficients.index, *fit.spatial_error.index]
    found = covariance_of(fit.update(vcov="cluster"), labels, adjusted=False)
    assert_allclose(found, bread @ meat @ bread, rtol=1e-6)


def test_the_sandwich_of_a_serially_correlated_panel():
    fit = fitted("y1 ~ x1", sp.spreml, errors="sem2srre", lag=True)
    lag, error = fit.spatial_lag.iloc[0], fit.spatial_error.iloc[0]
    x, y, filtering = np.column_stack([np.ones(ROWS), X[:, 0]]), Y[:, 0], ONE - error * LAG
    u = y - lag * LAG @ y - x @ fit.coefficients

    def omega(point):
        return serial_covariance(0 * W, PERIODS, 1, *point, 0)

    in_time = np.array([fit.phi, fit.psi])
    e, precision = filtering @ u, np.linalg.inv(omega(in_time))
    v = precision @ e / fit.sigma2_e
    halves = [
        (omega(in_time + step) - omega(in_time - step)) / 4e-6 @ precision
        for step in 1e-6 * np.eye(2)
    ]
    spillovers = [LAG @ np.linalg.inv(ONE - value * LAG) for value in (error, lag)]
    regressors = [halves[0] @ e, halves[1] @ e, LAG @ u, filtering @ LAG @ y]
    shares = np.trace(halves + spillovers, axis1=1, axis2=2) / ROWS
    columns = np.column_stack([filtering @ x, np.transpose(regressors) - np.outer(e, shares)])
    forms = {at: v[:, None] * form * e for at, form in enumerate(spillovers, 4)}
    labels = [*fit.coefficients.index, "phi", "psi", "lambda", "rho"]
    bread = covariance_of(fit, labels, joint=True)
    found = covariance_of(fit.update(vcov="cluster"), labels, adjusted=False)
    assert_allclose(found, bread @ meat_by_unit(columns * v[:, None], forms) @ bread, rtol=1e-6)


@pytest.mark.parametrize("effects", ["unit", "twoways"])
def test_a_dynamic_fit_solves_unbiased_equations_and_has_their_covariance(effects):
    """Each score is (r − d·ε)′ε, where r = Fε + what is fixed and d = tr(MF)/tr(M)."""
    truth = {"spatial_lag": 0.3, "spatial_error": 0.2, "time_lag": 0.4}
    data = sp.dgp_panel(LISTW, PERIODS + 1, effects=effects, seed=1, **truth)
    fit = fitted("y1 ~ x1", data=data, type="sarar", effects=effects, dynamic=True)
    left, labels = annihilator(DUMMIES[effects]), ["rho_1", "tau_1", "eta_1", "lambda_1", "x1_1"]
    y, past, x = (
        part.to_numpy() for part in (data["y1"][UNITS:], data["y1"][:-UNITS], data["x1"][UNITS:])
    )

    def parts(theta):
        lag, time_lag, both, error, slope = theta
        filtering = ONE - error * LAG
        response = np.linalg.inv(ONE - lag * LAG - (time_lag * ONE + both * LAG) @ EARLIER)
        u = y - lag * LAG @ y - time_lag * past - both * LAG @ past - slope * x
        columns = filtering @ np.column_stack([LAG @ y, past, LAG @ past, u, x])
        e, columns[:, 3] = left @ columns[:, 3], LAG @ u
        forms = [each @ response for each in (LAG, EARLIER, LAG @ EARLIER)]
        forms = np.array([*forms, LAG @ np.linalg.inv(filtering), 0 * ONE])
        shares = np.trace(left @ forms, axis1=1, axis2=2) / np.trace(left)
        return left @ columns - np.outer(e, shares), e, forms, shares

    def score(theta):
        columns, e, *_ = parts(theta)
        return e @ columns

    theta = fit.coef()[labels].to_numpy()
    columns, e, forms, shares = parts(theta)
    variance, bread = e @ e / np.trace(left), np.linalg.inv(jacobian(score, theta))
    assert_allclose(bread @ score(theta), 0, atol=1e-6)
    assert_allclose(fit.Sigma, variance)
    centred = left @ forms - shares[:, None, None] * left
    meat = variance * columns.T @ columns + variance**2 * np.einsum("kij,lji->kl", centred, centred)
    assert_allclose(covariance_of(fit, labels), bread @ meat @ bread.T, rtol=1e-5)
    # The effects are taken out where a spillover arrives: MF one way, and FM the other.
    there, back = (dict(enumerate(e[:, None] * f * e)) for f in (left @ forms, forms @ left))
    meat = meat_by_unit(columns * e[:, None], there, returning=back)
    found = covariance_of(fit.update(vcov="cluster"), labels, adjusted=False)
    assert_allclose(found, bread @ meat @ bread.T, rtol=1e-5)


@pytest.mark.parametrize("function", [sp.spsurml, sp.spsur3sls])
def test_demeaned_rows_of_a_unit_count_together(function):
    fit = fitted(function=function, type="slm", demean=True, vcov="robust")
    assert_allclose(fit.vcov(adjusted=False), fit.update(vcov="cluster").vcov(adjusted=False))


def test_hc2_gives_back_what_time_effects_take_from_each_row():
    fit, left = fitted("y1 ~ x1", effects="time", vcov="robust"), annihilator(BY_PERIOD)
    x, e = left @ X[:, 0], annihilator(X[:, 0], BY_PERIOD) @ Y[:, 0]
    leverages = x**2 / (x @ x)
    hc2 = np.sum(leverages * e**2 / (1 - leverages)) / (x @ x)
    assert fit.bse["x1_1"] ** 2 == pytest.approx(hc2 * UNITS / (UNITS - 1))


def test_the_mean_of_the_periods_fits():
    options = {"function": sp.spsurpanel, "effects": "averaged", "method": "gm"}
    fit = fitted(**options)
    periods = [
        fitted(data=rows, **options | {"effects": "pooled"}) for _, rows in DATA.groupby("time")
    ]
    assert_allclose(fit.coef(), np.mean([each.coef() for each in periods], axis=0))
    expected = np.sum([each.rest_se**2 for each in periods], axis=0) / PERIODS**2
    assert_allclose(fit.rest_se**2, expected)
    # A spatial error's mean is biased. Its interval covers 95% of draws that have that bias.
    pooled = fit.update(effects="pooled")
    bias, reach = fit.spatial_error - pooled.spatial_error, stats.norm.ppf(0.975) * fit.deltas_se
    draws = stats.norm(bias, pooled.deltas_se)
    assert_allclose(draws.cdf(reach) - draws.cdf(-reach), 0.95)
    # Unit effects make two periods' estimates correlated, by the square of their share.
    random = fit.update(effects="random", moments="averaged")
    share = np.diag(random.Sigma_mu) / np.diag(random.Sigma_mu + random.Sigma_v)
    draws = stats.norm(bias, pooled.deltas_se * np.sqrt(1 + (PERIODS - 1) * share**2))
    reach = stats.norm.ppf(0.975) * random.deltas_se
    assert_allclose(draws.cdf(reach) - draws.cdf(-reach), 0.95)


@pytest.mark.parametrize("effects", ["random", "fixed"])
def test_the_variance_of_a_spatial_error_by_moments(effects):
    """Kapoor, Kelejian and Prucha's (2007) three moments within units, by the delta method."""
    fit = fitted("y1 ~ x1", sp.spsurpanel, effects=effects, method="gm", moments="initial")
    u = annihilator(X[:, 0], BY_UNIT if effects == "fixed" else np.ones(ROWS)) @ Y[:, 0]
    forms = WITHIN @ np.array([ONE, LAG.T @ LAG, (LAG + LAG.T) / 2])

    def moments(point):
        e = u - point[0] * LAG @ u
        return forms @ e @ e - point[1] * np.trace(forms, axis1=1, axis2=2)

    point = optimize.least_squares(moments, [0, 1], xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    gain = np.linalg.pinv(jacobian(moments, point))[0]
    spread = 2 * fit.Sigma_v.iloc[0, 0] ** 2 * np.einsum("kij,lji->kl", forms, forms)
    expected = [point[0], np.sqrt(gain @ spread @ gain)]
    assert_allclose([*fit.spatial_error, *fit.deltas_se], expected, rtol=1e-5)


def assert_among(found, possible):
    assert np.abs(np.asarray(possible) - found).min() < 1e-9 * abs(found)
    assert abs(found) > 1e-6


def sign_patterns(count):
    return np.array(list(product([-1.0, 1.0], repeat=count)))


def test_each_bootstrap_draw_is_a_refit_with_some_signs():
    """Two draws have the variance (difference)²/2, and few units have few patterns of signs."""
    weights = nearest(5, 2).toarray()
    data = sp.dgp_spsurpanel(
        weights, 6, p=[2], spatial_error=0.3, Sigma_v=[[1]], Sigma_mu=[[1]], seed=1
    )
    fit = sp.spsurpanel("y1 ~ x1", data, INDEX, weights, method="gm", effects="fixed")
    spread = np.kron(np.eye(6), np.linalg.inv(np.eye(5) - fit.spatial_error.iloc[0] * weights))
    e, mean = fit.residuals().to_numpy().ravel(), fit.predict()["y1"]
    slopes = [
        fit.update(data=data.assign(y1=mean + spread @ (np.tile(signs, 6) * e))).coef()["x1_1"]
        for signs in sign_patterns(5) * np.sqrt(5 / 4)
    ]
    drawn = fit.update(vcov="bootstrap", nboot=2, seed=1)
    assert_among(drawn.bse["x1_1"] * np.sqrt(2), np.subtract.outer(slopes, slopes))


def test_bootstrap_draws_get_back_what_the_fit_took_from_the_residuals():
    data = DATA.assign(state=DATA["unit"] % 4)
    fit = sp.spsurml("y1 ~ 1", data, cluster="state", vcov="bootstrap", nboot=2, seed=1)
    means = data.groupby("state")["y1"].mean()
    draws = sign_patterns(4) @ (means - means.mean()) / 4 * np.sqrt(4 / 3)
    assert_among(fit.bse.iloc[0] * np.sqrt(2), np.subtract.outer(draws, draws))
    # Satterthwaite's rule adds the noise of two draws to that of four clusters.
    assert_allclose(fit.t_df, 1 / (1 / 1 + 1 / 3))


def test_the_bootstrap_of_a_dynamic_model_rebuilds_the_past_responses():
    data = sp.dgp_panel(nearest(3, 1), 4, time_lag=0.3, seed=1)
    options = {"index": INDEX, "effects": "unit", "dynamic": True, "bias_correction": False}
    fit = sp.spsurml("y1 ~ 1", data, vcov="bootstrap", nboot=2, seed=1, **options)
    y, tau = data["y1"].to_numpy().reshape(4, 3), fit.time_lag.iloc[0]
    effects = (y[1:] - tau * y[:-1]).mean(axis=0)
    shocks = sign_patterns(9).reshape(-1, 3, 3) * (y[1:] - tau * y[:-1] - effects) * np.sqrt(3 / 2)
    paths = np.tile(y, (len(shocks), 1, 1))
    for t in range(3):
        paths[:, t + 1] = effects + tau * paths[:, t] + shocks[:, t]
    past = paths[:, :-1] - paths[:, :-1].mean(axis=1, keepdims=True)
    draws = np.sum(past * paths[:, 1:], axis=(1, 2)) / np.sum(past**2, axis=(1, 2))
    assert_among(fit.bse.iloc[0] * np.sqrt(2), np.subtract.outer(draws, draws))
    # Its intervals are percentiles, and those of two draws span that share of their distance.
    assert_allclose(np.ptp(fit.confint(level=0.8).to_numpy()), 0.8 * fit.bse * np.sqrt(2))


def test_without_lee_and_yu_each_variance_is_that_of_its_own_regression():
    options = {"effects": "fixed", "method": "gm", "LeeYu": False, "diagonal": True}
    fit = fitted(function=sp.spsurpanel, **options)
    for g, error in enumerate(fit.spatial_error):
        x, y = (WITHIN @ (ONE - error * LAG) @ each[:, g] for each in (X, Y))
        variance = y @ annihilator(x) @ y / (ROWS - 1)
        assert fit.rest_se.iloc[g] ** 2 == pytest.approx(variance / (x @ x))


@pytest.mark.parametrize(
    ("kernel", "weights"),
    [  # at a quarter, a half and three quarters of the cutoff
        ("bartlett", [3 / 4, 1 / 2, 1 / 4]),
        ("parzen", [23 / 32, 1 / 4, 1 / 32]),
        ("epanechnikov", [15 / 16, 3 / 4, 7 / 16]),
        ("bisquare", [225 / 256, 9 / 16, 49 / 256]),
        ("uniform", [1, 1, 1]),
    ],
)
def test_each_kernel_weights_the_lags_of_driscoll_and_kraay(kernel, weights):
    data = sp.dgp_panel(nearest(4, 2), 30, effects="pooled", seed=1)
    options = {"vcov": "driscoll-kraay", "cutoff": 3, "kernel": kernel}
    fit = sp.spsurml("y1 ~ 1", data, index=INDEX, effects="pooled", **options)
    means = (data.groupby("time")["y1"].mean() - data["y1"].mean()).to_numpy()
    lagged = [means[lag:] @ means[:-lag] for lag in (1, 2, 3)]
    assert_allclose(fit.vcov(adjusted=False), (means @ means + 2 * np.dot(weights, lagged)) / 30**2)


def test_moments_under_time_effects_have_mean_zero_whatever_the_variances():
    fit = fitted("y1 ~ x1", sp.spsurgs3sls, type="sem", effects="time", het=True)
    u, centre = annihilator(X[:, 0], BY_PERIOD) @ Y[:, 0], np.eye(UNITS) - 1 / UNITS
    forms = []
    for form in (W.T @ W, W):
        # The diagonal is chosen so that, once the mean is out, no unit's own square is left.
        form = form - np.diag(np.linalg.solve(centre**2, np.diag(centre @ form @ centre)))
        forms.append(np.kron(np.eye(PERIODS), centre @ form @ centre))

    def moments(error):
        e = u - error * LAG @ u
        return np.array(forms) @ e @ e

    best = optimize.least_squares(moments, 0, xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    assert_allclose(fit.spatial_error, best, rtol=1e-6)


def test_a_sandwichs_degrees_of_freedom_widen_the_intervals_of_coefficients_and_impacts():
    fit = fitted("y1 ~ x1", type="slm", effects="unit", vcov="cluster")
    assert_allclose(fit.confint().iloc[:, 1], fit.coef() + stats.t(fit.t_df).ppf(0.975) * fit.bse)
    assert_allclose(fit.pvalues, 2 * stats.t(fit.t_df).sf(abs(fit.tvalues)))
    # Without Wy the direct impact is the coefficient, so its draws have that one's t.
    drawn = fit.update(type="slx", vcov="bootstrap", nboot=9, seed=1)
    impacts, point = drawn.impacts(), drawn.coef()["x1_1"]
    draws = impacts.sres["direct"]["x1_1"]
    assert drawn.bse["x1_1"] == pytest.approx(draws.std())
    stretch = stats.t(drawn.t_df["x1_1"]).ppf(0.9) / stats.norm.ppf(0.9)
    expected = point + (np.array([draws.min(), draws.max()]) - point) * stretch
    assert_allclose(impacts.confint(level=0.8).loc[("x1_1", "direct")], expected, rtol=1e-6)


def test_the_textbooks_covariance_counts_every_row_of_long_data():
    """Long data is solved on a few rows that have the same cross-products."""
    data, formula = simulated(LISTW.sparse, [0.3], [0], periods=1251)
    fit = fitted(formula, sp.spsur3sls, data, effects="pooled", vcov="textbook")

    def lagged(columns):
        return (W @ columns.reshape(-1, UNITS, columns.shape[1])).reshape(columns.shape)

    x, y, ones = data[["x1", "z1"]].to_numpy(), data[["y1"]].to_numpy(), np.ones((len(data), 1))
    instruments = np.linalg.qr(np.hstack([ones, x, lagged(x), lagged(lagged(x))]))[0]
    z = np.hstack([lagged(y), ones, x])
    explained = instruments.T @ z
    e = y - z @ np.linalg.pinv(explained) @ (instruments.T @ y)
    assert_allclose(fit.vcov(), e.var(ddof=1) * np.linalg.inv(explained.T @ explained))
