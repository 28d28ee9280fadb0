"""With one equation, spsurpanel gives the numbers of R's splm."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from tests.support import REFERENCE, shared

CASES = json.loads((REFERENCE / "splm.json").read_text(encoding="utf-8"))


def cases(pattern):
    chosen = [case for case in CASES if re.search(pattern, case["id"])]
    assert chosen
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["id"])


def fitted(case, **options):
    data, weights = shared(case["data"].removesuffix(".csv"))
    return sp.spsurpanel(case["formula"], data, (case["unit"], case["time"]), weights, **options)


def agree(ours, theirs):
    assert_allclose(ours, theirs, rtol=3e-5, atol=1e-5)


def check_coefficients(fit, values):
    names = [name for name in values["coefficients"] if name != "rho"]
    assert list(fit.coefficients.index) == [f"{name}_1" for name in names]
    agree(fit.coefficients, [values["coefficients"][name] for name in names])
    assert_allclose(fit.rest_se, [values["std_errors"][name] for name in names], rtol=3e-5)


@cases("_spgm_")
def test_generalised_moments_agree_with_spgm(case):
    model, moments = case["id"].split("_")[-2:]
    effects = "fixed" if model == "within" else "random"
    fit = fitted(case, effects=effects, method="gm", moments=moments, LeeYu=False)
    components = case["values"]["errcomp"]
    check_coefficients(fit, case["values"])
    agree(fit.spatial_error, components["rho"])
    assert_allclose(fit.Sigma_v, components["sigma^2_v"], rtol=1e-5)
    if effects == "random":
        assert_allclose(fit.Sigma_v + fit.Tm * fit.Sigma_mu, components["sigma^2_1"], rtol=1e-5)


@cases("_spreml_sem2re$")
def test_random_effects_ml_agrees_with_sem2re(case):
    fit, values = fitted(case), case["values"]
    check_coefficients(fit, values)
    agree(fit.spatial_error, values["errcomp"]["rho"])
    assert_allclose(fit.Sigma_mu / fit.Sigma_v, values["errcomp"]["phi"], rtol=1e-4)
    assert_allclose(fit.Sigma_v, values["sigma2_e"], rtol=1e-4)
    assert fit.logLik() == pytest.approx(values["loglik"], abs=1e-5)
    # splm's Hessian comes from finite differences, and the reference notes where they failed.
    if not any("errcomp_se" in note for note in case.get("notes", [])):
        assert_allclose(fit.deltas_se, values["errcomp_se"]["rho"], rtol=1e-4)


@cases("_spml_within_error$")
def test_fixed_effects_ml_agrees_with_spml(case):
    fit, values = fitted(case, effects="fixed", LeeYu=False), case["values"]
    check_coefficients(fit, values)
    agree(fit.spatial_error, values["coefficients"]["rho"])
    assert_allclose(fit.deltas_se, values["std_errors"]["rho"], rtol=3e-5)
    assert_allclose(fit.Sigma_v, values["sigma2"], rtol=1e-5)
    gaussian = float(re.search(r"which is (-?[\d.]+);", case["notes"][0])[1])
    assert fit.logLik() == pytest.approx(gaussian, abs=1e-5)


@cases("rice_spml_within_error$")
def test_lee_and_yu_change_only_the_variances(case):
    plain, corrected = fitted(case, effects="fixed", LeeYu=False), fitted(case, effects="fixed")
    assert_allclose(corrected.coef(), plain.coef(), rtol=1e-7)
    assert_allclose(corrected.vcov(), plain.vcov() * 6 / 5, rtol=1e-6)
    assert f"{1 - np.sqrt(5 / 6):.1%} too small" in plain.summary()
    assert "[splm-se]" in corrected.summary()
