"""The serial panel's likelihood, search, scores and generator against first principles."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import spsur_py as sp
from spsur_py.estimators.newton import maximise
from spsur_py.estimators.serial.serial_likelihood import SerialLikelihood
from spsur_py.weights.algebra import operator
from tests.oracles import serial_dense
from tests.support import nearest, rook

INDEX = ("unit", "time")
FULL = {"spatial_lag": 0.3, "spatial_error": 0.4, "psi": 0.4, "sigma2_mu": 3}
# Tested, then nuisance: 1 is the effects' variance, 2 serial correlation, 3 the spatial error.
HYPOTHESES = {
    "J": ([1, 2, 3], []),
    "M.1": ([3], []),
    "M.2": ([2], []),
    "M.3": ([1], []),
    "M.4": ([2, 3], []),
    "M.5": ([1, 3], []),
    "M.6": ([1, 2], []),
    "C.1": ([3], [1, 2]),
    "C.2": ([2], [1, 3]),
    "C.3": ([1], [2, 3]),
    "C.4": ([2, 3], [1]),
    "C.5": ([1, 3], [2]),
    "C.6": ([1, 2], [3]),
}


@pytest.fixture(params=["dense", "sparse"])
def method(request, monkeypatch):
    """Send small weights down the path for large ones too."""
    if request.param == "sparse":
        monkeypatch.setattr(operator, "SMALL", 0)
        monkeypatch.setattr(sp.Weights, "_is_dense", False)


def arrays(data):
    return data["y"].to_numpy(), np.column_stack([np.ones(len(data)), data["x1"]])


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize(
    ("weights", "periods", "process"),
    [
        (nearest(20, 3), 5, {"spatial_error": 0.5, "psi": 0.4, "sigma2_mu": 2}),
        (rook(5), 3, {"spatial_error": -0.4, "psi": -0.6}),  # the effects end at zero
        ((rook(4) > 0) * 1.0, 6, {"spatial_error": 0.15, "sigma2_mu": 20}),
        (nearest(20, 3, islands=2), 4, {"spatial_error": 0.3, "sigma2_mu": 1}),
    ],
)
def test_each_lm_statistic_is_the_numerical_score_test(weights, periods, process):
    data = sp.dgp_spreml(weights, periods, **process, seed=1)
    tests = sp.bsjktest("y ~ x1", data, INDEX, weights, "all", zero_policy=True)
    assert tests.stat_names == list(HYPOTHESES)
    for test in tests:
        restricted = list(test.restricted.values())
        dense = serial_dense.score_test(
            *arrays(data), weights.toarray(), restricted, *HYPOTHESES[test.method]
        )
        assert test.statistic == pytest.approx(dense, rel=1e-6), test.method


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("errors", ["semsrre", "sem2srre"])
def test_the_fit_is_the_dense_peak_with_its_curvature(errors):
    weights = nearest(20, 3)
    data = sp.dgp_spreml(weights, 5, **FULL, seed=2)
    fit = sp.spreml("y ~ x1", data, INDEX, weights, errors, lag=True)
    peak, w, (y, x) = fit.coef().to_numpy()[:4], weights.toarray(), arrays(data)

    def dense(values):
        return serial_dense.profile(y, x, w, *values, errors == "sem2srre")

    loglik, beta, variance, residuals = dense(peak)
    assert fit.logLik == pytest.approx(loglik, abs=1e-6)
    assert_allclose([*fit.coefficients, fit.sigma2_e], [*beta, variance], rtol=1e-8)
    assert_allclose(fit.residuals, residuals, atol=1e-8)
    steps = 1e-5 * np.eye(4)
    assert_allclose([(dense(peak + h)[0] - dense(peak - h)[0]) / 2e-5 for h in steps], 0, atol=1e-4)
    covariance = np.linalg.inv(-serial_dense.hessian(lambda values: dense(values)[0], peak))
    assert_allclose(fit.vcov().iloc[:4, :4], covariance, rtol=1e-3, atol=1e-6)
    drift = np.array([(dense(peak + h)[1] - dense(peak - h)[1]) / 2e-5 for h in steps]).T
    omega = serial_dense.covariance(w, 5, variance, peak[0] * variance, *peak[1:3], "2" in errors)
    given = np.linalg.inv(x.T @ np.linalg.solve(omega, x))
    assert_allclose(fit.update(joint=False)["vcov"], given, rtol=1e-8)
    assert_allclose(fit["vcov"], given + drift @ covariance @ drift.T, rtol=1e-3)
    assert_allclose(fit.vcov().iloc[4:, :4], drift @ covariance, rtol=1e-3, atol=1e-6)


def everyone_near(units, seed=0):
    """Dense weights, whose admissible interval reaches far below −1."""
    links = np.random.default_rng(seed).random((units, units)) ** 3
    links = (links + links.T) * (1 - np.eye(units))
    return links / links.sum(axis=1, keepdims=True)


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize(("errors", "term"), [("re", "rho"), ("semre", "lambda")])
def test_the_search_goes_below_minus_one(errors, term):
    w, lag = everyone_near(24), term == "rho"
    process = {"spatial_lag" if lag else "spatial_error": -1.8, "sigma2_mu": 1}
    data = sp.dgp_spreml(w, 6, **process, seed=1)
    fit = sp.spreml("y ~ x1", data, INDEX, w, errors, lag)

    def loss(point):
        spatial = (0, point[1]) if lag else (point[1], 0)
        return -serial_dense.profile(*arrays(data), w, point[0], 0, *spatial)[0]

    best = optimize.minimize(loss, [1, -1.8], method="Nelder-Mead", options={"xatol": 1e-6})
    assert_allclose(fit.coef()[["phi", term]], best.x, atol=1e-4)
    assert fit.coef()[term] < -1.2
    if not lag:
        restricted = sp.bsjktest("y ~ x1", data, INDEX, w, "C.2").restricted
        assert restricted["lambda"] == pytest.approx(best.x[1], abs=1e-4)


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("binary", [False, True])
def test_units_of_measurement_change_no_estimate_interval_or_test(binary):
    w = (nearest(30, 3) + nearest(30, 3).T > 0) / 6.0 if binary else nearest(30, 3)
    data = sp.dgp_spreml(w, 4, **FULL, seed=6)

    def figures(data, scale):
        panel = "y ~ x1", data, INDEX, sp.Weights(scale * w)
        table = sp.spreml(*panel, lag=True).tidy().set_index("term").drop("(Intercept)")
        table = table[["estimate", "std_error", "conf_low", "conf_high"]]
        table.loc[["rho", "lambda"]] *= scale
        tests = [*sp.bsjktest(*panel, "all"), sp.bsjktest(*panel, "C.1", "lr")]
        return [*table.to_numpy().ravel(), *(t.statistic for t in [*tests, sp.serialtest(*panel)])]

    usual = figures(data, 1)
    # Unless W's rows have one sum, the lag of a constant is a regressor of its own.
    moved = data.assign(y=1e3 * data["y"] + (0 if binary else 1e5), x1=1e3 * data["x1"] - 50)
    for scale in (1e-4, 1e4):
        assert_allclose(figures(moved, scale), usual, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("errors", "effects"), [("semsrre", 8), ("sem2srre", 0)])
def test_intervals_end_where_the_dense_likelihood_ratio_is_critical(errors, effects):
    weights = nearest(20, 3)
    data = sp.dgp_spreml(weights, 5, **FULL | {"sigma2_mu": effects, "psi": 0}, seed=3)
    fit = sp.spreml("y ~ x1", data, INDEX, weights, errors, lag=True)
    peak, w, bounds = (
        fit.coef().to_numpy()[:4],
        weights.toarray(),
        [(0, None), *[(-0.99, 0.99)] * 3],
    )

    def ratio(at, value):
        def loss(point):
            return -serial_dense.profile(*arrays(data), w, *point, "2" in errors)[0]

        held = [(value, value) if other == at else ends for other, ends in enumerate(bounds)]
        start = np.where(np.arange(4) == at, value, peak)
        return 2 * (fit.logLik + optimize.minimize(loss, start, bounds=held).fun)

    limits = fit.confint(level=0.9).to_numpy()[:4]
    assert (limits[0, 0] > 0) == (fit.phi > 0) == bool(effects)
    ratios = [ratio(at, end) for at, ends in enumerate(limits) for end in ends if end]
    assert_allclose(ratios, stats.chi2.ppf(0.9, 1), atol=2e-3)
    expected = stats.chi2.sf(ratio(0, 0), 1) / 2 if effects else 1
    assert fit.pvalues["phi"] == pytest.approx(expected, rel=1e-3)


def test_phis_interval_leaves_out_zero_just_when_its_test_rejects():
    weights, outcomes = sp.Weights(rook(5)), set()
    for seed in range(25):
        data = sp.dgp_spreml(weights, 4, sigma2_mu=0.2, seed=seed)
        fit = sp.spreml("y ~ x1", data, INDEX, weights, "re")
        test = sp.bsjktest("y ~ x1", data, INDEX, weights, "M.3", "lr")
        if fit.phi:
            assert test.p_value == pytest.approx(fit.pvalues["phi"])
        outcomes.add((fit.pvalues["phi"] < 0.05, fit.confint("phi").iloc[0, 0] > 0))
    assert outcomes == {(True, True), (False, False)}


def likelihood_of(data, weights):
    system = sp.spreml("y ~ x1", data, INDEX, weights, "ols")._model.system
    return SerialLikelihood(system, lag=True, error=True)


@pytest.mark.parametrize("effects", ["plain", "filtered", "nearly plain"])
def test_the_derivatives_hold_away_from_the_peak(effects):
    weights = nearest(20, 3)
    likelihood = likelihood_of(sp.dgp_spreml(weights, 5, **FULL, seed=3), weights)
    at = np.array([0.7, -0.3, 0.6, -0.2])
    point = likelihood.at(at, effects)
    for axis, step in enumerate(1e-5 * np.eye(4)):
        up, down = likelihood.at(at + step, effects), likelihood.at(at - step, effects)
        assert point.gradient[axis] == pytest.approx((up.value - down.value) / 2e-5, rel=1e-6)
        assert_allclose(point.hessian[axis], (up.gradient - down.gradient) / 2e-5, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*limit of its range")
def test_no_random_start_finds_a_higher_peak():
    generator, several = np.random.default_rng(0), 0
    lower, upper = np.array([0, -0.999, -0.999, -0.999]), np.array([30, 0.999, 0.999, 0.999])
    for weights in [sp.Weights(rook(5)), sp.Weights(nearest(30, 3))] * 12:
        lag, error = generator.choice([-0.6, 0, 0.5, 0.9], 2)
        process = {
            "psi": generator.choice([0, 0.6, 0.99]),
            "sigma2_mu": generator.choice([0, 1, 50]),
        }
        data = sp.dgp_spreml(
            weights, 5, [1, 0.2], spatial_lag=lag, spatial_error=error, **process, seed=generator
        )
        likelihood = likelihood_of(data, weights)

        def objective(values, likelihood=likelihood):
            point = likelihood.at(values, "plain")
            return point.value, point.gradient, point.hessian

        starts = generator.uniform(lower, np.minimum(upper, 5), (6, 4))
        heights = [maximise(objective, start, lower, upper).value for start in starts]
        several += np.ptp(heights) > 1e-3
        assert sp.spreml("y ~ x1", data, INDEX, weights, lag=True).logLik > max(heights) - 1e-6
    assert several >= 5


@pytest.mark.parametrize("filtered", [False, True])
def test_the_generator_has_the_models_mean_and_covariance(filtered):
    from scipy import sparse

    # Many copies of one small map give many independent draws in one call.
    block, copies, periods = nearest(4, 2), 6000, 3
    weights = sparse.kron(sparse.eye_array(copies), block, format="csr")
    data = sp.dgp_spreml(
        weights, periods, [2], **FULL, sigma2_e=2, filtered_effects=filtered, seed=4
    )
    draws = data["y"].to_numpy().reshape(periods, copies, 4).swapaxes(0, 1).reshape(copies, -1)
    errors = draws @ np.kron(np.eye(periods), np.eye(4) - 0.3 * block.toarray()).T - 2
    expected = serial_dense.covariance(block.toarray(), periods, 2, 3, 0.4, 0.4, filtered)
    white = np.linalg.solve(np.linalg.cholesky(expected), errors.T)
    assert_allclose(white @ white.T / copies, np.eye(12), atol=4 * np.sqrt(2 / copies))


def rejections(test, process, replications, seed):
    weights, generator = sp.Weights(rook(6)), np.random.default_rng(seed)
    draws = (sp.dgp_spreml(weights, 7, **process, seed=generator) for _ in range(replications))
    return np.mean([test("y ~ x1", data, INDEX, weights) < 0.05 for data in draws], axis=0)


# With 250 draws, a true size of 5% gives a rate outside this range about once in 1,000.
NEAR_FIVE_PERCENT = pytest.approx(0.054, abs=0.043)


@pytest.mark.simulation
def test_tests_without_nuisance_parameters_have_their_size():
    rates = rejections(lambda *panel: sp.bsjktest(*panel, "all").p_value, {}, 250, seed=1)
    assert list(rates) == [NEAR_FIVE_PERCENT] * 13


@pytest.mark.parametrize("name", [name for name in HYPOTHESES if name.startswith("C")])
@pytest.mark.simulation
def test_conditional_tests_keep_their_size_under_the_nuisance(name):
    present = [("sigma2_mu", 1), ("psi", 0.4), ("spatial_error", 0.5)]
    process = dict(present[at - 1] for at in HYPOTHESES[name][1])
    rate = rejections(lambda *panel: sp.bsjktest(*panel, name).p_value, process, 250, seed=2)
    assert rate == NEAR_FIVE_PERCENT


@pytest.mark.parametrize("transform", ["od", "fe"])
@pytest.mark.simulation
def test_millos_tests_have_their_size_and_power(transform):
    def test(*panel):
        return sp.serialtest(*panel, transform).p_value

    process = {"sigma2_mu": 1, "spatial_error": 0.5}
    assert rejections(test, process, 250, seed=3) == NEAR_FIVE_PERCENT
    assert rejections(test, process | {"psi": 0.5}, 20, seed=3) > 0.9


@pytest.mark.parametrize("periods", [3, 4])
def test_a_short_panels_standard_error_is_the_spread_of_psi(periods):
    weights = sp.Weights(rook(10))
    data = sp.dgp_spreml(weights, periods, sigma2_mu=1, seed=1)
    test = sp.serialtest("y ~ x1", data, INDEX, weights, "fe")
    noise = np.random.default_rng(1).standard_normal((2000, periods, weights.n))
    noise -= noise.mean(axis=1, keepdims=True)
    parts = noise**2, -2 * noise[:, 1:] * noise[:, :-1], noise[:, 1:-1] ** 2
    grid = np.linspace(-0.7, 0, 701)
    squares = sum(np.outer(part.sum(axis=(1, 2)), grid**power) for power, part in enumerate(parts))
    estimates = grid[np.argmax(np.log(1 - grid**2) - periods * np.log(squares), axis=1)]
    assert test.std_error == pytest.approx(estimates.std(), rel=0.1)


def test_a_large_panel_is_recovered_without_a_square_array():
    weights = sp.Weights(rook(50))
    data = sp.dgp_spreml(weights, 4, [1, 2], **FULL, seed=5)
    tracemalloc.start()
    try:
        fit = sp.spreml("y ~ x1", data, INDEX, weights, lag=True)
        test = sp.bsjktest("y ~ x1", data, INDEX, weights, "C.3")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * weights.n**2  # what a single N×N array would take
    errors = np.sqrt(np.diag(fit.vcov()))
    assert (np.abs(fit.coef() - [3, 0.4, 0.4, 0.3, 1, 2]) < 3.5 * errors).all()
    assert test.p_value < 0.01
