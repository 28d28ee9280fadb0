"""montecarlo: what it accepts, what it reports, and that its simulation errors are right."""

import pickle
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spsur_py as sp
from spsur_py.simulation import performance
from tests.support import rook, simulated

W = sp.Weights(rook(5))
DATA, FORMULA = simulated(rook(5), [0.3, 0.3], [0, 0])


def normal(rng, mu=0.0, n=20):
    return rng.normal(mu, size=n)


def z_test(x):
    error = len(x) ** -0.5
    test = sp.HypothesisTest("z", x.mean() / error, None, "mu = 0", "normal")
    return {"mu": {"estimate": x.mean(), "std_error": error}, "z": test}


def once(returned):
    return sp.montecarlo(normal, lambda x: returned, 1, seed=0).tidy()


def test_figures_agree_with_theory():
    run = sp.montecarlo(normal, z_test, 2000, grid={"mu": [0, 0.5]}, truth={"z": "mu"}, seed=1)
    error = 20**-0.5
    theory = {"bias": 0, "empirical_sd": error, "rmse": error, "rmse_quantile": error}
    table = run.performance()
    assert table["true_value"].tolist() == [0, 0.5]  # from the grid, by name
    for name, value in (theory | {"coverage": 0.95}).items():
        assert (abs(table[name] - value) < 3 * table[f"{name}_mcse"]).all(), name
    half = run.performance(level=0.5)
    assert (abs(half["coverage"] - 0.5) < 3 * half["coverage_mcse"]).all()
    rates = run.rejections(alpha=0.1)
    power = stats.norm.sf(1.645 - 0.5 / error) + stats.norm.cdf(-1.645 - 0.5 / error)
    assert rates["rate_of"].tolist() == ["size", "power"]
    assert (abs(rates["rate"] - [0.1, power]) < 3 * rates["rate_mcse"]).all()


@pytest.mark.parametrize(
    "figure",
    [
        performance.mean,
        performance.standard_deviation,
        performance.root_mean_square,
        performance.quantile_rmse,
        lambda values: performance.rate(values > 1),
    ],
)
def test_simulation_errors_match_the_spread_between_runs(figure):
    skewed = np.random.default_rng(0).gamma(3, size=(400, 500)) - 2
    values, errors = np.array([figure(run) for run in skewed]).T
    assert errors.mean() == pytest.approx(values.std(), rel=0.12)


def test_quantile_rmse_is_the_papers_formula():
    draws = np.random.default_rng(0).standard_cauchy(101) + 0.3
    expected = np.sqrt(np.median(draws) ** 2 + (stats.iqr(draws) / 1.35) ** 2)
    assert performance.quantile_rmse(draws).value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        (1.5, {"value": 1.5}),
        (np.True_, {"value": 1}),
        (np.array(2.0), {"value": 2}),
        ({"a": 1, 2: np.float32(3)}, {"a": 1, "2": 3}),
        (pd.Series({"a": 1.0, "b": 2.0}), {"a": 1, "b": 2}),
        ((1, 2), {"value[0]": 1, "value[1]": 2}),
        ({"S": np.array([[1, 2]])}, {"S[0][0]": 1, "S[0][1]": 2}),
        ({"estimate": 4, "std_error": 1}, {"value": 4}),
        (pd.DataFrame({"estimate": [1, 2]}, index=["a", "b"]), {"a": 1, "b": 2}),
        (
            pd.DataFrame({"x": ["a", "a"], "e": ["b", "c"], "estimate": [1, 2]}),
            {"a b": 1, "a c": 2},
        ),
        (pd.DataFrame({"direct": [1, 2]}, index=["a", "b"]), {"a": 1, "b": 2}),
    ],
)
def test_plain_returns(returned, expected):
    table = once(returned)
    assert dict(zip(table["term"], table["estimate"], strict=True)) == expected


def test_fits_and_tests_keep_their_figures():
    fit = sp.spsurml(FORMULA, DATA, listw=W, type="slm")
    tests, scipys = sp.lmtestspsur(FORMULA, DATA, listw=W), stats.ttest_1samp([1, 2, 4], 0)
    columns = ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    pd.testing.assert_frame_equal(once(fit)[columns], fit.tidy()[columns], check_exact=True)
    assert once(tests[0])["term"].tolist() == ["LM-SUR-SLM"]
    table = once({"ml": fit, "lm": tests, "first": tests[0], "t": scipys, "n": 3})
    p_values = table.set_index(["label", "term"])["p_value"]
    assert p_values["lm"].tolist() == tests.p_value.tolist()
    assert (p_values["", "first"], p_values["", "t"]) == (tests[0].p_value, scipys.pvalue)
    assert len(p_values["ml"]) == len(fit.tidy())


def test_impacts_are_named_by_term_and_effect():
    impacts = sp.impacts(sp.spsurml(FORMULA, DATA, listw=W, type="slm"))
    table = once(impacts)
    assert table["term"][:3].tolist() == ["x1_1 direct", "x1_1 indirect", "x1_1 total"]
    assert table["estimate"].tolist() == impacts.tidy()["estimate"].tolist()


def test_a_public_function_can_be_the_estimator():
    def generate(rng):
        return simulated(rook(5), [0.3, 0.3], [0, 0], seed=rng)[0]

    estimate = partial(sp.spsurml, FORMULA, listw=W)
    grid = {"type": ["sim", "slm"]}
    run = sp.montecarlo(generate, estimate, 5, grid=grid, truth={"x1_1": 2}, seed=0)
    rows = run.tidy().query("type == 'slm' and term == 'x1_1'")
    figures = run.performance().query("type == 'slm' and term == 'x1_1'").iloc[0]
    assert figures["coverage"] == ((rows["conf_low"] < 2) & (rows["conf_high"] > 2)).mean()
    assert figures["bias"] == pytest.approx(rows["estimate"].mean() - 2)
    assert set(run.tidy().query("term == 'rho_1'")["type"]) == {"slm"}


def test_arguments_are_passed_by_name_and_tuples_unpacked():
    def estimate(x, y, k, rng):
        return {"sum": x + y + k, "drawn": rng.random()}

    run = sp.montecarlo(lambda rng, a: (a, 10), estimate, 1, grid={"a": [1, 2], "k": 100}, seed=0)
    assert run.tidy().query("term == 'sum'")["estimate"].tolist() == [111, 112]
    assert run.tidy()["estimate"][1] == run.generator(1, a=1, k=100).random()


def test_a_cell_does_not_depend_on_the_rest_of_the_grid():
    def values(grid, replications=4):
        run = sp.montecarlo(normal, np.mean, replications, grid=grid, seed=3)
        return run.tidy().query("mu == 1 and n == 5")["estimate"].tolist()

    whole = values({"mu": [0, 1], "n": np.array([5, 9])})
    assert len(set(whole)) == 4
    assert values([{"n": 5, "mu": 1.0}]) == whole
    assert values(pd.DataFrame({"mu": [1.0, 2.0], "n": [5, 5]}), 2) == whole[:2]


def test_cells_and_seeds_have_their_own_random_numbers():
    def draws(seed):
        run = sp.montecarlo(lambda rng, a: rng.random(), float, 5, grid={"a": [1, 2]}, seed=seed)
        return run.seed, run.tidy()["estimate"].tolist()

    seed, unseeded = draws(None)
    assert len({*draws(0)[1], *draws(1)[1], *unseeded}) == 30
    assert draws(seed)[1] == unseeded


def test_objects_in_the_grid_get_labels():
    grid = {"W": {"small": rook(2), "large": rook(3)}, "S": [np.eye(2)], "rho": [[0.1, 0.2]]}
    run = sp.montecarlo(lambda rng, W, S, rho: W.shape[0], float, 1, grid=grid)
    assert run.tidy()[["W", "S", "rho", "estimate"]].to_numpy().tolist() == [
        ["small", "S 1", (0.1, 0.2), 4],
        ["large", "S 1", (0.1, 0.2), 9],
    ]


def test_truth_by_function_and_by_label():
    def estimate(x):
        return {"a": {"m": 1}, "b": {"m": 1}}

    def truth(mu):
        return {"m": mu, ("b", "m"): 10}

    run = sp.montecarlo(normal, estimate, 2, grid={"mu": [3]}, truth=truth)
    assert run.performance()["bias"].tolist() == [-2, -9]
    assert run.performance(pd.Series({"m": 1}))["bias"].tolist() == [0, 0]
    with pytest.warns(sp.SpsurWarning, match="truth names 'mm'.*Did you mean 'm'"):
        run.performance({"mm": 1})


def troubled(x):
    if x[0] > 1:
        raise np.linalg.LinAlgError(f"singular at {x[0]}")
    if x[0] < -1:
        for _ in range(2):
            warnings.warn("<b>slow</b>", sp.ConvergenceWarning, stacklevel=1)
    return x[0] if x[1] < 1 else np.nan


def test_failures_and_warnings_are_counted_and_can_be_made_again():
    filters = list(warnings.filters)
    with pytest.warns(sp.SpsurWarning, match=r"\d+ of 200 replications failed.*LinAlgError"):
        run = sp.montecarlo(normal, troubled, 200, seed=0)
    assert warnings.filters == filters
    draws = pd.DataFrame([normal(run.generator(r)) for r in range(1, 201)], index=range(1, 201))
    assert run.failures["replication"].tolist() == list(draws.index[draws[0] > 1])
    assert run.warnings["replication"].tolist() == list(draws.index[draws[0] < -1])
    assert set(run.failures["stage"]) == {"estimate"}
    assert run.performance()["used"][0] == ((draws[0] <= 1) & (draws[1] < 1)).sum()
    assert f"{len(run.failures)} like LinAlgError: singular at" in run.summary()
    assert f"with warnings, kept: {len(run.warnings)} of 200" in run.summary()
    assert "<b>" not in run._repr_html_()


def test_a_generator_that_ignores_rng_is_pointed_out():
    def stuck(rng):
        return sp.dgp_spsur(np.eye(2), Betas=[1, 2, 1, 2], listw=W, seed=1)["Y"].iloc[0, 0]

    assert "Nothing was drawn from rng" in sp.montecarlo(stuck, float, 2).summary()
    assert sp.montecarlo(lambda rng: rng.spawn(1)[0].random(), float, 2).warnings.empty


def test_a_broken_function_stops_early_with_its_own_error():
    calls = []

    def estimate(x):
        calls.append(x)
        return x.meen()

    with pytest.raises(sp.SpsurError, match="first 50 .* estimate raised AttributeError") as caught:
        sp.montecarlo(normal, estimate, 10_000)
    assert isinstance(caught.value.__cause__, AttributeError)
    assert len(calls) == 51


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"generate": np.ones(3)}, "generate must be a function"),
        ({"generate": lambda: 1}, "must take the random generator"),
        ({"generate": lambda n, rng: 1, "grid": {"n": [1]}}, "must take the random generator"),
        ({"generate": lambda rng, rho: 1, "grid": {"Rho": [1]}}, "needs 'rho'.*mean 'Rho'"),
        ({"generate": lambda rng: None}, "generate returned None"),
        ({"estimate": lambda x: None}, "estimate returned None"),
        ({"estimate": lambda x: {"a": "text"}}, "returned a str under 'a'"),
        ({"estimate": lambda x: {}}, "empty dict"),
        ({"estimate": lambda x: pd.Series([1, 2], ["a", "a"])}, "two results called 'a'"),
        ({"estimate": lambda x, W: 1}, "'W', which the grid does not set"),
        ({"grid": {"sigma": [1]}}, "neither generate nor estimate"),
        ({"grid": {"mu": []}}, "no cells"),
        ({"grid": {"mu": [1, 1.0]}}, "mu=1.0 twice"),
        ({"grid": [1, 2]}, "dict of lists"),
        ({"grid": [{"mu": 1}, {"n": 2}]}, "same names"),
        ({"grid": {"term": [1]}}, "used by the results"),
        ({"truth": {"value": "mu"}}, "must be a number"),
        ({"replications": 0}, "replications must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"checkpoint": True}, "must be a file name"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(sp.SpsurError, match=message):
        sp.montecarlo(**{"generate": normal, "estimate": np.mean, "replications": 3} | arguments)


def test_progress_shows_only_where_someone_watches(capsys, monkeypatch):
    sp.montecarlo(normal, np.mean, 3)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    sp.montecarlo(normal, np.mean, 3, progress=False)
    assert capsys.readouterr() == ("", "")
    sp.montecarlo(normal, np.mean, 3, grid={"mu": [0, 1]})
    assert "6/6" in capsys.readouterr().err


@pytest.fixture(scope="module")
def gridded():
    grid = {"n": [10, 40], "mu": [0.4, 0, 0.2]}
    return sp.montecarlo(normal, lambda x: z_test(x), 40, grid=grid, seed=0)


def test_results_pickle_and_cannot_be_changed(gridded):
    copy = pickle.loads(pickle.dumps(gridded))
    table = gridded.tidy()
    table.loc[:, "estimate"] = 0.0
    assert repr(copy) == repr(gridded)
    assert copy["results"].equals(gridded.tidy())


@pytest.mark.parametrize("kind", ["bias", "rmse", "rmse_quantile", "coverage", "power"])
def test_curves_show_the_tables_figures(gridded, kind):
    table = gridded.rejections() if kind == "power" else gridded.performance()
    expected = table.query("n == 40").sort_values("mu")["rate" if kind == "power" else kind]
    figure = gridded.plot(kind)
    line = figure.axes[0].containers[1].lines[0]
    assert list(line.get_xdata()) == [0, 0.2, 0.4]
    assert list(line.get_ydata()) == list(expected)
    assert [text.get_text() for text in figure.legends[0].texts] == ["n=10", "n=40"]
    plt.close(figure)


def test_distribution_plots(gridded):
    assert gridded.plot().axes[0].get_yticklabels()[0].get_text() == "n=10, mu=0.4"
    assert len(gridded.plot("p_values").axes[0].lines) == 7
    single = sp.montecarlo(normal, lambda x: {r"$\nonsense$": x.mean()}, 30)
    figure = single.plot()
    figure.canvas.draw()
    assert sum(bar.get_height() for bar in figure.axes[0].patches) == 30
    with pytest.raises(sp.SpsurError, match="truth="):
        single.plot("bias")
    with pytest.raises(sp.SpsurError, match="no term 'm'"):
        gridded.plot(terms="m")
    plt.close("all")
