"""Systems whose responses explain each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from tests.support import nearest

UNITS, FORMULA = 400, "y1 | y2 ~ y2 + x1 | y1 + x2"
W = sp.Weights(nearest(UNITS))
DENSE, IDENTITY = W.toarray(), np.eye(UNITS)


def solver(first, second, lags, cross=0.0):
    return np.linalg.inv(
        np.block(
            [
                [IDENTITY - lags[0] * DENSE, -first * IDENTITY - cross * DENSE],
                [-second * IDENTITY, IDENTITY - lags[1] * DENSE],
            ]
        )
    )


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(1)
    x = 2 * generator.normal(size=(2, UNITS))
    errors = np.linalg.cholesky([[1, 0.6], [0.6, 1]]) @ generator.normal(size=(2, UNITS))
    y = (solver(0.4, 0.3, [0.2, 0.3]) @ (1 + x + errors).ravel()).reshape(2, UNITS)
    return pd.DataFrame({"y1": y[0], "y2": y[1], "x1": x[0], "x2": x[1]})


def test_three_stage_is_the_textbook_estimator(data):
    fit = sp.spsur3sls(FORMULA, data, listw=W)
    x, y = data[["x1", "x2"]].to_numpy(), data[["y1", "y2"]].to_numpy()
    basis = np.linalg.qr(np.column_stack([np.ones(UNITS), x, DENSE @ x, DENSE @ DENSE @ x]))[0]
    z = np.zeros((2, UNITS, 8))
    for g in range(2):
        z[g, :, 4 * g : 4 * g + 4] = np.column_stack(
            [np.ones(UNITS), y[:, 1 - g], x[:, g], DENSE @ y[:, g]]
        )
    projected = np.vstack(basis @ basis.T @ z)
    weighted = projected.T @ np.kron(np.linalg.inv(fit.Sigma), IDENTITY)
    table = fit.tidy()
    assert_allclose(
        table["estimate"], np.linalg.solve(weighted @ projected, weighted @ y.T.ravel())
    )
    assert_allclose(table["std_error"] ** 2, np.diag(np.linalg.inv(weighted @ projected)))
    assert_allclose(fit.coefficients[["y2_1", "y1_2"]], [0.4, 0.3], atol=0.05)
    assert any("endogenous" in note and "y2 in equation 1" in note for note in fit.notes)
    assert_allclose(sp.spsurgs3sls(FORMULA, data, listw=W).coef(), fit.coef())


def test_a_response_is_found_under_any_name(data):
    expected = sp.spsur3sls(FORMULA, data, listw=W)
    copied = sp.spsur3sls(
        "y1 | y2 ~ c2 + x1 | c1 + x2", data.assign(c1=data["y1"], c2=data["y2"]), listw=W
    )
    matrices = sp.spsur3sls(Y=expected.Y, X=expected.X, G=2, p=3, listw=W)
    for fit in (copied, matrices):
        assert_allclose(fit.coef(), expected.coef())
        assert_allclose(fit.impacts().res, expected.impacts().res)
    scaled = sp.spsur3sls("y1 | y2 ~ I(y2 / 2) + x1 | y1 + x2", data, listw=W)
    assert scaled.coefficients.iloc[1] == pytest.approx(2 * expected.coefficients["y2_1"])
    with pytest.raises(sp.SpsurError, match="no impacts.*I.y2/2. in equation 1"):
        scaled.impacts()


def test_impacts_and_predictions_include_the_feedback(data):
    fit = sp.spsur3sls("y1 | y2 ~ y2 + slag(y2) + x1 | y1 + x2", data, listw=W)
    own = fit.coef()
    inverse = solver(own["y2_1"], own["y1_2"], fit.spatial_lag.to_numpy(), own["slag(y2)_1"])
    blocks = inverse.reshape(2, UNITS, 2, UNITS) * own[["x1_1", "x2_2"]].to_numpy()[:, None]
    table = fit.impacts(300, seed=1).system
    assert list(table)[:5] == ["response", "regressor", "direct", "indirect", "total"]
    assert table[["response", "regressor"]].sum(axis=1).tolist() == ["y1x1", "y1x2", "y2x1", "y2x2"]
    assert_allclose(table["direct"], np.einsum("giki->gk", blocks).ravel() / UNITS)
    assert_allclose(table["total"], blocks.sum(axis=(1, 3)).ravel() / UNITS)
    assert (table["total_se"] > 0).all()
    mean = [own[f"(Intercept)_{g}"] + own[f"x{g}_{g}"] * data[f"x{g}"] for g in (1, 2)]
    assert_allclose(fit.predict(data[["x1", "x2"]]).to_numpy().T.ravel(), inverse @ np.ravel(mean))
    drawn = fit.update(vcov="bootstrap", nboot=100, seed=1)
    assert_allclose(drawn.bse, fit.bse, rtol=0.3)


def test_identification_is_checked(data):
    formula = "y1 | y2 ~ y2 + x1 | y1 + x1 + x2"
    with pytest.raises(sp.DataError, match=r"do not identify equation 2 \(y2\)"):
        sp.spsurgs3sls(formula, data, type="iv")
    with pytest.warns(sp.SpsurWarning) as caught:
        sp.spsur3sls(formula, data, listw=W)
    assert any("Only spatial lags identify equation 2" in str(own.message) for own in caught)


def test_likelihoods_point_to_the_instruments(data):
    for call in (sp.spsurml, sp.lmtestspsur):
        with pytest.raises(sp.FormulaError, match="simultaneous system.*spsur3sls"):
            call(FORMULA, data, listw=W)


CHAIN = "y1 | y2 ~ x1 | y1 + x2"


@pytest.fixture(scope="module")
def chain():
    x1, x2, e1, e2 = np.random.default_rng(2).normal(size=(4, UNITS))
    shocks = np.r_[1 + 2 * x1 + e1, x2 + 0.6 * e1 + 0.8 * e2]
    y1, y2 = (solver(0, 0.5, [0.6, 0.3]) @ shocks).reshape(2, UNITS)
    return pd.DataFrame({"y1": y1, "y2": y2, "x1": x1, "x2": x2})


def test_a_recursive_system_has_the_curvature_of_its_full_likelihood(chain):
    y1, y2, x1, x2 = chain.to_numpy().T
    roots = np.linalg.eigvals(DENSE)

    def loglik(t):
        errors = [
            y1 - t[0] * DENSE @ y1 - t[2] - t[3] * x1,
            y2 - t[1] * DENSE @ y2 - t[4] - t[5] * y1 - t[6] * x2,
        ]
        jacobian = np.log(1 - np.outer(t[:2], roots)).sum().real
        return jacobian - UNITS / 2 * np.linalg.slogdet(np.inner(errors, errors))[1]

    fit = sp.spsurml(CHAIN, chain, listw=W, type="slm")
    at, steps = fit.coef().to_numpy(), 1e-4 * np.eye(7)

    def slope(t):
        return np.array([loglik(t + h) - loglik(t - h) for h in steps]) / 2e-4

    hessian = np.array([slope(at + h) - slope(at - h) for h in steps]) / 2e-4
    errors = np.diag(np.linalg.inv(-hessian)) ** 0.5
    assert_allclose(slope(at) * errors, 0, atol=1e-4)
    # The two differ by terms of mean zero. Taking y1 as given would miss by a tenth or more.
    assert_allclose(fit.bse[fit.coef().index], errors, rtol=0.01)
    assert fit.BP is None


def test_the_search_keeps_the_correlation_of_a_recursive_system(chain):
    found = sp.specification_search(CHAIN, chain, listw=W, Durbin=False, alpha=0.01)
    assert found.type == "slm"
    assert not found.fit.call.get("diagonal")


def test_a_recursive_likelihood_solves_the_system(chain):
    fit = sp.spsurml(CHAIN, chain, listw=W, type="slm")
    found = fit.coef()
    inverse = solver(0, found["y1_2"], fit.spatial_lag.to_numpy())
    blocks = inverse.reshape(2, UNITS, 2, UNITS) * found[["x1_1", "x2_2"]].to_numpy()[:, None]
    assert_allclose(fit.impacts().system["total"], blocks.sum((1, 3)).ravel() / UNITS, atol=1e-9)
    mean = [found[f"(Intercept)_{g}"] + found[f"x{g}_{g}"] * chain[f"x{g}"] for g in (1, 2)]
    assert_allclose(fit.predict(chain[["x1", "x2"]]).to_numpy().T.ravel(), inverse @ np.ravel(mean))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (CHAIN, {"vcov": "robust"}, "vcov=.*y1 in equation 2.*spsur3sls"),
        (CHAIN, {"vcov": "bootstrap", "nboot": 50}, "vcov=.*y1 in equation 2"),
        (CHAIN, {"het": True, "type": "slm"}, "het=True.*y1 in equation 2"),
        ("y1 | y2 ~ x1 | y1 + x1", {}, "not identified: equation 2.*diagonal=True"),
    ],
)
def test_what_a_recursive_likelihood_cannot_do(chain, formula, options, message):
    with pytest.raises(sp.FormulaError, match=message):
        sp.spsurml(formula, chain, listw=W, **options)
    assert sp.spsurml(formula, chain, listw=W, diagonal=True, **options).converged


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_durbin_may_name_an_endogenous_regressor_and_all_types_fit(data):
    data = data.assign(z=data["x2"], w=data["y2"], ww=DENSE @ data["y2"])
    options = {"listw": W, "instruments": "z"}
    fit = sp.spsurgs3sls("y1 ~ x1", data, endog="w", Durbin="~ w", **options)
    by_hand = sp.spsurgs3sls("y1 ~ x1", data, endog="w + ww", lag_instr=True, **options)
    assert list(fit.coefficients.index) == ["(Intercept)_1", "x1_1", "w_1", "lag.w_1"]
    assert_allclose(fit.coef(), by_hand.coef())
    assert list(fit.impacts().total.index) == ["x1_1", "w_1"]
    for kind, plain in [("slx", "sim"), ("sdem", "sem"), ("gnm", "sarar")]:
        fits = [
            sp.spsurgs3sls("y1 ~ x1", data, endog="w", **options, **own)
            for own in ({"type": kind}, {"type": plain, "Durbin": True})
        ]
        assert fits[0].coef().equals(fits[1].coef())
