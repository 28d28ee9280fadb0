"""The fields of each function's result. R's, ours and the dense ones all go through here."""

import numpy as np
import pandas as pd

from parity.inputs import load
from spsur_py.rcheck.figures import FIT_FIELDS, Figures, field_of, fit_fields

EFFECTS = ("direct", "indirect", "total")
_FITS = ("spsurml", "spsur3sls", "spsurtime", "spsurgs3sls")
_MOST_EQUATIONS = 3  # With more, the standard errors stand for the whole covariance.
_TEST_FIELDS = ["statistic", "parameter", "p.value", "stat", "p_val", "q", "df", "discr"]
_TEST_FIELDS += ["llik_unr", "llik_res"]


def fields_of(case, result):
    """The result's fields, by name."""
    if case.function in _FITS:
        return _fit(case, result)
    return _READERS[case.function](case, result)


def _sample(values):
    """The first three rows and nine more, evenly spread, which keeps a recording small."""
    return values[[0, 1, 2, *np.linspace(3, len(values) - 1, 9).astype(int)]]


def _named(result, names):
    found = {name: field_of(result, name) for name in names}
    return {name: Figures.of(own, named=False) for name, own in found.items() if own is not None}


def _text(value):
    return value if isinstance(value, str) else value[0]


def _fit(case, result):
    paper_only = {"betas", "se_betas", "se_deltas", "cov", "llsur", "Sigma_corr", "Sigma_inv"}
    current_only = {
        "coefficients",
        "rest.se",
        "deltas.se",
        "resvar",
        "LL",
        "interval",
        "parameters",
    }
    fields = fit_fields(
        result, set(FIT_FIELDS) - (current_only if case.spelling.is_paper else paper_only)
    )
    head, rest = np.split(_sample(fields["residuals"].values), [3])
    fields |= {"residuals_head": Figures(head), "residuals": Figures(rest)}
    fields["fitted.values"] = Figures(_sample(fields["fitted.values"].values))
    if fields["G"].values > _MOST_EQUATIONS:
        return {name: own for name, own in fields.items() if name not in ("resvar", "cov")}
    return fields


def _tests(tests):
    """R's htest objects, named by their methods."""
    names = tuple(_text(test["method"]) for test in tests)
    return {
        field: Figures(np.array([np.ravel(test[field])[0] for test in tests], float), names)
        for field in ("statistic", "parameter", "p.value")
        if field_of(tests[0], field) is not None
    }


def _test(case, result):
    return _named(result, _TEST_FIELDS) if case.spelling.is_paper else _tests([result])


def _lm_tests(case, result):
    if not case.spelling.is_paper:
        return _tests(list(result))
    names = tuple(result["stat_names"])
    return {field: Figures(np.array(result[field], float), names) for field in ("stat", "df")}


def _means(rows, names):
    """The columns' means, with their standard errors."""
    return Figures(rows.mean(axis=0), names, rows.std(axis=0, ddof=1) / np.sqrt(len(rows)))


def _mean_and_sd(draws, names):
    means, variances = _means(draws, names), _means((draws - draws.mean(axis=0)) ** 2, names)
    sd = draws.std(axis=0, ddof=1)
    errors = np.column_stack([means.errors, variances.errors / (2 * sd)])
    return Figures(np.column_stack([means.values, sd]), names, errors)


def _impacts(case, result):
    if not isinstance(result, list):  # Ours, put in the form in which the bridge gives R's.
        errors = result.tidy().set_index(["effect", "term"])["std_error"]
        draws = result.sres and {name: own.to_numpy().T for name, own in result.sres.items()}
        result = [{name: result[name] for name in EFFECTS} | {"se": errors, "draws": draws}]
    fields = {}
    for effect in EFFECTS:
        if effect in result[0]:
            fields[effect] = Figures.of(pd.concat([own[effect] for own in result]))
        if result[0].get("draws"):
            draws = np.column_stack([column for own in result for column in own["draws"][effect]])
            fields[f"{effect}.draws"] = _mean_and_sd(draws, fields[effect].names)
        elif effect in result[0].get("se", ()):
            fields[f"{effect}.se"] = Figures.of(pd.concat([own["se"][effect] for own in result]))
    return fields


def _paper_impacts(case, result):
    fields, names = {}, tuple(result["table_dir_eff"].index)
    draws = {
        effect: np.column_stack([np.asarray(own) for own in result[f"sim_{effect}_eff"]])
        for effect in ("dir", "ind", "tot")
    }
    for effect, own in draws.items():
        fields[f"sim_{effect}_eff"] = _mean_and_sd(own, names)
        errors = _mean_and_sd(draws["dir"] + draws["ind"] if effect == "tot" else own, names).errors
        table = result[f"table_{effect}_eff"][["mean", "sd"]].to_numpy()
        fields[f"table_{effect}_eff"] = Figures(table, names, errors)
    return fields


_ERROR_MOMENTS = ("e1", "e2", "e1·e1", "e1·e2", "e2·e2", "e1·We1", "e2·We2", "e1·x1", "e2·x2")
_X_MOMENTS = ("x1", "x2", "x1·x1", "x2·x2")


def _simulated(case, result):
    """Undo the model that was asked for, and take moments of the errors and regressors left."""
    given, spelling = case.arguments, case.spelling
    w = load(given[spelling.weights_argument][1:]).toarray()
    shape = given["Tm"], given["G"], given["N"]
    lag, error, theta = (
        np.array(given.get(name, [0, 0]))[:, None]
        for name in (spelling.lag, spelling.error, "Thetas")
    )
    y = np.asarray(result["Y"], float).reshape(shape)
    x = result["X"][["X1_1", "X2_1"]].sum(axis=1).to_numpy().reshape(shape)
    intercept, slope = np.reshape(given["Betas"], (2, 2, 1)).swapaxes(0, 1)
    u = y - lag * y @ w.T - intercept - slope * x - theta * x @ w.T
    e = u - error * u @ w.T
    (e1, e2), (w1, w2), (x1, x2) = (own.swapaxes(0, 1) for own in (e, e @ w.T, x))
    # Periods are independent, so each gives one observation of a moment.
    moments = np.array([e1, e2, e1 * e1, e1 * e2, e2 * e2, e1 * w1, e2 * w2, e1 * x1, e2 * x2])
    regressors = np.unique(np.column_stack([x1.ravel(), x2.ravel()]), axis=0)
    return {
        "X": Figures(
            np.array([len(result["X"])] * result["X"].shape[1]), tuple(result["X"].columns)
        ),
        "error_moments": _means(moments.mean(axis=2).T, _ERROR_MOMENTS),
        "regressor_moments": _means(np.hstack([regressors, regressors**2]), _X_MOMENTS),
    }


def simulated_in_theory(case):
    """The moments that the generator's arguments ask for."""
    given = case.arguments
    (a, b), (_, c) = given["Sigma"]
    mean, square = (1 / 2, 1 / 3) if given.get("pdfX") == "nvrunif" else (0, 1)
    columns = ("Intercep_1", "X1_1", "Intercep_2", "X2_1")
    return {
        "X": Figures(np.full(4, float(given["Tm"] * given["G"] * given["N"])), columns),
        "error_moments": Figures(np.array([0, 0, a, b, c, 0, 0, 0, 0.0]), _ERROR_MOMENTS),
        "regressor_moments": Figures(np.array([mean, mean, square, square], float), _X_MOMENTS),
    }


def _by_equation(case, result):
    table = pd.DataFrame({name: np.asarray(own) for name, own in result.items()})
    return {"by_equation": Figures(_sample(table.to_numpy()).T, tuple(table.columns))}


def _summary(case, result):
    if isinstance(result, dict):
        return {"coef_table": Figures.of(pd.concat(result["coef_table"]))}
    table = result.tidy().set_index("term")[["estimate", "std_error", "statistic", "p_value"]]
    return {"coef_table": Figures.of(table)}


def _log_likelihood(case, result):
    value, df = (result["value"], result["df"]) if isinstance(result, dict) else (result, result.df)
    return {"logLik": Figures.of(value), "df": Figures.of(df)}


_READERS = {
    "lmtestspsur": _lm_tests,
    **dict.fromkeys(["wald_betas", "wald_deltas", "lr_betas", "lr_betas_spsur"], _test),
    "lrtestspsur": lambda _, result: _named(result, [k for k in result.keys() if "lr_" in k]),  # noqa: SIM118
    "anova": lambda _, result: _named(result, ["logLik", "df", "AIC", "BIC", "LRtest", "p.val"]),
    "impactspsur": _impacts,
    "impacts": _paper_impacts,
    "dgp_spsur": _simulated,
    **dict.fromkeys(["fitted", "residuals"], _by_equation),
    **dict.fromkeys(["coef", "vcov", "AIC", "BIC"], lambda c, own: {c.function: Figures.of(own)}),
    "logLik": _log_likelihood,
    "summary": _summary,
}
