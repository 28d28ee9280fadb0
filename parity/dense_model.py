"""A case's arguments as dense arrays, built without the package's formulas."""

import re

import numpy as np

from spsur_py.rcompat.dense.model import Model


def columns_of(side, data):
    """The named columns of a right side. This knows only the syntax that the cases use."""
    found = {}
    for term in re.split(r"\+(?![^(]*\))", side):
        term = term.strip()
        if "*" in term:
            a, b = (name.strip() for name in term.split("*"))
            found |= {a: data[a], b: data[b], f"{a}:{b}": data[a] * data[b]}
        elif term.startswith("factor("):
            values = data[term[7:-1]]
            found |= {f"{term}{level:g}": values == level for level in np.unique(values)[1:]}
        elif term != ".":
            found[term] = data.eval(term.replace("^", "**").replace("I(", "("), engine="python")
    return {name: np.asarray(column, float) for name, column in found.items()}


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
            return {name: own.reshape(shape) for name, own in columns_of(side, data).items()}

        own = block(sides_of(formula, len(responses))[g])
        if given.get("type") in ("slx", "sdm", "sdem", "gnm") or "Durbin" in given:
            lagged = block(sides_of(given.get("Durbin", formula), len(responses))[g])
            own |= {("W_" if paper else "lag.") + name: v @ w.T for name, v in lagged.items()}
        if "endog" in given:
            own |= block(sides_of(given["endog"], len(responses))[g])
        (y,) = block(response).values()
        if given.get("demean"):
            y, own = y - y.mean(axis=0), {name: v - v.mean(axis=0) for name, v in own.items()}
        else:
            own = {"(Intercept)": np.ones(shape)} | own
        equations.append((y, own))
    if len(equations) == 1 and shape[0] > 1:
        y, own = equations[0]
        if function != "spsurtime":  # The periods are equations with one β.
            x = np.stack(list(own.values()), axis=-1)
            return y[:, None], x[:, None], [f"{name}_1" for name in own]
        equations = [(y[[t]], {name: v[[t]] for name, v in own.items()}) for t in range(shape[0])]
    y = np.array([own for own, _ in equations])
    listed = [(g, name, v) for g, (_, own) in enumerate(equations) for name, v in own.items()]
    x = np.zeros((*y.shape, len(listed)))
    for at, (g, _, values) in enumerate(listed):
        x[g, ..., at] = values
    names = [f"{name}_{g + 1}" for g, name, _ in listed]
    return y, x, names
