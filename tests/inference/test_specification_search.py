"""The specification search, and the size of the tests on a fit, on simulated data."""

import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spsur_py as sp
from spsur_py.rcompat.spelling import TYPES
from tests.support import rook, simulated

FORMULA = "y1 | y2 ~ x1 + z1 | x2 + z2"
DENSE = rook(10).toarray()
W = sp.Weights(DENSE)


def draw(kind, seed, lag=(0.6, 0.3), error=(0.4, 0.7), correlation=0.5, spread=1):
    has, generator, one = TYPES[kind], np.random.default_rng(seed), np.eye(len(DENSE))
    noise = np.linalg.cholesky([[1, correlation], [correlation, 1]]) @ generator.normal(
        size=(2, 100)
    )
    columns = {}
    for g in (0, 1):
        x, z = generator.normal(scale=spread, size=(2, 100))
        u = np.linalg.solve(one - has.error * error[g] * DENSE, noise[g])
        mean = 1 + 2 * x - z + has.durbin * 1.5 * DENSE @ (x + z)
        y = np.linalg.solve(one - has.lag * lag[g] * DENSE, mean + u)
        columns |= {f"x{g + 1}": x, f"z{g + 1}": z, f"y{g + 1}": y}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.simulation
def test_search_finds_the_true_type(kind):
    found = Counter(sp.specification_search(FORMULA, draw(kind, s), listw=W).type for s in range(5))
    assert found[kind] >= 3, found


@pytest.mark.parametrize(
    ("lag", "error", "correlation", "common"),
    [
        ((0.5, 0.5), (0.5, 0.5), 0, "both"),
        ((0.5, 0.5), (0, 0.8), 0.6, "lag"),
        ((0, 0.7), (0.5, 0.5), 0, "error"),
        ((0, 0.7), (0.8, 0), 0.6, None),
    ],
)
@pytest.mark.simulation
def test_search_ties_what_is_tied(lag, error, correlation, common):
    # Only the regressors tell a lag from an error, so they need to be strong.
    found = Counter()
    for seed in range(4):
        data = draw("sarar", seed, lag, error, correlation, spread=4)
        search = sp.specification_search(FORMULA, data, listw=W, Durbin=False, alpha=0.01)
        found[search.type, search.common, search.diagonal] += 1
    assert found["sarar", common, not correlation] >= 3, found
    pd.testing.assert_series_equal(sp.update(search.fit).coef(), search.fit.coef())


def test_report(capsys):
    data = draw("sem", 0)
    search = pickle.loads(pickle.dumps(sp.specification_search(Form=FORMULA, data=data, W=W)))
    assert not capsys.readouterr().out
    assert [step.name for step in search.steps] == [
        *("LM tests", "Robust LM tests", "LR tests", "Durbin and common-factor tests"),
        *("Constancy test", "Diagonality test"),
    ]
    assert all(step.conclusion in search.summary() for step in search.steps)
    assert "Chosen: SUR-SEM" in search._repr_html_()
    assert list(search["fit"].deltas.index) == ["rho_1", "rho_2"]
    found = search.tidy().set_index("test")["statistic"]
    expected = sp.lrtestspsur(Form=FORMULA, data=data, W=W, control={"mle": True})[6]
    assert found[expected.method] == pytest.approx(expected.statistic)
    assert found["LM diagonality"] == pytest.approx(sp.diagonalitytest(search.fit).statistic)


def test_search_over_periods_and_on_one_equation():
    panel, formula = simulated(rook(10), [0.5], [0], periods=3)
    search = sp.specification_search(formula, panel, listw=W, time="time", control={"mle": False})
    assert (search.type, search.common, search.diagonal) == ("slm", "lag", True)
    expected = sp.spsurtime(
        formula, panel, "time", listw=W, type="slm", common="lag", diagonal=True
    )
    assert search.fit.LL == expected.LL == sp.update(search.fit).LL
    single = sp.specification_search(formula, panel[:100], listw=W)
    assert (single.type, single.steps[-1].name) == ("slm", "Durbin and common-factor tests")


def test_search_without_regressors_says_what_it_skipped():
    search = sp.specification_search("y1 | y2 ~ 1", draw("sem", 0), listw=W)
    assert "There is no regressor to lag" in search.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 5}, "alpha must lie between 0 and 1"),
        ({"listw": None}, "needs spatial weights"),
        ({"Durbin": 2}, "Durbin must be True or False"),
        ({"time": np.zeros(100)}, "time= turns the periods of one equation"),
    ],
)
def test_errors(options, message):
    with pytest.raises(sp.SpsurError, match=message):
        sp.specification_search(FORMULA, draw("sim", 0), **{"listw": W, **options})


def assert_uniform(p_values):
    """About 5% fall below 0.05, and the rest of the distribution is right too."""
    for name, values in pd.DataFrame(p_values).items():
        low, high = stats.binom.interval(0.998, len(values), 0.05)
        assert low <= (values < 0.05).sum() <= high, name
        assert stats.kstest(values, "uniform").pvalue > 0.002, name


@pytest.mark.parametrize(("kind", "count"), [("slm", 120), ("sem", 120), ("sarar", 50)])
@pytest.mark.simulation
def test_size_of_the_tests_on_a_fit(kind, count):
    rows = []
    for seed in range(count):
        data = draw(kind, seed, (0.4, 0.4), (0.4, 0.4), 0)
        fit = sp.spsurml(FORMULA, data, listw=W, type=kind, control={"mle": True})
        tests = [sp.constancytest(fit, statistic) for statistic in ("lm", "lr", "wald")]
        tests += [sp.diagonalitytest(fit, statistic) for statistic in ("lm", "lr")]
        tests += [test(fit, "x1_1 = x2_2, z1_1 = -1") for test in (sp.wald_betas, sp.lr_betas)]
        rows.append({test.method: test.p_value for test in tests})
    assert_uniform(rows)


@pytest.mark.simulation
def test_size_of_the_common_factor_test():
    found = [sp.lrtestspsur(FORMULA, draw("sem", seed), listw=W) for seed in range(60)]
    assert_uniform([{"comfac": t.pval_lr_sem_sdm, "lag": t.pval_lr_sem_sarar} for t in found])
