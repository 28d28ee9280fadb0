"""spsur_version=, and the hints that a script from another version needs."""

import pickle

import numpy as np
import pandas as pd
import pytest

import spsur_py as sp
from spsur_py.rcompat.spelling import VERSIONS, nearest_release
from tests.support import SPC_FORMULA, data_folder, nearest, simulated

W = nearest(40)
DATA, FORMULA = simulated(W, [0.3, 0.4], [0, 0])


@pytest.mark.parametrize("version", VERSIONS)
def test_each_release_gives_its_own_three_stage_estimate(version):
    data_folder()
    spc, weights = sp.datasets.load_spc()
    listw = sp.mat2listw(weights, style="W")
    fit = sp.spsur3sls(SPC_FORMULA, spc, listw=listw, spsur_version=version)
    early = version < "1.0.1.7"
    assert fit.spatial_lag.iloc[0] == pytest.approx(-0.424287 if early else -0.418193, abs=1e-6)
    assert fit.spatial_lag.index[0] == ("lambda_1" if version < "1.0.1" else "rho_1")


@pytest.mark.parametrize(("version", "listed"), [("1.0.0.3", 5), ("1.0.1.3", 5), ("1.0.1.4", 6)])
def test_the_version_outlives_an_update_and_a_pickle(version, listed):
    fit = sp.spsurml(FORMULA, DATA, spsur_version=version)
    tied = pickle.loads(pickle.dumps(fit)).update(R="z1_1 = z2_2")
    assert (len(tied.coefficients), tied.call.spelling.version) == (listed, version)
    assert len(tied.update(spsur_version="1.0.2.6").coefficients) == 6


@pytest.mark.parametrize("version", ["1.0.2.3", "latest", 1.0, ["1.0.1.3"]])
def test_an_unknown_version_is_refused(version):
    with pytest.raises(sp.SpsurError, match="not a release.*'1.0.1.3'"):
        sp.spsurml(FORMULA, DATA, spsur_version=version)


def test_an_unreleased_version_in_r_has_the_conventions_of_the_one_before():
    found = [nearest_release(own).version for own in ("0.9", "1.0.1.6.9000", "1.0.10", "1.0.2-3")]
    assert found == ["1.0.0.4", "1.0.1.6", "1.0.2.6", "1.0.2.2"]


@pytest.mark.parametrize(
    ("given", "hint"),
    [
        ({"form": FORMULA, "listw": W}, "'formula'"),
        ({"form": FORMULA}, "'formula'"),
        ({"FORM": FORMULA}, "'formula'"),
        ({"form": FORMULA, "W": W}, "'Form'"),
        ({"formula": FORMULA, "w": W}, "'listw'"),
        ({"formula": FORMULA, "zero": True}, "'zero_policy'"),
    ],
)
def test_a_partial_name_gets_a_hint_in_the_calls_own_spelling(given, hint):
    with pytest.raises(TypeError, match=rf"Did you mean {hint}\?"):
        sp.spsurml(data=DATA, **given)


def test_two_fits_go_to_anova_which_prints_every_column():
    fits = [sp.spsurml(FORMULA, DATA, listw=W, type=kind) for kind in ("sim", "slm")]
    with pytest.raises(TypeError, match=r"anova\(fit1, fit2\)"):
        sp.lrtestspsur(*fits)
    with pytest.raises(TypeError, match=r"anova\(fit1, fit2\)"):
        sp.lrtestspsur(objectr=fits[0], objectu=fits[1])
    table = sp.anova(*fits)
    with pd.option_context("display.max_columns", 3, "display.width", 30):
        assert str(table).splitlines()[0].split() == list(table.columns)
    stored = pickle.loads(pickle.dumps(table))
    assert type(stored) is pd.DataFrame
    np.testing.assert_array_equal(stored, table)
