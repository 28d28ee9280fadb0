"""spsurpanel against dense calculations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import spsur_py as sp
from spsur_py.weights.algebra import operator
from tests.oracles.surpanel_dense import FORMULA, INDEX, Dense, derivatives, gls, normal_loglik
from tests.support import nearest

PROCESSES = pytest.mark.parametrize("errors", ["sar", "sma"])
LOWER = np.tril_indices(2)


def deviations(dense):
    """Lee and Yu's transformation: an orthonormal basis of what the unit means leave."""
    return np.kron(np.eye(2), linalg.orth(dense.within).T)


@pytest.mark.parametrize("errors", ["sar", "sma", None])
@pytest.mark.parametrize("effects", ["random", "fixed", "pooled"])
@pytest.mark.parametrize("diagonal", [False, True])
def test_likelihood_gls_and_standard_errors(errors, effects, diagonal):
    dense = Dense(errors)
    fit = dense.fit(effects=effects, diagonal=diagonal)
    x, y, omega = dense.x, dense.y, dense.omega(fit.spatial_error, fit.Sigma_mu, fit.Sigma_v)
    if effects == "fixed":
        kept = deviations(dense)
        x, y, omega = kept @ dense.slopes, kept @ y, kept @ omega @ kept.T
    beta, variance = gls(x, y, omega)
    assert_allclose(fit.coefficients, beta, rtol=1e-8)
    betas = fit.coefficients.index
    assert_allclose(fit.vcov().loc[betas, betas], variance, rtol=1e-8, atol=1e-14)
    assert fit.logLik() == pytest.approx(normal_loglik(y - x @ beta, omega), abs=1e-8)
    assert (fit.Sigma_v.iloc[0, 1] == 0) == diagonal


def check_peak(dense, fit, rank):
    """The dense likelihood is flat at the estimate, and its curvature gives the errors."""
    values, vectors = linalg.eigh(fit.Sigma_mu)
    root = linalg.qr((vectors * np.sqrt(np.abs(values)))[:, 2 - rank :].T)[1].T
    free = np.tril_indices(2, m=rank)

    def loglik(point):
        effects, remainder = np.zeros((2, rank)), np.zeros((2, 2))
        remainder[LOWER], effects[free] = point[7:10], point[10:]
        omega = dense.omega(point[:2], effects @ effects.T, remainder @ remainder.T)
        return normal_loglik(dense.y - dense.x @ point[2:7], omega)

    point = np.r_[fit.coef(), np.linalg.cholesky(fit.Sigma_v)[LOWER], root[free]]
    gradient, hessian = derivatives(loglik, point)
    assert fit.logLik() == pytest.approx(loglik(point), abs=1e-8)
    assert np.abs(linalg.solve(hessian, gradient)).max() < 1e-6
    assert linalg.eigvalsh(hessian).max() < 0
    assert_allclose(fit.vcov().iloc[:2, :2], linalg.inv(-hessian)[:2, :2], rtol=1e-4, atol=1e-7)


@PROCESSES
def test_the_estimate_is_a_peak_of_the_dense_likelihood(errors):
    dense = Dense(errors, units=14, periods=3, seed=1)
    check_peak(dense, dense.fit(), rank=2)


@PROCESSES
def test_indefinite_effects_give_the_constrained_peak(errors):
    dense = Dense(errors, units=14, periods=3, seed=3, Sigma_mu=[[4, 4], [4, 4]])
    fit = dense.fit()
    check_peak(dense, fit, rank=1)
    assert "Sigma_mu has rank 1" in fit.summary()


@PROCESSES
@pytest.mark.parametrize("shared_weights", [False, True])
def test_fixed_effects_use_the_expected_information(errors, shared_weights):
    dense = Dense(errors)
    if shared_weights:
        dense.listw = dense.listw[:1] * 2
    fit = dense.fit(effects="fixed")
    point = np.r_[fit.spatial_error, fit.Sigma_v.to_numpy()[LOWER]]

    def omega(p):
        kept = deviations(dense)
        return kept @ dense.omega(p[:2], None, p[[[2, 3], [3, 4]]]) @ kept.T

    slopes = [omega(point + move) - omega(point - move) for move in 1e-5 * np.eye(5)]
    ratios = [linalg.solve(omega(point), slope / 2e-5) for slope in slopes]
    information = [[(a * b.T).sum() / 2 for b in ratios] for a in ratios]
    assert_allclose(fit.vcov().iloc[:2, :2], linalg.inv(information)[:2, :2], rtol=1e-6)


@PROCESSES
@pytest.mark.parametrize("options", [{}, {"method": "gm"}, {"method": "gm", "moments": "anova"}])
def test_gls_blup_and_hausman(errors, options):
    dense = Dense(errors, units=30)
    fit = dense.fit(**options)
    omega = dense.omega(fit.spatial_error, fit.Sigma_mu, fit.Sigma_v)
    beta, variance = gls(dense.x, dense.y, omega)
    assert_allclose(fit.coefficients, beta, rtol=1e-8)
    assert_allclose(fit.rest_se, np.sqrt(np.diag(variance)), rtol=1e-8)

    # Goldberger (1962): a later period shares only the effects with the sample.
    shared = dense.omega(fit.spatial_error, fit.Sigma_mu, np.zeros((2, 2)))
    effects = dense.columns(shared @ linalg.solve(omega, dense.y - dense.x @ beta))
    assert_allclose(fit.unit_effects, effects[: dense.units], atol=1e-9)
    expected = dense.columns(dense.x @ beta) + effects
    later = dense.data.assign(x1=dense.data["x1"] + 1).sample(25, random_state=0)
    assert_allclose(fit.predict(later), (expected + np.array([beta[1], 0]))[later.index])
    assert_allclose(fit.predict(), expected)
    raw = (dense.columns(dense.y) - expected).T.ravel()
    assert_allclose(fit.residuals(), dense.columns(linalg.solve(dense.spread(fit.deltas), raw)))

    demean = np.kron(np.eye(2), dense.within)
    remainder = dense.omega(fit.spatial_error, None, fit.Sigma_v)
    within, within_variance = gls(demean @ dense.slopes, demean @ dense.y, remainder)
    slopes = [1, 2, 4]
    gap = within - beta[slopes]
    test = fit.hausmantest()
    contrast = within_variance - variance[np.ix_(slopes, slopes)]
    assert (test.statistic, test.df) == (pytest.approx(gap @ linalg.solve(contrast, gap)), 3)


@PROCESSES
def test_the_papers_feasible_gls(errors):
    dense = Dense(errors, units=30)
    fit = dense.fit(method="gm", moments="anova")
    residuals = dense.columns(dense.y - dense.x @ linalg.lstsq(dense.x, dense.y)[0])
    for weights, u, estimate in zip(dense.listw, residuals.T, fit.spatial_error, strict=True):
        w = weights.toarray()

        def discrepancies(point, w=w, u=u):
            a, variance = point
            e, h = (dense.within @ u).reshape(-1, 30).T, np.eye(30)
            e, h = (e - a * w @ e, h) if errors == "sar" else (e, h + a * w)
            seen, due = ([(z**2).sum(), ((w @ z) ** 2).sum(), (w @ z * z).sum()] for z in (e, h))
            return np.array(seen) / (30 * 3) - variance * np.array(due) / 30

        best = optimize.least_squares(discrepancies, [0, 1], xtol=1e-14, ftol=1e-14, gtol=1e-14)
        assert estimate == pytest.approx(best.x[0], abs=1e-6)

    inverse, demean = linalg.inv(dense.spread(fit.deltas)), np.kron(np.eye(2), dense.within)
    y, x, ones = inverse @ dense.y, inverse @ dense.slopes, inverse @ dense.x[:, [0, 3]]
    rest = y - x @ linalg.lstsq(demean @ x, demean @ y)[0]
    u = dense.columns(rest - ones @ linalg.lstsq(ones, rest)[0])
    assert_allclose(fit.Sigma_v, u.T @ dense.within @ u / (30 * 3))
    assert_allclose(fit.Sigma_v + 4 * fit.Sigma_mu, u.T @ dense.means @ u / 30)


@pytest.mark.parametrize("method", ["ml", "gm"])
def test_restricted_gls(method):
    dense = Dense("sar", units=30)
    matrix, value = np.array([[0, 1, 0, 0, -1], [0, 2, 1, 0, 0]]), np.array([0, 3.1])
    fit = dense.fit(method=method, R=matrix, b=value)
    omega = dense.omega(fit.spatial_error, fit.Sigma_mu, fit.Sigma_v)
    beta, variance = gls(dense.x, dense.y, omega)
    gain = variance @ matrix.T @ linalg.inv(matrix @ variance @ matrix.T)
    assert_allclose(fit.coefficients, beta - gain @ (matrix @ beta - value), rtol=1e-8)
    assert_allclose(fit.vcov().iloc[2:, 2:], variance - gain @ matrix @ variance, atol=1e-11)
    as_text = dense.fit(method=method, R="x1_1 = x3_2, 2*x1_1 + x2_1 = 3.1")
    assert_allclose(as_text.coef(), fit.coef())
    assert fit.parameters == 3 + 2 + 6


@PROCESSES
@pytest.mark.parametrize(
    "options", [{}, {"effects": "fixed"}, {"method": "gm"}, {"effects": "fixed", "method": "gm"}]
)
def test_sparse_and_dense_weights_agree(errors, options, monkeypatch):
    def fitted():
        listw = [sp.Weights(nearest(60, k, seed=k)) for k in (3, 4)]
        data = sp.dgp_spsurpanel(listw, 4, p=[3, 2], errors=errors, spatial_error=0.4, seed=2)
        return sp.spsurpanel(FORMULA, data, INDEX, listw, errors=errors, **options)

    small = fitted()
    monkeypatch.setattr(operator, "SMALL", 10)
    large = fitted()
    assert small._process.weights[0]._operator.dense
    assert not large._process.weights[0]._operator.dense
    pd.testing.assert_frame_equal(large.tidy(), small.tidy(), rtol=1e-5)


def test_the_higher_of_two_peaks_is_found():
    # Effects that follow the unit means of x pull the within and pooled slopes far apart.
    generator = np.random.default_rng(0)
    means = np.tile(10 * generator.standard_normal(40), 3)
    x = means + 0.3 * generator.standard_normal(120)
    y = x + 2 * means + np.tile(generator.standard_normal(40), 3) + 0.3 * generator.normal(size=120)
    data = pd.DataFrame({"unit": np.tile(np.arange(40), 3), "x": x, "y": y})
    design, ones = np.column_stack([np.ones(120), x]), np.kron(np.ones((3, 3)), np.eye(40))

    def profile(ratio):
        shape = np.eye(120) + ratio * ones
        u = y - design @ gls(design, y, shape)[0]
        return normal_loglik(u, shape * (u @ linalg.solve(shape, u)) / 120)

    heights = np.array([profile(ratio) for ratio in np.logspace(-1, 5, 60)])
    peaks = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
    assert len(peaks) == 2
    assert heights[peaks[0]] > heights[peaks[1]] + 1
    assert 0 <= sp.spsurpanel("y ~ x", data, "unit", errors=None).LL - heights.max() < 0.2
