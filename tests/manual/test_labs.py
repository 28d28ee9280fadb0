"""The teaching notebooks run in a real kernel, and their outputs bear out their prose."""

import json

import pytest

from tests.support import ROOT, unavailable

NOTEBOOKS = sorted((ROOT / "docs" / "labs").glob("*.ipynb"))

# What each notebook's text says, as conditions on the variables that it leaves behind.
CLAIMS = {
    "1-why-sur": [
        "(sur.rest_se / separate.rest_se).min() > 0.985",
        "list(sur.coefficients[['RD60_1', 'RD90_2']].round(1)) == [2.4, 4.4]",
        "list(spatial.coefficients[['RD60_1', 'RD90_2']].round(1)) == [2.2, 4.2]",
        "round(sp.moran_test(residuals_1990, W).statistic) == 15",
        "spatial.vcov_type == 'robust'",
        "30 < sp.wald_betas(spatial, 'RD60_1 = RD90_2').stat"
        " < sp.wald_betas(sur, 'RD60_1 = RD90_2').stat / 3",
        "sp.wald_betas(sur.update(cluster='STATE_NAME'), 'RD60_1 = RD90_2').p_value < 0.001",
    ],
    "1-why-sur-solutions": [
        "compared.loc['covariance', 'SUR'] > 0 == compared.loc['covariance', 'separate']",
        "compared.loc['s.e. of the difference'].idxmax() == 'separate'",
        "(joint.coefficients - apart.coefficients).abs().max() < 1e-9",
        "(by_k.loc[30] / by_k.loc[4])[['lambda_1', 'lambda_2']].min() > 2",
        "(by_k.loc[30] / by_k.loc[4])[['RD60_1', 'RD90_2']].between(0.65, 1).all()",
        "(by_k['RD90_2'] > 1.8 * by_k['RD60_1']).all()",
    ],
    "2-choosing-a-model": [
        "list(p_values['neither'] < 0.05) == [False] * 5",
        "list(p_values['lag'] < 0.05) == [True, True, True, False, True]",
        "list(p_values['error'] < 0.05) == [True, True, False, True, True]",
        "bic.idxmin() == 'slm'",
        "(search.type, search.common, search.diagonal) == ('slm', 'lag', False)",
    ],
    "2-choosing-a-model-solutions": [
        "list(mystery_tests.p_value < 0.05) == [True, False, True, True, True]",
        "mystery_search.type == 'slx'",
        "(wrong.deltas / wrong.deltas_se).min() > 4",
        "wrong.LMM > 5.99 > right.LMM",
        "constancy['p_value'].min() > 0.05",
    ],
    "3-reading-impacts": [
        "round(beta, 2) == 3.65",
        "list(effects.res.loc['RD90_2'].round(2)) == [3.71, 1.31, 5.02]",
        "list(falls[near].iloc[:, 1].agg(['min', 'max']).round()) == [-5, 0]",
        "effects.direct['RD90_2'] < -change[inside].mean() < effects.total['RD90_2']",
    ],
    "3-reading-impacts-solutions": [
        "np.ptp(totals) < 1e-6",
        "low > 0",
        "draws['RD80_1'].quantile(0.975) > draws['RD90_2'].quantile(0.025)",
        "draws['RD80_1'].corr(draws['RD90_2']) > 0",
        "np.ptp(ratios['slm']) < 1e-9 and np.ptp(ratios['sdm']) > 1",
    ],
    "4-panels": [
        "list(yearly.coefficients[['RD_1', 'RD_4']].round(1)) == [2.2, 3.7]",
        "yearly.Sigma_corr.iloc[0].is_monotonic_decreasing",
        "slopes.loc['fixed', 'slope of RD'] < slopes.loc['pooled', 'slope of RD'] / 2",
        "sp.hausmantest(fits['random']).p_value < 0.05",
        "[tests[n].p_value < 0.05 for n in ('M.2', 'C.1', 'C.2', 'C.3')] == [1, 1, 0, 1]",
    ],
    "4-panels-solutions": [
        "list(changes['p_value'] < 0.05) == [True, False]",
        "[test.p_value < 0.05 for test in [*effect_tests, serial]] == [True, False, True]",
        "(full.errcomp - pd.Series({'phi': 0, 'psi': 0.6, 'lambda': 0.4})).abs().max() < 0.06",
        "(rmse['random'] < 0.85 * rmse['pooled']).all()",
        "(rmse['fixed'] / rmse['random']).between(0.97, 1.03).all()",
    ],
    "5-monte-carlo": [
        "slope.loc[(0.8, 'without'), 'bias'] > 0.4",
        "slope.loc[(0.8, 'without'), 'coverage'] < 0.7",
        "slope.loc[(0, 'with the lag'), 'rmse'] < 1.1 * slope.loc[(0, 'without'), 'rmse']",
        "slope.loc[(0, 'with the lag'), 'coverage'] == 0.87",
        "run.failures.empty",
    ],
    "5-monte-carlo-solutions": [
        "(rates.loc[0] - 0.05).abs().max() < 1.96 * (0.05 * 0.95 / 100) ** 0.5",
        "rates.loc[0.4, names[:2]].min() > 0.5 and rates[names[2]].max() < 0.1",
        "(gain['found'] - gain['theory']).abs().max() < 0.1",
    ],
    "6-your-own-map": [
        "list(right.deltas.round(2)) == [0.5, 0.66] and wrong.deltas.abs().max() < 0.12",
        "list(right.params[['start1929_1', 'start1969_2']].round(1)) == [-1.4, -0.9]",
        "all(f.params['start1929_1'] < f.params['start1969_2'] for f in compared.fits.values())",
        "min(compared.fits, key=lambda name: compared.fits[name].AIC()) == 'Touching'",
    ],
    "6-your-own-map-solutions": [
        "abs(np.mean(found)) < 0.1 and max(found) < right / 2",
        "'N. Carolina' in message",
        "lost == ['Arizona', 'Colorado', 'New Mexico', 'Utah']",
        "(compared.fits['Rook'].params - fit.params).abs().max() < 0.15",
    ],
    "7-standard-errors": [
        "spread.idxmax() == 'small'",
        "[round(sp.wald_betas(f, same_slope).p_value, 3) for f in fits.values()] == [0.003, 0.041]",
        "(rises.loc['SUR, by state', 'margin'] / rises.loc['SUR', 'margin']) > 1.7",
        "growth.quantile(0.025) > 0",
        "instrumented.first_stage['F'].min() > 2000",
        "list(instrumented.overid.tidy()['p_value'] < 0.05) == [True, True, False]",
        "abs((rises['rise'] - rises['margin']).min()) < 0.1",
        "round(sp.wald_betas(open_ended['SUR, by state'], same_slope).denominator_df) == 19",
    ],
    "7-standard-errors-solutions": [
        "rejected[['classical', 'robust']].min() > 0.5 and rejected['cluster'] == 0.08",
        "by_cutoff.iloc[:3].is_monotonic_increasing",
        "0.7 < by_cutoff[500] / by_cutoff[250] < 1.2",
        "strength['noise'] < 10 < 1000 < strength['RD70']",
    ],
    "8-effects-and-dynamics": [
        "[round(own.coefficients['boom_1']) for own in static.values()] == [-35, -32, 6]",
        "round(fit.time_lag.iloc[0], 2) == 0.9 and fit.largest_root < 1",
        "taus['raw'].max() < 0.6 and (taus['corrected'] - 0.6).abs().max() < 0.05",
        "[round(own.direct['boom_1']) for own in impacts] == [2, 12]",
        "all(own.confint().loc['boom_1', 'indirect'].prod() < 0 for own in impacts)",
    ],
    "8-effects-and-dynamics-solutions": [
        "last_year['slm'].indirect['boom_1'] > last_year['slm'].direct['boom_1']",
        "last_year['slm'].confint().loc['boom_1', 'indirect'].min() > 0",
        "long_run.redrawn.sum() > 0",
        "inside.mean() > 0.9 and not inside[both['state'] == 'Wyoming'].all()",
    ],
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_without_outputs(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.labs
@pytest.mark.parametrize("name", sorted({*CLAIMS, *(path.stem for path in NOTEBOOKS)}))
def test_notebook_runs_and_its_claims_hold(name):
    try:
        from docs.notebooks import run
    except ImportError as error:
        unavailable(f"The labs need the test extra: {error}")
    checks = "\n".join(f"assert {claim}" for claim in CLAIMS[name])
    notebook = run(ROOT / "docs" / "labs" / f"{name}.ipynb", last_cell=checks)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
