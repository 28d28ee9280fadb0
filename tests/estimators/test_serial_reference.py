"""spreml, bsjktest and serialtest against R's splm, dense calculations and Millo's tables."""

import json
import re
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from tests.oracles import serial_dense
from tests.support import REFERENCE, ROOT, nearest, row_standardised, shared

SPLM = {case["id"]: case for case in json.loads((REFERENCE / "splm.json").read_text())}
DENSE = {case["id"]: case for case in json.loads((REFERENCE / "bsjk_dense.json").read_text())}
MILLO = json.loads((REFERENCE / "millo_tables.json").read_text())
MORE = json.loads((ROOT / "tests" / "data" / "splm_more_panels.json").read_text())
PRODUC = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
# splm's standard errors of phi, psi and the spatial parameters come from a numerical Hessian,
# which the reference vouches for to 3%. Millo's statistics are allowed 1.5%.
HESSIAN, STATISTIC = 0.03, 0.015
SHORT_ON_PRODUC = {"srre_lag", "semsrre", "semsrre_lag", "sem2srre"}


@cache
def panel(name):
    data, weights = shared(name)
    return data, sp.Weights(weights)


def arguments(case):
    data, weights = panel(case["data"].removesuffix(".csv"))
    return case["formula"], data, (case["unit"], case["time"]), weights


def cases(*kinds):
    return [name for name, case in SPLM.items() if case["what"] in kinds]


@cache
def ours(name):
    case = SPLM[name]
    lag, option = name.endswith("_lag"), name.split("_")[2]
    if case["what"] == "spreml":
        return sp.spreml(*arguments(case), errors=option, lag=lag, joint=False)
    if case["what"] == "bsjktest":
        return sp.bsjktest(*arguments(case), test=option)
    return sp.serialtest(*arguments(case), option, lag, case["values"]["intercept"])


def noted(case, words):
    return next((note for note in case.get("notes", []) if words in note), None)


def check_estimates(fit, values):
    assert fit.logLik == pytest.approx(values["loglik"], abs=1e-6)
    assert list(fit.coefficients.index) == list(values["coefficients"])
    assert_allclose(fit.coefficients, list(values["coefficients"].values()), rtol=3e-5, atol=1e-5)
    assert_allclose(fit.rest_se, list(values["std_errors"].values()), rtol=3e-5)
    assert fit.sigma2["idios"] == pytest.approx(values["sigma2_e"], rel=3e-5)
    theirs = {name.replace("rho", "lambda"): value for name, value in values["errcomp"].items()}
    own = {} if fit.errcomp is None else fit.errcomp.to_dict()
    assert own == pytest.approx(theirs, rel=3e-5, abs=1e-5)
    if "lag" in values:
        assert fit.arcoef["rho"] == pytest.approx(values["lag"], abs=1e-5)


def check_fit(fit, case):
    values = case["values"]
    check_estimates(fit, values)
    if not noted(case, "do not test against them"):
        errors = np.sqrt(np.diag(fit["vcov.errcomp"]))
        assert_allclose(errors, list(values["errcomp_se"].values()), rtol=HESSIAN)
        if "lag" in values:
            assert_allclose(np.sqrt(fit["vcov.arcoef"]), values["lag_se"], rtol=HESSIAN)


@pytest.mark.parametrize("name", cases("spreml"))
def test_spreml_agrees_with_splm_or_climbs_higher(name):
    case, fit = SPLM[name], ours(name)
    if short := noted(case, "stops short"):
        loglik, *peak = map(float, re.findall(r"-?\d+\.\d+", short))
        assert fit.logLik == pytest.approx(loglik, abs=1e-6)
        assert fit.logLik > case["values"]["loglik"]
        assert_allclose([*fit.errcomp, fit.coef().get("rho", 0)], peak, atol=1e-4)
        assert "splm can stop" in fit.summary()
    else:
        check_fit(fit, case)


@pytest.mark.parametrize("name", cases("AR_FE", "AR_OD"))
def test_serialtest_agrees_with_splm(name):
    test, values = ours(name), SPLM[name]["values"]
    check_fit(test.fit, SPLM[name])
    assert test.psi_null == pytest.approx(values["psi_null"])
    assert test.statistic == pytest.approx(values["statistic"], rel=STATISTIC)


@pytest.mark.parametrize("name", cases("bsjktest"))
def test_bsjktest_agrees_with_splm_or_says_that_it_differs(name):
    test, case = ours(name), SPLM[name]
    wrong = noted(case, "Not the score test")
    right = float(re.findall(r"\d+\.\d+", wrong)[0]) if wrong else case["values"]["statistic"]
    assert test.statistic == pytest.approx(right, rel=1e-5)
    assert test.df == case["values"]["df"]
    assert ("splm prints another value" in test.summary()) == bool(wrong)


@pytest.mark.parametrize("statistic", ["lm", "lr"])
@pytest.mark.parametrize("data", ["rice", "insurance", "cigar"])
def test_all_thirteen_agree_with_the_dense_reference(data, statistic):
    tests = sp.bsjktest(*arguments(DENSE[f"{data}_J"]), "all", statistic)
    assert [f"{data}_{name}" for name in tests.stat_names] == [n for n in DENSE if data in n]
    for test in tests:
        values = DENSE[f"{data}_{test.method}"]["values"]
        assert test.statistic == pytest.approx(values[statistic], rel=1e-5, abs=1e-8)
        assert test.df == values["df"]
        restricted = list(values["restricted"].values())
        assert_allclose(list(test.restricted.values()), restricted, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("row", MILLO, ids=lambda row: "{data}-{panel}-{quantity}".format(**row))
def test_millos_tables(row):
    first, quantity = ours(row["cases"][0]), row["quantity"]
    if quantity == "LR":
        value = 2 * (first.logLik - ours(row["cases"][1]).logLik)
    elif quantity == "Wald":
        value = first.tidy().set_index("term").loc["psi", "statistic"]
    else:
        value = first.psi if quantity == "psi" else first.statistic
    printed, last_digit = float(row["printed"]), 0.1 ** len(row["printed"].partition(".")[2])
    if quantity == "LM_C.2":  # the tables print splm's variant
        assert value == pytest.approx(DENSE[f"{row['data']}_C.2"]["values"]["lm"], rel=1e-6)
    elif row["status"] == "not matched":  # splm misses these two by as much
        assert value == pytest.approx(row["computed"], rel=STATISTIC)
    elif quantity in ("Wald", "AR_OD", "AR_FE") or row["status"] != "all printed digits":
        assert value == pytest.approx(printed, rel=STATISTIC)
    else:
        stalled = noted(SPLM[row["cases"][0]], "stops short") and quantity == "LR"
        missed = 2 * (first.logLik - SPLM[row["cases"][0]]["values"]["loglik"]) if stalled else 0
        assert value - missed == pytest.approx(printed, abs=last_digit / 2)


def simulated_panel():
    weights = nearest(30, 4, seed=3)
    process = {"spatial_lag": 0.3, "spatial_error": 0.4, "psi": 0.5, "sigma2_mu": 2}
    data = sp.dgp_spreml(weights, 6, [1, 2, -1], **process, seed=7)
    return "y ~ x1 + x2", data, ("unit", "time"), weights


@pytest.mark.parametrize("case", MORE, ids=lambda case: case["id"])
def test_every_error_structure_on_two_more_panels(case):
    name, _, model = case["id"].split("_", 2)
    errors, values = model.removesuffix("_lag"), case["values"]
    if name == "simulated":
        check_estimates(sp.spreml(*simulated_panel(), errors, "lag" in values, joint=False), values)
        return
    data, weights = panel(name)
    fit = sp.spreml(PRODUC, data, ("state", "year"), weights, errors, "lag" in values, joint=False)
    if model not in SHORT_ON_PRODUC:
        check_estimates(fit, values)
        return
    data, own = data.sort_values(["year", "state"]), fit.coef()
    x = np.column_stack([np.ones(len(data)), np.log(data[["pcap", "pc", "emp"]]), data["unemp"]])
    peak = [own.get(term, 0) for term in ("phi", "psi", "lambda", "rho")]
    y, filtered = np.log(data["gsp"].to_numpy()), errors == "sem2srre"
    dense = serial_dense.profile(y, x, weights.toarray(), *peak, filtered)[0]
    assert fit.logLik == pytest.approx(dense, abs=1e-6)
    assert dense > values["loglik"] + 1e-3


def test_a_second_matrix_for_the_error_agrees_with_splm():
    *given, weights = simulated_panel()
    fit = sp.spreml(*given, weights, lag=True, w2=row_standardised(weights + weights.T))
    splm = [-263.9602725253, 2.2961391374, 0.5199404090, 0.4546897157, 0.2719234754]
    assert_allclose([fit.logLik, *fit.errcomp, *fit.arcoef], splm, atol=1e-5)


def test_the_joint_test_agrees_with_splm_on_produc():
    data, weights = panel("produc")
    test = sp.bsjktest(PRODUC, data, ("state", "year"), weights)
    assert test.statistic == pytest.approx(4290.42243536, rel=1e-9)
