"""The examples of the paper on R's spsur, in its spelling and its order.

docs/paper-examples.md says where, and why, the right figure is not the printed one.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import spsur_py as sp
from tests.support import NCOVR_FORMULA, SPC_FORMULA, shared

EQUAL_INTERCEPTS = {"R": [[1, 0, 0, 0, -1, 0, 0, 0]], "b": [[0]]}


def assert_printed(values, printed):
    """Equal once rounded as printed, or within the precision of R's optimiser."""
    figures = printed.split()
    values, expected = np.ravel(values), np.array(figures, dtype=float)
    rounding = [0.5 * 10.0 ** -len(figure.partition(".")[2]) for figure in figures]
    allowed = rounding + np.maximum(3e-5 * np.abs(expected), 1e-5)
    assert values.shape == expected.shape
    assert (np.abs(values - expected) <= allowed).all(), f"{values} is not {printed}"


@pytest.fixture(scope="module")
def spc():
    data, weights = shared("spc")
    return {"Form": SPC_FORMULA, "data": data, "W": weights}


@pytest.fixture(scope="module")
def ncovr():
    data, weights = sp.datasets.load_ncovr()
    return {"Form": NCOVR_FORMULA, "data": data, "W": weights}


@pytest.fixture(scope="module")
def matrices(ncovr):
    data = ncovr["data"].assign(one=1.0)
    blocks = (["one", "PS80", "UE80"], ["one", "PS80", "UE80", "SOUTH"], ["one", "PS80"])
    return {
        "Y": data[["HR80", "DV80", "FP79"]].to_numpy().T.reshape(-1, 1),
        "X": block_diag(*(data[columns] for columns in blocks)),
        "G": 3,
        "Tm": 1,
        "N": 3085,
        "W": ncovr["W"],
    }


@pytest.fixture(scope="module")
def slm(spc):
    return sp.spsurml(**spc, type="slm")


@pytest.fixture(scope="module")
def restricted(spc):
    control = {"tol": 0.01, "maxit": 200, "trace": False}
    return sp.spsurml(**spc, type="slm", **EQUAL_INTERCEPTS, control=control)


def stacked(data):
    """The four censuses. As in the paper's run, FP59 stands in for every year's FP."""
    years = [
        {name: data[f"{name}{year}"] for name in ("HR", "PS", "UE", "DV")}
        | {"FP": data["FP59"], "SOUTH": data["SOUTH"], "time": time}
        for time, year in enumerate((60, 70, 80, 90), 1)
    ]
    return pd.concat(map(pd.DataFrame, years), ignore_index=True)


def test_lm_tests_on_spc(spc):
    tests = sp.lmtestspsur(**spc)
    assert tests.df.tolist() == [2, 2, 2, 2, 4]
    assert_printed([tests.stat[0], tests.p_value[0]], "5.2472 0.0725")
    # Printed: 3.3050, 2.1050, 0.1628 and 5.7703. These are from spsur 1.0.2.6's mended formulas.
    assert_printed(tests.stat[1:], "3.4733 2.5369 0.7630 6.0102")
    assert "[paper-lm]" in tests.summary()


def test_lm_tests_on_ncovr(ncovr, matrices):
    tests = sp.lmtestspsur(**ncovr)
    assert_printed(tests.stat[0], "5494.02")
    # Printed: 5620.26, 53.16, 179.41 and 5741.17.
    assert_printed(tests.stat[1:], "5852.12 22.08 380.18 5874.20")
    assert_allclose(sp.lmtestspsur(**matrices).stat, tests.stat)


def test_slm_on_spc(spc, slm, capsys):
    assert_printed(
        slm.betas,
        "1.4955217 0.8070029 -0.5194114 -0.0073247 1.7094414 -0.6745562 0.7502934 0.0014181",
    )
    assert_printed(
        slm.se_betas,
        "0.2467240 0.2557439 0.2590550 0.0118519 0.2925620 0.3870737 0.3842670 0.0241859",
    )
    assert_printed(slm.deltas, "-0.5057334 -0.482")
    assert_printed(slm.se_deltas["lambda_1"], "0.2405734")
    p_values = slm.tidy().set_index("term")["p_value"]
    assert_printed(p_values[["UN83_1", "lambda_1", "lambda_2"]], "0.003179 0.042401 0.06730")
    assert_printed(1000 * slm.Sigma, "0.3085954 -0.3561928 -0.3561928 1.5864976")
    assert_printed([*slm.R2, slm.llsur, slm.BP], "0.6603 0.6224 0.4743 114.096 6.516")
    assert "[lmm]" in sp.summary(slm)  # printed: 0.50489
    sp.spsurml(**spc, type="slm", control={"trace": True})
    rounds = capsys.readouterr().out.splitlines()
    assert_printed([float(line.split()[3]) for line in rounds], "113.197 114.085 114.096")


def test_the_other_types_on_spc(spc):
    kinds = ["sim", "sem", "sarar", "sdm", "slx", "sdem"]
    with pytest.warns(sp.ConvergenceWarning, match="On the bound .* (lambda|rho)_2 = -1"):
        loglik = {kind: sp.spsurml(**spc, type=kind, interval=(-1, 1)).llsur for kind in kinds}
    assert_printed([loglik[kind] for kind in kinds[:3]], "111.378 113.719 115.26")
    # The printed SDM is lrtestspsur's, which stops that one model early.
    assert_printed(sp.spsurml(**spc, type="sdm", control={"tol": 0.1}).llsur, "116.646")
    assert_printed(loglik["sdm"], "116.695")  # as spsur 1.0.0.4
    assert loglik["sim"] < loglik["slx"] < loglik["sdem"]


def test_ml_on_ncovr_from_a_formula_and_from_matrices(ncovr, matrices):
    options = {"type": "slm", "control": {"tol": 0.1, "maxit": 20, "trace": False}, "cov": False}
    fit = sp.spsurml(**ncovr, **options)
    assert fit.se_betas is None
    assert_allclose(sp.spsurml(**matrices, **options).coef(), fit.coef(), rtol=1e-6)


def test_three_stages_on_ncovr(ncovr):
    fit = sp.spsur3sls(**ncovr, type="slm", vcov="textbook")
    assert_printed(
        fit.tidy()["estimate"],
        "8.877617 0.892351 -0.060245 -0.221472 2.9935206 0.2533626 0.0914432 0.0346575 0.2124110 "
        "7.670117 -1.585681 0.386346",
    )
    assert_printed(
        fit.tidy()["std_error"],
        "1.307821 0.138898 0.033200 0.191153 0.3798303 0.0262643 0.0095959 0.0471028 0.0900048 "
        "1.095699 0.160403 0.087474",
    )
    assert_printed(fit.Sigma.iloc[0], "45.377766 1.867308 18.961586")
    assert_printed(fit.R2, "0.3595 0.1405 0.291 0.5611")


def test_periods_as_equations(ncovr):
    panel = stacked(ncovr["data"])
    fit = sp.spsurtime(
        Form="HR ~ PS + UE",
        data=panel,
        W=ncovr["W"],
        time=panel["time"],
        type="slm",
        method="3sls",
        vcov="textbook",
    )
    assert_printed(fit.deltas, "0.405674 0.6971788 -0.172457 0.023133")
    assert_printed(fit.se_deltas, "0.392876 0.2942217 0.178288 0.073747")
    assert_printed(fit.betas.iloc[[0, 3, 6]], "2.501017 1.8871930 6.881003")
    assert_printed(fit.betas.iloc[9:], "3.917895 0.909703 0.319217")
    assert_printed(fit.Sigma.iloc[0], "31.72416 20.95984 16.31181 13.23690")
    assert_printed(fit.R2, "0.1608 0.2843 0.3604 0.06152 0.134")


def test_likelihood_ratios(spc):
    with pytest.warns(sp.ConvergenceWarning, match="SUR-SARAR model: On the bound"):
        tests = sp.lrtestspsur(**spc, interval=(-1, 1))
    assert_printed(tests.stat, "5.437 4.684 7.766 2.328 3.082 5.100 5.854")
    assert_printed(tests.p_value[:5], "0.066 0.096 0.101 0.312 0.214")
    # Printed: 0.078 and 0.054, from two degrees of freedom.
    assert tests.df[5:].tolist() == [6, 6]
    assert_printed(tests.p_value[5:], "0.531 0.440")


def test_wald_test_of_equal_intercepts(slm):
    test = sp.wald_betas(results=slm, **EQUAL_INTERCEPTS)
    assert_printed([test["stat"], test["p_val"]], "0.396 0.529")


def test_fit_with_equal_intercepts(restricted):
    table = restricted.tidy()
    assert_printed(
        table["estimate"],
        "1.5753057 0.7879259 -0.4773175 -0.0052895 -0.5819558 -0.6155921 0.6980038 0.0026959 "
        "-0.3677309",
    )
    assert_printed(
        table["std_error"],
        "0.2075381 0.2527386 0.2550271 0.0115539 0.2030220 0.3890947 0.3912165 0.0245851 0.1848838",
    )
    assert_printed([*restricted.R2, restricted.llsur], "0.6459 0.627 0.4578 113.806")
    assert_printed(restricted.BP, "6.793")


def test_wald_test_of_equal_lags(restricted):
    assert_printed(sp.wald_deltas(results=restricted, R=[[1, -1]], b=[[0]])["stat"], "16.739")


def test_likelihood_ratio_of_equal_intercepts(spc):
    options = {"type": "slm", "trace": False, "printmodels": False} | EQUAL_INTERCEPTS
    assert_printed(sp.lr_betas_spsur(**spc, **options)["statistic"], "0.623")  # as spsur 1.0.0.4
    test = sp.lr_betas_spsur(**spc, **options, control={"tol": 0.001})
    found = [test[name] for name in ("llik_unr", "llik_res", "statistic", "df", "p_val")]
    assert_printed(found, "114.096 113.809 0.575 1 0.4482648")


def test_impacts_agree_within_the_error_of_a_thousand_draws(slm):
    result = sp.impacts(slm, 50_000, seed=0)
    printed = {
        ("dir", "NMR83_1"): (-0.55212471, 0.27952172),
        ("ind", "UN83_1"): (-0.32440343, 0.19205753),
        ("ind", "NMR83_1"): (0.19721952, 0.14175779),
        ("ind", "SMSA_1"): (0.00237863, 0.00512170),
        ("ind", "UN80_2"): (0.25656173, 0.21241940),
        ("ind", "NMR80_2"): (-0.26695846, 0.20976695),
        ("ind", "SMSA_2"): (0.00091969, 0.00986562),
        ("tot", "UN83_1"): (0.5586472, 0.1956443),
        ("tot", "NMR83_1"): (-0.3549052, 0.1936613),
        ("tot", "SMSA_1"): (-0.0056777, 0.0087628),
        ("tot", "UN80_2"): (-0.4693041, 0.2809791),
        ("tot", "NMR80_2"): (0.5142199, 0.3067234),
        ("tot", "SMSA_2"): (0.0018288, 0.0176120),
    }
    for (effect, name), (mean, sd) in printed.items():
        ours = result[f"table_{effect}_eff"].loc[name]
        # Fifty runs of the paper's size show how far one such run strays.
        runs = pd.concat(result[f"sim_{effect}_eff"], axis=1)[name].to_numpy().reshape(50, 1000)
        assert abs(mean - ours["mean"]) < 3.5 * runs.mean(axis=1).std()
        assert abs(sd - ours["sd"]) < 3.5 * runs.std(axis=1).std()


def test_three_equations_over_four_periods(ncovr):
    fit = sp.spsurml(
        Form="HR | DV | FP ~ PS + UE | PS + UE + SOUTH | PS",
        data=stacked(ncovr["data"]),
        W=ncovr["W"],
        type="slm",
        cov=False,
        control={"tol": 0.1, "maxit": 200, "trace": False},
    )
    assert_printed(fit["deltas"], "0.5761895 0.8894981 0.8296673")
    assert_printed(
        fit["betas"],
        "1.427602305 0.385014192 0.190392695 0.108058188 0.099139394 0.059332730 -0.003307201 "
        "6.124085927 -3.575372137",
    )
    assert_printed(
        fit["Sigma_corr"].to_numpy()[[0, 0, 1], [1, 2, 2]], "0.1482262 0.1349689 -0.1724809"
    )


def test_simulated_durbin_model():
    generator = np.random.default_rng(0)
    weights = sp.nb2mat(sp.knn2nb(sp.knearneigh(generator.random((500, 2)), k=5, longlat=False)))
    sigma, sizes = 0.3 + 0.7 * np.eye(3), {"Tm": 2, "G": 3, "N": 500, "p": 3, "W": weights}
    betas, thetas = [1, 2, 3, 1, -1, 0.5, 1, -0.5, 2], [1, -1, 0.5, -0.5, 1, 0]
    data = sp.dgp_spsur(sigma, Betas=betas, Thetas=thetas, lambda_=0.5, seed=generator, **sizes)
    fit = sp.spsurml(Y=data["Y"], X=data["X"], type="sdm", control={"tol": 0.01}, **sizes)
    table = fit.tidy().set_index("term")
    assert list(table.index[:6]) == ["Intercep_1", "X1_1", "X1_2", "W_X1_1", "W_X1_2", "lambda_1"]
    truth = np.c_[np.reshape(betas, (3, 3)), np.reshape(thetas, (3, 2)), np.full(3, 0.5)].ravel()
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["std_error"]).all()
    printed = {"Intercep_1": 0.060097, "X1_1": 0.033172, "W_X1_1": 0.122178, "X3_2": 0.030440}
    assert_allclose(table.loc[list(printed), "std_error"], list(printed.values()), rtol=0.2)
    assert_allclose(fit.Sigma, sigma, atol=3.5 * np.sqrt(2 / 1000))
    assert_allclose(fit.R2, [0.8812, 0.937, 0.5906, 0.8419], atol=0.06)
    assert fit.llsur == pytest.approx(-4190.32, abs=3.5 * np.sqrt(3000))
