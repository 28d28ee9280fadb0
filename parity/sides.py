"""Each case, run in R, in spsur_py and by the dense calculations."""

import re
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spsur_py
from parity import independent
from parity.cases import CASES
from parity.inputs import load
from spsur_py.migrate.check import rcode
from spsur_py.migrate.check.compare import (
    FIT_FIELDS,
    READERS,
    Figures,
    by_equation,
    fit_fields,
    means,
)
from spsur_py.weights.convert import as_weights

# The fields of each function's result. R's, ours and the dense ones all go through here.


_FITS = ("spsurml", "spsur3sls", "spsurtime", "spsurgs3sls")
_MOST_EQUATIONS = 3  # With more, the standard errors stand for the whole covariance.


def fields_of(case, result):
    """The result's fields, by name."""
    if case.function in _FITS:
        return _fit(case, result)
    if case.function in _READERS:
        return _READERS[case.function](case, result)
    return READERS[case.function](result, case.spelling.is_paper)


def _sample(values):
    """The first three rows and nine more, evenly spread, which keeps a recording small."""
    return values[[0, 1, 2, *np.linspace(3, len(values) - 1, 9).astype(int)]]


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
    # Where R pools the periods it counts one equation, and both sides must keep the same fields.
    if fields["G"].values > _MOST_EQUATIONS or "pooled-periods" in case.defects:
        return {name: figures for name, figures in fields.items() if name not in ("resvar", "cov")}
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
    (e1, e2), (w1, w2), (x1, x2) = (array.swapaxes(0, 1) for array in (e, e @ w.T, x))
    # Periods are independent, so each gives one observation of a moment.
    moments = np.array([e1, e2, e1 * e1, e1 * e2, e2 * e2, e1 * w1, e2 * w2, e1 * x1, e2 * x2])
    regressors = np.unique(np.column_stack([x1.ravel(), x2.ravel()]), axis=0)
    return {
        "X": Figures(
            np.array([len(result["X"])] * result["X"].shape[1]), tuple(result["X"].columns)
        ),
        "error_moments": means(moments.mean(axis=2).T, _ERROR_MOMENTS),
        "regressor_moments": means(np.hstack([regressors, regressors**2]), _X_MOMENTS),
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
    whole = by_equation(result, case.spelling.is_paper)["by_equation"]
    return {"by_equation": Figures(_sample(whole.values.T).T, whole.names)}


def _summary(case, result):
    if isinstance(result, dict):
        return {"coef_table": Figures.of(pd.concat(result["coef_table"]))}
    table = result.tidy().set_index("term")[["estimate", "std_error", "statistic", "p_value"]]
    return {"coef_table": Figures.of(table)}


def _log_likelihood(case, result):
    value, df = (result["value"], result["df"]) if isinstance(result, dict) else (result, result.df)
    return {"logLik": Figures.of(value), "df": Figures.of(df)}


_READERS = {
    "dgp_spsur": _simulated,
    **dict.fromkeys(["fitted", "residuals"], _by_equation),
    **dict.fromkeys(
        ["coef", "vcov", "AIC", "BIC"], lambda c, result: {c.function: Figures.of(result)}
    ),
    "logLik": _log_likelihood,
    "summary": _summary,
}


# Run cases in R.


class RSide:
    """Sends each data set once, and keeps each result in R for the cases that use it."""

    def __init__(self, session, folder):
        self._session, self._folder = session, Path(folder)
        self._sent, self._answered = set(), set()
        session.run(f"folder <- {rcode.string(str(folder))}")

    def _send(self, name, spelling):
        if name not in self._sent:
            path, value = self._folder / f"{name}.csv", load(name)
            if name.endswith("_w"):
                self._session.run(rcode.write_weights(as_weights(value), path, name, spelling))
            elif name.endswith("_plain"):
                self._session.run(f"{name} <- {rcode.literal(value)}")
            else:
                plain = value[[column for column in value if rcode.is_plain(column)]]
                self._session.run(rcode.write_data(plain, path, name))
            self._sent.add(name)
        return name

    def _argument(self, case, value):
        if not isinstance(value, str) or value[0] not in "@#$":
            return value
        if value[0] == "@":
            return rcode.Code(self._send(value[1:], case.spelling))
        if value[0] == "$":
            return rcode.Code(case.arguments["data"][1:] + value)
        name, dollar, field = value[1:].partition("$")
        return rcode.Code(f"`{name}`{dollar}{field}")

    def answer(self, case, waiting=None):
        for name in case.needs:
            if name not in self._answered:
                self.answer(CASES[name], waiting)
        arguments = {name: self._argument(case, value) for name, value in case.arguments.items()}
        self._session.run("set.seed(1)")
        code = rcode.call_code(case.function, arguments, case.spelling)
        self._answered.add(case.id)
        return self._session.call(case.function, code, waiting, case.id)


# Run cases in Python: with spsur_py, and with the dense calculations.


_RANDOM = ("impacts", "impactspsur", "dgp_spsur")


class _Side:
    """Keeps each result, for the cases that use it."""

    def __init__(self):
        self._results = {}

    def result(self, name):
        if name not in self._results:
            case = CASES[name]
            given = {key: self._argument(case, value) for key, value in case.arguments.items()}
            self._results[name] = self._call(case, given)
        return self._results[name]

    def fields(self, case):
        return fields_of(case, self.result(case.id))

    def _argument(self, case, value):
        if not isinstance(value, str) or value[0] not in "@#$":
            return value
        if value[0] == "@":
            return load(value[1:]).copy()
        if value[0] == "$":
            return load(case.arguments["data"][1:])[value[1:]]
        name, _, field = value[1:].partition("$")
        return self.result(name)[field] if field else self.result(name)


def _demeaned_by_hand(given):
    """spsurtime() refuses to demean, but gives R's figures for columns that come demeaned."""
    data, name = given["data"], "Form" if "Form" in given else "formula"
    used = [column for column in data if column in re.findall(r"\w+", given[name])]
    means = data[used].groupby(data.groupby(given["time"]).cumcount()).transform("mean")
    return {name: f"{given[name]} - 1", "data": data.assign(**data[used] - means)}


class OurSide(_Side):
    """Each call gets its own copy of the weights, so it reuses no other call's log-determinants."""

    def __init__(self):
        super().__init__()
        self.times = {}

    def _call(self, case, given):
        function = getattr(spsur_py, case.function)
        fits = [given.pop(name) for name in ("object", "other") if name in given]
        seed = {"seed": 1} if case.function in _RANDOM else {}
        if case.id.startswith(case.spelling.version) and "data" in given:
            given["spsur_version"] = case.spelling.version
        if independent.is_three_stage(case.function, given) and "3sls-se" not in case.defects:
            given["vcov"] = "textbook"
        if case.function == "lrtestspsur":  # R's SARAR model stops at the end of its interval.
            given["interval"] = case.spelling.fixed_interval(None)
        if case.function == "spsurtime" and given.pop("demean", False):
            given |= _demeaned_by_hand(given)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", spsur_py.SpsurWarning)  # of islands, bounds and peaks
            cpu, wall = time.process_time(), time.perf_counter()
            result = function(*fits, **given, **seed)
            self.times[case.id] = time.process_time() - cpu, time.perf_counter() - wall
        return fits[0] if case.function == "summary" else result  # Its figures are tidy()'s.


class DenseSide(_Side):
    """The independent values."""

    def _call(self, case, given):
        return independent.call(case.function, given, case.spelling, case.defects)

    def fields(self, case):
        return simulated_in_theory(case) if case.function == "dgp_spsur" else super().fields(case)
