"""Test statistics, with their degrees of freedom and p-values, from their textbook formulas."""

from itertools import permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import spsur_py as sp
from tests.oracles.dense_sur import DenseSUR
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
    correlation,
    fitted,
    jacobian,
    meat_by_unit,
    quadratic,
)
from tests.oracles.surpanel_dense import Dense, derivatives
from tests.support import nearest, simulated

WITHIN = annihilator(BY_UNIT)


def assert_chi2(test, statistic, df, rtol=1e-7):
    assert_allclose([test.statistic, test.df], [statistic, df], rtol=rtol)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, df), abs=0)


def strata(dense, effects, beta, error):
    """The innovations' cross-products and their count, within and between units."""
    x = dense.slopes if effects == "fixed" else dense.x
    e = dense.columns(np.linalg.solve(dense.spread(error), dense.y - x @ beta))
    parts = {
        "fixed": [dense.within],
        "random": [dense.within, dense.means],
        "pooled": [dense.within + dense.means],
    }
    return [(e.T @ part @ e, np.trace(part)) for part in parts[effects]]


def concentrated(dense, effects, beta, error):
    """The log-likelihood at the best covariances, but for a constant."""
    parts = strata(dense, effects, beta, error)
    share = sum(count for _, count in parts) / len(dense.means)
    squares = sum(count * np.linalg.slogdet(products)[1] for products, count in parts)
    return -squares / 2 - share * np.linalg.slogdet(dense.spread(error))[1]


@pytest.mark.parametrize("effects", ["random", "fixed", "pooled"])
def test_diagonality_of_error_components(effects):
    dense = Dense("sar")
    fit = dense.fit(effects=effects)
    small, large = (
        (each.coefficients, each.spatial_error) for each in (fit.update(diagonal=True), fit)
    )
    parts = strata(dense, effects, *small)
    score = sum(count * correlation(products) ** 2 for products, count in parts)
    assert_chi2(sp.diagonalitytest(fit), score, len(parts))
    if effects == "fixed":
        assert_chi2(sp.diagonalitytest(fit.update(LeeYu=False)), score, 1, rtol=1e-6)
    ratio = 2 * (concentrated(dense, effects, *large) - concentrated(dense, effects, *small))
    ratio -= sum(count * np.log(1 - correlation(products) ** 2) for products, count in parts)
    assert_chi2(sp.diagonalitytest(fit, "lr"), ratio, len(parts))


def test_diagonality_under_a_singular_covariance_of_effects_is_wilks_ratio():
    dense = Dense("sar", Sigma_mu=[[2, 0], [0, 0]], seed=1)
    fit = dense.fit()
    assert np.linalg.matrix_rank(fit.Sigma_mu, 1e-8) == 1
    small = fit.update(diagonal=True)
    parts = strata(dense, "random", small.coefficients, small.spatial_error)
    wilks = -sum(count * np.log(1 - correlation(products) ** 2) for products, count in parts)
    assert_chi2(sp.diagonalitytest(fit, "lr"), wilks, 2)


@pytest.mark.parametrize("effects", ["random", "fixed"])
def test_constancy_of_error_components(effects):
    dense = Dense("sar", units=12, periods=3, spatial_error=[0.4, 0.2])
    fit = dense.fit(effects=effects)
    free = np.r_[fit.coefficients, fit.spatial_error]

    def loglik(point):
        return concentrated(dense, effects, point[:-2], point[-2:])

    tie = linalg.block_diag(np.eye(len(free) - 2), np.ones((2, 1)))
    tied = tie @ optimize.minimize(lambda x: -loglik(tie @ x), free[:-1], jac="3-point").x
    score, hessian = derivatives(loglik, tied)
    assert_chi2(sp.constancytest(fit), quadratic(score, -hessian), 1, rtol=1e-4)
    assert_chi2(sp.constancytest(fit, "lr"), 2 * (loglik(free) - loglik(tied)), 1)


@pytest.mark.parametrize("effects", DUMMIES)
@pytest.mark.parametrize("het", [False, True])
def test_breusch_pagan_counts_what_the_effects_leave(effects, het):
    fit = fitted(type="slm", effects=effects, het=het)
    left = annihilator(DUMMIES[effects])
    e = left @ (Y - LAG @ Y * fit.spatial_lag.to_numpy() - X * fit.coefficients.to_numpy())
    assert_allclose(fit.Sigma, e.T @ e / np.trace(left), rtol=1e-6)
    assert_allclose(fit.BP, np.trace(left) * correlation(e.T @ e) ** 2, rtol=1e-6)


def test_robust_diagonality_of_three_equations_is_hotellings_test():
    data, formula = simulated(LISTW.sparse, [0, 0, 0], [0, 0, 0], PERIODS)
    fit = fitted(formula, data=data, effects="unit", vcov="cluster")
    e = fit.update(diagonal=True).residuals().to_numpy()
    sums = BY_UNIT.T @ (e[:, [0, 0, 1]] * e[:, [1, 2, 2]])
    squared = UNITS * quadratic(sums.mean(axis=0), np.cov(sums.T))
    test = sp.diagonalitytest(fit)
    expected = squared * (UNITS - 3) / (3 * (UNITS - 1))
    assert_allclose([test.statistic, test.df, test.denominator_df], [expected, 3, UNITS - 3])
    assert test.p_value == pytest.approx(stats.f.sf(expected, 3, UNITS - 3))


def test_lm_tests_under_heteroskedasticity():
    weights = nearest(30)
    data, formula = simulated(weights, [0.3, 0.1], [0.2, 0.4])
    null = sp.spsurml(formula, data, control={"mle": True})
    dense, w = DenseSUR(data, 2, weights), weights.toarray()
    y, xs = dense.y.reshape(2, -1).T, np.split(dense.x, 2)
    precision = np.linalg.inv(null.Sigma)

    def parts(beta):
        e = y - np.column_stack([x @ beta for x in xs])
        v = e @ precision
        on_beta = sum(x * v[:, [g]] for g, x in enumerate(xs))
        return np.hstack([on_beta, w @ y * v, w @ e * v]), e, v

    scores, e, v = parts(null.coefficients.to_numpy())
    slopes = jacobian(lambda beta: parts(beta)[0].sum(axis=0), null.coefficients.to_numpy())
    net = np.hstack([-slopes[6:] @ np.linalg.inv(slopes[:6]), np.eye(4)])
    forms = {6 + at: v[:, [at % 2]] * w * e[:, at % 2] for at in range(4)}
    variance = net @ meat_by_unit(scores, forms, np.eye(30)) @ net.T
    information = dense.score_and_information(dense.theta(null), dense.directions("free", "free"))[
        1
    ]
    partialled = np.linalg.inv(np.linalg.inv(information)[6:10, 6:10])
    lags, errors = np.split(np.eye(4), 2)

    def starred(tested, held):
        return tested - tested @ partialled @ held.T @ np.linalg.solve(
            held @ partialled @ held.T, held
        )

    contrasts = [lags, errors, starred(lags, errors), starred(errors, lags), np.eye(4)]
    tests = sp.lmtestspsur(formula, data, listw=weights, het=True)
    for test, rows in zip(tests, contrasts, strict=True):
        expected = quadratic(rows @ net @ scores.sum(axis=0), rows @ variance @ rows.T)
        assert_chi2(test, expected, len(rows), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"LeeYu": False}, {"vcov": "robust"}])
def test_hausman_contrasts_the_estimates_within_and_between_units(options):
    x, y = WITHIN @ X[:, 0], WITHIN @ Y[:, 0]
    slope = x @ y / (x @ x)
    variance = np.sum((y - slope * x) ** 2) / np.trace(WITHIN) / (x @ x)
    design = np.column_stack([np.ones(UNITS), BY_UNIT.T @ X[:, 0] / PERIODS])
    means, left = BY_UNIT.T @ Y[:, 0] / PERIODS, annihilator(design)
    gain, e = np.linalg.pinv(design)[1], left @ means
    fit = fitted("y1 ~ x1", effects="unit", **options)
    if "vcov" in options:
        variance = fit.bse["x1_1"] ** 2 + gain**2 @ (e**2 / left.diagonal())  # HC2
    else:
        variance += gain @ gain * (e @ e) / UNITS
    assert_chi2(sp.hausmantest(fit), (slope - gain @ means) ** 2 / variance, 1)


@pytest.mark.parametrize("vcov", ["classical", "robust"])
def test_effects_of_a_system_are_tested_by_gls_on_dummies(vcov):
    fit = fitted(effects="twoways", vcov=vcov)
    whiten = np.kron(np.linalg.cholesky(np.linalg.inv(fit.Sigma)).T, ONE)

    def squares(dummies):
        design = whiten @ linalg.block_diag(*(np.column_stack([x, dummies]) for x in X.T))
        left, y = annihilator(design), whiten @ Y.T.ravel()
        return y @ left @ y, np.trace(left)

    (full, spare), e = squares(DUMMIES["twoways"]), fit.residuals().to_numpy()
    for test, others in zip(sp.effectstest(fit), (BY_PERIOD, BY_UNIT), strict=True):
        part, more = squares(others)
        # The inverse of an estimated Σ is too large, which costs G(G − 1) degrees of freedom.
        expected = (part - full) / (more - spare) / (full / (spare - 2))
        if vcov == "robust" and others is BY_PERIOD:
            # Unequal variances widen ln F. Equal ones make these sums χ² on G(T − 1).
            sums, df = BY_UNIT.T @ np.diag(e @ np.linalg.inv(fit.Sigma) @ e.T), 2 * (PERIODS - 1)
            expected **= (np.mean(sums**2) / sums.mean() ** 2 * df / (df + 2)) ** -0.5
        found = [test.statistic, test.df, test.denominator_df]
        assert_allclose(found, [expected, more - spare, spare], rtol=1e-6)
        assert test.p_value == pytest.approx(stats.f.sf(*found), abs=0)


def test_unit_effects_of_a_dynamic_model_allow_for_the_estimates_by_the_delta_method():
    data = sp.dgp_panel(LISTW, PERIODS + 1, time_lag=0.4, seed=2)
    fit = fitted("y1 ~ x1", data=data, effects="unit", dynamic=True)
    y = data["y1"].to_numpy()
    columns = np.column_stack([y[:-UNITS], data["x1"][UNITS:]])
    between, theta = annihilator(np.ones(ROWS)) - WITHIN, fit.coef().to_numpy()
    count, spare, covariance = UNITS - 1, np.trace(WITHIN) - 2, fit.vcov().to_numpy()

    def log_f(theta):
        u = y[UNITS:] - columns @ theta
        return np.log((u @ between @ u / count) / (u @ WITHIN @ u / spare))

    # The estimates' error adds to the mean of the numerator, and to the variance of ln F.
    added = np.trace(covariance @ columns.T @ between @ columns) / fit.Sigma.iloc[0, 0]
    usual, slopes = 2 / count + 2 / spare, jacobian(log_f, theta)
    deviate = (log_f(theta) - np.log(1 + added / count)) / np.sqrt(
        usual + slopes @ covariance @ slopes
    )
    assert sp.effectstest(fit)["unit"].statistic == pytest.approx(np.exp(deviate * usual**0.5))


@pytest.mark.parametrize("periods", [6, 40])
def test_the_weighted_cd_statistic_is_that_of_some_even_split_of_the_units(periods):
    data = sp.dgp_panel(nearest(6, 2), periods, effects="twoways", seed=1)
    loadings, factor = np.linspace(-2, 2, 6), np.random.default_rng(0).normal(size=periods)
    data["y1"] += np.outer(factor, loadings).ravel()
    fit = sp.spsurml("y1 ~ x1", data, index=INDEX, effects="twoways")
    pairs = np.triu(np.corrcoef(fit.residuals().to_numpy().reshape(periods, 6).T), 1)
    screened = np.abs(pairs)[np.abs(pairs) > 2 * np.sqrt(np.log(6) / periods)].sum()
    splits = np.array([signs for signs in product([-1, 1], repeat=6) if not sum(signs)])
    possible = np.diag(splits @ pairs @ splits.T) * np.sqrt((periods - 1) / 15) + screened
    test = sp.pcdtest(fit)
    assert np.abs(possible - test.statistic).min() < 1e-9
    assert test.mean_correlation == pytest.approx(pairs.sum() / 15)


def diagnostic(fit, name):
    table = fit.diagnostics()
    return table[table["test"].str.contains(name)].iloc[0]


def test_koenker_in_a_panel_allows_for_what_a_units_squares_share():
    fit = fitted("y1 ~ x1", effects="unit", listw=None)
    squares, x = fit.residuals().to_numpy().ravel() ** 2, X[:, 0] - X[:, 0].mean()
    squares = squares - squares.mean()
    variance = sum(
        (x @ part @ x) * (squares @ part @ squares) / np.trace(part)
        for part in (WITHIN, ONE - WITHIN)
    )
    assert diagnostic(fit, "Koenker")["statistic"] == pytest.approx((x @ squares) ** 2 / variance)


def test_jarque_bera_within_units_has_lomnickis_variances():
    fit = fitted("y1 ~ x1", effects="unit")
    e, correlations = fit.residuals().to_numpy().ravel(), WITHIN[0] / WITHIN[0, 0]
    expected = ROWS * stats.skew(e) ** 2 / (6 * np.sum(correlations**3))
    expected += ROWS * stats.kurtosis(e) ** 2 / (24 * np.sum(correlations**4))
    assert diagnostic(fit, "Jarque")["statistic"] == pytest.approx(expected)


def moran_deviate(u, x, spillover=None, robust=False):
    """Of u's residuals on x and period dummies, net of the score of a spatial error."""
    periods = len(u) // UNITS
    left = annihilator(x, np.eye(periods).repeat(UNITS, axis=0))
    count, e = np.trace(left), left @ u
    matrices = [np.kron(np.eye(periods), W), *([] if spillover is None else [spillover])]
    forms = [left @ (each + each.T) @ left / 2 for each in matrices]
    forms = [form - np.trace(form) / count * left for form in forms]
    # What x and the dummies took out of u enters the spatial error's score as a regressor does.
    linear = np.zeros((len(forms), len(u)))
    if spillover is not None:
        linear[1] = left @ spillover @ (u - e)
    variance = e @ e / count
    scores = np.array([e @ form @ e for form in forms]) + linear @ e
    traces = np.array([[np.sum(a * b) for a in forms] for b in forms])
    row = np.linalg.inv(2 * traces + linear @ linear.T / variance)[0]
    deviate = row @ scores / variance / np.sqrt(row[0] * count / (count + 2))
    # Two units' products vary more than that, by a factor that the data show.
    products = e.reshape(periods, UNITS).T @ e.reshape(periods, UNITS)
    sizes, apart = products.diagonal(), ~np.eye(UNITS, dtype=bool)
    if robust:
        spread = np.average(products**2, weights=(W + W.T) ** 2) / sizes.mean() ** 2
        return deviate / np.sqrt((periods - 1) * spread)
    return deviate / np.sqrt(
        periods * np.sum(products[apart] ** 2) / np.outer(sizes, sizes)[apart].sum()
    )


def test_diagnostics_take_out_serial_correlation():
    fit = fitted("y1 ~ x1", sp.spreml, errors="sr")
    difference = ONE[UNITS:] - fit.psi * ONE[:-UNITS]
    e = difference @ (Y[:, 0] - np.polyval(fit.coefficients.iloc[::-1], X[:, 0]))
    assert diagnostic(fit, "Jarque")["statistic"] == pytest.approx(stats.jarque_bera(e).statistic)
    assert sp.moran_test(fit, LISTW).statistic == pytest.approx(
        moran_deviate(e, difference @ X[:, 0])
    )


def test_moran_after_a_moving_average():
    fit = fitted("y1 ~ x1", sp.spsurpanel, effects="pooled", errors="sma")
    u = Y[:, 0] - np.polyval(fit.coefficients.iloc[::-1], X[:, 0])
    inverse = np.linalg.inv(ONE + fit.spatial_error.iloc[0] * LAG)
    expected = moran_deviate(inverse @ u, inverse @ X[:, 0], LAG @ inverse)
    assert sp.moran_test(fit).statistic == pytest.approx(expected)


def test_moran_under_a_robust_covariance():
    fit = fitted("y1 ~ x1", effects="unit", vcov="robust")
    expected = moran_deviate(Y[:, 0], np.column_stack([X[:, 0], BY_UNIT]), robust=True)
    assert sp.moran_test(fit).statistic == pytest.approx(expected)


def test_morans_moments_in_a_panel_are_those_of_its_null():
    w, values = nearest(6, 2).toarray(), np.random.default_rng(0).normal(size=(3, 6))
    centred = values - values.mean(axis=1, keepdims=True)
    products = centred.T @ centred / np.sum(centred**2)
    shuffled = [np.sum(w * products[np.ix_(at, at)]) for at in permutations(range(6))]
    options = {"listw": w, "order": ("rows", "by_period")}
    test = sp.moran_test(values.ravel(), **options)
    assert_allclose(test.estimate, [shuffled[0], np.mean(shuffled), np.var(shuffled)])
    # For normal data every rotation of the five contrasts is as likely.
    form = linalg.helmert(6) @ (w + w.T) @ linalg.helmert(6).T / 2
    spreads = np.sum(form**2) - np.trace(form) ** 2 / 5, np.sum(products**2) - 1 / 5
    normal = sp.moran_test(values.ravel(), randomisation=False, **options)
    assert normal.estimate["Variance"] == pytest.approx(2 * np.prod(spreads) / (4 * 7))
    for tail, p_value in {"greater": stats.norm.sf, "less": stats.norm.cdf}.items():
        one_sided = sp.moran_test(values.ravel(), alternative=tail, **options)
        assert one_sided.p_value == pytest.approx(p_value(test.statistic))


@pytest.mark.parametrize("function", [sp.spsur3sls, sp.spsurgs3sls])
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_instruments_count_what_the_effects_leave(function):
    fit, left = fitted(function=function, type="slm", effects="unit"), WITHIN
    count, residuals, spans, strengths = np.trace(left), [], [], []
    for y, x in zip(Y.T, X.T, strict=True):
        instruments = left @ np.column_stack([x, LAG @ x, LAG @ LAG @ x])
        z = left @ np.column_stack([x, LAG @ y])
        explained = z - annihilator(instruments) @ z
        residuals.append(left @ y - z @ np.linalg.pinv(explained) @ y)
        spans.append(linalg.orth(annihilator(explained) @ instruments, 1e-10))
        short, full = (z[:, 1] @ annihilator(h) @ z[:, 1] for h in (z[:, 0], instruments))
        strengths.append([(short - full) / 2 / (full / (count - 3)), 2, count - 3])
    e = np.column_stack(residuals)
    assert_allclose(fit.Sigma, e.T @ e / count)
    assert_allclose(fit.BP, count * correlation(e.T @ e) ** 2)
    if function is sp.spsurgs3sls:
        assert_allclose(fit.first_stage[["F", "df1", "df2"]], strengths)
        spare = linalg.block_diag(*spans)
        variance = spare.T @ np.kron(e.T @ e / count, ONE) @ spare
        assert_chi2(fit.overid["system"], quadratic(spare.T @ e.T.ravel(), variance), 2)


def test_likelihood_ratios_on_a_boundary_follow_their_mixtures():
    data, formula = simulated(LISTW.sparse, [0, 0], [0.2, 0.2], PERIODS, seed=1)
    data["y1"] += 0.4 * BY_UNIT @ np.cos(np.arange(UNITS))
    test = sp.bsjktest("y1 ~ x1 + z1", data, INDEX, LISTW, "J", "lr")
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, [2, 3]).mean(), abs=0)
    # Kuriki's (1993) weights for a 2 × 2 covariance, beside two free spatial parameters.
    large = fitted(formula, sp.spsurpanel, data)
    row = sp.anova(large.update(effects="pooled", errors=None), large).iloc[1]
    weights = np.array([2 - 2**0.5, 2**0.5, 2**0.5, 2 - 2**0.5]) / 4
    expected = stats.chi2.sf(row["LRtest"], [2, 3, 4, 5]) @ weights
    assert row["p.val"] == pytest.approx(expected, rel=0.01, abs=0)  # the package draws them


def test_conditional_f_is_that_of_sanderson_and_windmeijer():
    generator = np.random.default_rng(0)
    z = generator.normal(size=(ROWS, 3))
    endogenous = z @ [[1, 0.5], [0.5, -1], [1, 1]] + generator.normal(size=(ROWS, 2))
    data = DATA.assign(**dict(zip("abpqr", np.hstack([endogenous, z]).T, strict=True)))
    fit = sp.spsurgs3sls("y1 ~ 1", data, type="iv", endog="~ a + b", instruments="~ p + q + r")
    left = annihilator(np.ones(ROWS), z)
    explained = annihilator(np.ones(ROWS)) - left
    for label, (one, other) in {"a_1": endogenous.T, "b_1": endogenous.T[::-1]}.items():
        u = one - other * (other @ explained @ one) / (other @ explained @ other)
        expected = (u @ explained @ u / 2) / (u @ left @ u / (ROWS - 4))
        assert fit.first_stage.loc[label, "conditional_F"] == pytest.approx(expected)
