"""The value that each case should give, from dense arrays and without the package's formulas."""

import itertools
import re

import numpy as np

from spsur_py.migrate.check import dense
from spsur_py.migrate.check.dense import Model

# A case's arguments as dense arrays, built without the package's formulas.


def columns_of(side, data):
    """The named columns of a right side. This knows only the syntax that the cases use."""
    columns = {}
    for term in re.split(r"\+(?![^(]*\))", side):
        term = term.strip()
        if "*" in term:
            a, b = (name.strip() for name in term.split("*"))
            columns |= {a: data[a], b: data[b], f"{a}:{b}": data[a] * data[b]}
        elif term.startswith("factor("):
            values = data[term[7:-1]]
            columns |= {f"{term}{level:g}": values == level for level in np.unique(values)[1:]}
        elif term != ".":
            columns[term] = data.eval(term.replace("^", "**").replace("I(", "("), engine="python")
    return {name: np.asarray(column, float) for name, column in columns.items()}


def sides_of(formula, count):
    parts = formula.partition("~")[2].split("|")
    return parts * (count // len(parts))


def build(function, given, spelling):
    """The model that a fitting function's arguments describe."""
    w = given.get("W", given.get("listw"))
    w = w.toarray() if hasattr(w, "toarray") else w
    if spelling.is_paper:
        w = w / np.maximum(w.sum(axis=1, keepdims=True), 1e-300)
    if "Y" in given:
        y = np.asarray(given["Y"]).reshape(given["G"], 1, len(w))
        x, names = np.asarray(given["X"]).reshape(*y.shape, -1), list(given["X"].columns)
    else:
        y, x, names = _from_formula(function, given, w, spelling.is_paper)
    restrictions = [np.array(given[name], float) for name in ("R", "b") if name in given]
    demeaned = bool(given.get("demean")) and function != "spsurtime"
    return Model(y, x, names, w, spelling, *restrictions, demeaned=demeaned)


def _from_formula(function, given, w, paper):
    formula, data = given.get("Form", given.get("formula")), given["data"]
    if "time" in given:
        data = data.iloc[np.argsort(np.asarray(given["time"]), kind="stable")]
    responses = formula.partition("~")[0].split("|")
    shape, equations = (len(data) // len(w), len(w)), []
    for g, response in enumerate(responses):

        def block(side):
            return {name: column.reshape(shape) for name, column in columns_of(side, data).items()}

        regressors = block(sides_of(formula, len(responses))[g])
        if given.get("type") in ("slx", "sdm", "sdem", "gnm") or "Durbin" in given:
            lagged = block(sides_of(given.get("Durbin", formula), len(responses))[g])
            regressors |= {
                ("W_" if paper else "lag.") + name: v @ w.T for name, v in lagged.items()
            }
        if "endog" in given:
            regressors |= block(sides_of(given["endog"], len(responses))[g])
        (y,) = block(response).values()
        if given.get("demean"):
            y, regressors = (
                y - y.mean(axis=0),
                {name: v - v.mean(axis=0) for name, v in regressors.items()},
            )
        else:
            regressors = {"(Intercept)": np.ones(shape)} | regressors
        equations.append((y, regressors))
    if len(equations) == 1 and shape[0] > 1:
        y, regressors = equations[0]
        if function != "spsurtime":  # The periods are equations with one β.
            x = np.stack(list(regressors.values()), axis=-1)
            return y[:, None], x[:, None], [f"{name}_1" for name in regressors]
        equations = [
            (y[[t]], {name: v[[t]] for name, v in regressors.items()}) for t in range(shape[0])
        ]
    y = np.array([outcome for outcome, _ in equations])
    listed = [
        (g, name, v) for g, (_, columns) in enumerate(equations) for name, v in columns.items()
    ]
    x = np.zeros((*y.shape, len(listed)))
    for at, (g, _, values) in enumerate(listed):
        x[g, ..., at] = values
    names = [f"{name}_{g + 1}" for g, name, _ in listed]
    return y, x, names


# Each of R's functions that has a defect, as a dense calculation with the same fields.


_FEW_UNITS = 100  # for which many starts are affordable


def is_three_stage(function, given):
    return function == "spsur3sls" or "3sls" in (given.get("method"), given.get("fit_method"))


def call(function, given, spelling, defects=()):
    """What the function should return. Fits among the arguments are this module's own."""
    if function in _ON_FITS:
        return _ON_FITS[function](**given)
    model = build(function, given, spelling)
    if function == "lmtestspsur":
        return dense.lm_tests(model)
    if function == "spsurgs3sls":
        return _generalised(model, given)
    if is_three_stage(function, given):
        usual = 3 if given["type"] == "sdm" and not spelling.is_paper else 2
        return dense.three_stage(model, given.get("maxlagW", usual), "3sls-se" not in defects)
    roots = dense.eigenvalues(model.w)
    real = roots.real[np.abs(roots.imag) < 1e-10]
    interval = spelling.fixed_interval(given.get("method"))
    if interval is None or "false-bound" in defects:
        interval = 1 / real.min(), 1 / real.max()
    tolerance = given.get("control", {}).get("tol", spelling.tolerance)
    options = given.get("type", "sim"), interval, tolerance
    if "local-peak" not in defects or len(model.w) > _FEW_UNITS:
        return dense.maximum_likelihood(model, *options)
    starts = itertools.product([-0.8, 0.6], repeat=2 * len(model.y))
    fits = [dense.maximum_likelihood(model, *options, start=start, settle=True) for start in starts]
    return max(fits, key=lambda fit: fit["LL"])


def _generalised(model, given):
    (size, _, units), endogenous, outside = model.y.shape, [], []
    for g in range(size if "endog" in given else 0):
        named, excluded = (
            columns_of(sides_of(given[argument], size)[g], given["data"])
            for argument in ("endog", "instruments")
        )
        endogenous += [f"{name}_{g + 1}" for name in named]
        outside.append(np.reshape(list(excluded.values()), (len(excluded), units)).T)
    het = given.get("het", False)
    return dense.generalised(model, given["type"], het, endogenous, outside)


def _wald_deltas(obj, R, b):
    return dense.wald(obj, "deltas", R, b) | {"method": "Wald test on spatial delta parameters"}


_ON_FITS = {
    "wald_deltas": _wald_deltas,
    "BIC": lambda object: dense.bic(object),
    "anova": lambda object, other: dense.anova(object, other),
    "fitted": lambda object: dense.by_equation(object, "fitted.values"),
    "residuals": lambda object: dense.by_equation(object, "residuals"),
    "impactspsur": lambda obj, listw: dense.impacts(obj),
    "impacts": lambda spsurfit, nsim: dense.drawn_impacts(spsurfit, nsim),
}
