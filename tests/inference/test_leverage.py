"""The small-sample sandwiches, against the papers' formulas with n × n matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spsur_py as sp
from tests.support import nearest

SIZES = [1, 2, 3, 3, 5, 8, 8, 10, 15, 25]
ROWS = sum(SIZES)
RANDOM = np.random.default_rng(1)
DATA = pd.DataFrame(RANDOM.normal(size=(ROWS, 6)), columns=["y", "y2", "x", "z", "east", "north"])
DATA["state"] = RANDOM.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
DATA["law"], DATA["one"] = 1.0 * DATA["state"].isin([1, 4, 6, 8]), 1.0
DATA["y2"] += DATA["y"]
X = DATA[["one", "law", "x"]].to_numpy()


def root(matrix, power):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def dense(x, y, groups, kernel=None):
    """CR2's covariance, and Pustejovsky and Tipton's degrees of freedom for any contrasts."""
    inverse = np.linalg.pinv(x)
    maker = np.eye(len(x)) - x @ inverse
    # Each group's adjusted score, as a linear function of the errors.
    members = [groups == group for group in np.unique(groups)]
    maps = np.array([inverse[:, m] @ root(maker[np.ix_(m, m)], -0.5) @ maker[m] for m in members])
    kernel = np.eye(len(maps)) if kernel is None else kernel

    def mean(maps):
        return np.einsum("gh,gkn,hln->kl", kernel, maps, maps)

    if not np.array_equal(kernel, np.eye(len(maps))):
        half = root(inverse @ inverse.T, 0.5)
        whitened = np.linalg.inv(half) @ maps
        maps = half @ root(mean(whitened), -0.5) @ whitened

    def df(contrasts):
        tested = root(mean(contrasts @ maps), -0.5) @ contrasts @ maps
        forms = np.einsum("gh,gsn,htm->stnm", kernel, tested, tested, optimize=True)
        count = len(contrasts)
        return count * (count + 1) / np.sum(forms * (forms + forms.transpose(0, 1, 3, 2)))

    scores = maps @ np.asarray(y)
    return scores.T @ kernel @ scores, df


def assert_agrees(fit, covariance, df):
    identity = np.eye(len(covariance))
    assert_allclose(fit.vcov(), covariance, rtol=1e-6)
    assert_allclose(fit.t_df, [df(row[None]) for row in identity], rtol=1e-6)
    assert_allclose(fit.pvalues, 2 * stats.t(fit.t_df).sf(abs(fit.tvalues)))
    tested, left = identity[-2:], df(identity[-2:]) - 1
    gaps = tested @ fit.coefficients
    statistic = gaps @ np.linalg.solve(covariance[-2:, -2:], gaps) * left / (2 * left + 2)
    test = sp.wald_betas(pickle.loads(pickle.dumps(fit)), tested)
    assert test.p_value == pytest.approx(stats.f(2, left).sf(statistic), rel=1e-5)


def test_cr2_and_hc2():
    fit = sp.spsurml("y ~ law + x", DATA)
    assert_agrees(fit.update(cluster="state"), *dense(X, DATA["y"], DATA["state"]))
    assert_agrees(fit.update(vcov="robust"), *dense(X, DATA["y"], np.arange(ROWS)))


def test_a_system_is_its_whitened_regression():
    fit = sp.spsurml("y | y2 ~ z | law + x", DATA, cluster="state", control={"mle": True})
    whiten = np.kron(root(fit.Sigma.to_numpy(), -0.5), np.eye(ROWS))
    x = whiten @ linalg.block_diag(DATA[["one", "z"]], X)
    y = whiten @ np.r_[DATA["y"], DATA["y2"]]
    assert_agrees(fit, *dense(x, y, np.tile(DATA["state"], 2)))


def test_a_kernel_in_space():
    points = DATA[["east", "north"]].to_numpy()
    kernel = np.maximum(1 - np.linalg.norm(points[:, None] - points, axis=2) / 0.8, 0)
    fit = sp.spsurml("y ~ law + x", DATA, coords=points, cutoff=0.8, kernel="bartlett")
    assert_agrees(fit, *dense(X, DATA["y"], np.arange(ROWS), kernel))


def test_a_mean_over_time_is_a_t_test_on_cosines():
    time, unit = np.divmod(np.arange(ROWS), 4)
    panel = DATA.assign(unit=unit, time=time)
    fit = sp.spsurml(
        "y ~ 1", panel, index=("unit", "time"), effects="pooled", vcov="driscoll-kraay"
    )
    cosines = np.cos(np.pi * np.outer([1, 2, 3], np.arange(20) + 0.5) / 20) * (2 / 20) ** 0.5
    variance = np.mean(np.square(cosines @ panel.groupby("time")["y"].mean())) / 20
    assert_allclose([fit.bse.iloc[0] ** 2, fit.t_df.iloc[0]], [variance, 3])


def test_absorbed_effects_count_as_their_dummies_do():
    time, unit = np.divmod(np.arange(ROWS), 20)
    panel = DATA.assign(unit=unit, time=time, law=1.0 * ((unit < 4) & (time > 1)))
    fit = sp.spsurml(
        "y ~ law + x", panel, index=("unit", "time"), effects="twoways", vcov="cluster"
    )
    x = np.hstack([panel[["law", "x"]], np.eye(20)[unit], np.eye(4)[time, 1:]])
    covariance, df = dense(x, panel["y"], unit)
    assert_allclose(fit.bse**2, np.diag(covariance)[:2], rtol=1e-6)
    assert_allclose(fit.t_df, [df(row[None]) for row in np.eye(x.shape[1])[:2]], rtol=1e-6)


def test_many_equal_clusters_give_the_t_test_of_their_means():
    data = pd.DataFrame({"y": RANDOM.normal(size=6000), "group": np.arange(6000) % 2000})
    fit = sp.spsurml("y ~ 1", data, cluster="group")
    assert fit.bse.iloc[0] == pytest.approx(data.groupby("group")["y"].mean().sem())
    assert fit.t_df.iloc[0] == pytest.approx(1999, abs=1.01)


def test_impacts_have_the_degrees_of_freedom_of_their_contrast():
    weights = sp.Weights(nearest(ROWS))
    fit = sp.spsurml("y ~ law + x", DATA, listw=weights, type="slx", cluster="state")
    table = fit.impacts().tidy().set_index(["term", "effect"])
    total = sp.wald_betas(fit, "law_1 + lag.law_1 = 0")
    assert table.loc[("law_1", "total"), "p_value"] == pytest.approx(total.p_value)
    limits = table.loc[("law_1", "direct"), ["conf_low", "conf_high"]].astype(float)
    assert_allclose(limits, fit.confint().loc["law_1"])


def test_what_rests_on_one_cluster_has_no_standard_error():
    fit = sp.spsurml("y ~ law + x", DATA.assign(law=1.0 * (DATA["state"] == 9)), cluster="state")
    assert fit.tidy()["p_value"].isna().tolist() == [False, True, False]
    assert np.isnan(fit.bse["law_1"])
    assert "No standard error for law_1" in fit.summary()
    with pytest.raises(sp.DataError, match="single row, cluster or period"):
        sp.wald_betas(fit, "law_1 = 0")


def test_more_restrictions_than_the_clusters_can_bear_are_refused():
    fit = sp.spsurml("y ~ x + z + east + north", DATA, cluster=DATA["state"] % 3)
    with pytest.raises(sp.DataError, match="too few to test 4 restrictions"):
        sp.wald_betas(fit, np.eye(5)[1:])


@pytest.mark.parametrize("options", [{"cluster": "state"}, {"vcov": "robust"}])
def test_units_and_origins_change_nothing(options):
    fit = sp.spsurml("y | y2 ~ z | law + x", DATA, control={"mle": True}, **options)
    moved = fit.update(data=DATA.assign(x=DATA["x"] * 1e-4 + 10, y=DATA["y"] * 1e6 + 1e9))
    slopes = ["z_1", "law_2", "x_2"]
    assert_allclose(moved.pvalues[slopes], fit.pvalues[slopes], rtol=1e-5)


@pytest.mark.parametrize("options", [{"cluster": "time"}, {"vcov": "driscoll-kraay"}])
def test_dummies_of_the_groups_have_no_standard_error_under_other_effects(options):
    time, unit = np.divmod(np.arange(ROWS), 8)
    panel, model = DATA.assign(unit=unit, time=time), {"index": ("unit", "time"), **options}
    fit = sp.spsurml("y ~ x + factor(time)", panel, effects="unit", **model)
    assert fit.bse.notna().tolist() == [True] + [False] * 9
    absorbed = sp.spsurml("y ~ x", panel, effects="twoways", **model)
    assert_allclose([fit.bse.iloc[0], fit.t_df.iloc[0]], [*absorbed.bse, *absorbed.t_df])
