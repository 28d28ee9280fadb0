"""A case's arguments as dense arrays, and the fields that every fit has."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg


@dataclass
class Model:
    """y is G × T × N and x is G × T × N × K. The listed coefficients are offset + basis @ free."""

    y: np.ndarray
    x: np.ndarray
    names: list
    w: np.ndarray
    paper: bool
    counts: list
    offset: np.ndarray
    basis: np.ndarray
    merged: bool = False  # whether the restrictions only tie coefficients together

    def lag(self, values):
        """W applied along the units, in an array shaped like y or x."""
        return np.moveaxis(np.tensordot(self.w, values, (1, 2)), 0, 2)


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
            found |= {f"{term}{level}": values == level for level in np.unique(values)[1:]}
        elif term != ".":
            found[term] = data.eval(term.replace("^", "**").replace("I(", "("), engine="python")
    return {name: np.asarray(column, float) for name, column in found.items()}


def sides_of(formula, count):
    parts = formula.partition("~")[2].split("|")
    return parts * (count // len(parts))


def build(function, given):
    """The model that a fitting function's arguments describe."""
    paper = "Form" in given
    w = given.get("W", given.get("listw"))
    w = w.toarray() if hasattr(w, "toarray") else w
    if paper:
        w = w / np.maximum(w.sum(axis=1, keepdims=True), 1e-300)
    units = len(w)
    if "Y" in given:
        y = np.asarray(given["Y"]).reshape(given["G"], 1, units)
        x, names = np.asarray(given["X"]).reshape(*y.shape, -1), list(given["X"].columns)
        counts = [given["p"]] * len(y)
    else:
        y, x, names, counts = _from_formula(function, given, w, paper)
    offset, basis, merged = np.zeros(len(names)), np.eye(len(names)), False
    if "R" in given:
        rows, b = np.array(given["R"], float), np.array(given["b"], float)
        merged = not b.any() and (np.sort(rows)[:, [0, -1]] == [-1, 1]).all()
        if merged:
            for row in rows:
                basis[row.argmin()] = basis[row.argmax()]
            basis = basis[:, basis.any(axis=0)]
        else:
            offset, basis = np.linalg.pinv(rows) @ b, linalg.null_space(rows)
    return Model(y, x, names, w, paper, counts, offset, basis, merged)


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
            return y[:, None], x[:, None], [f"{name}_1" for name in own], [len(own)] * shape[0]
        equations = [(y[[t]], {name: v[[t]] for name, v in own.items()}) for t in range(shape[0])]
    y = np.array([own for own, _ in equations])
    listed = [(g, name, v) for g, (_, own) in enumerate(equations) for name, v in own.items()]
    x = np.zeros((*y.shape, len(listed)))
    for at, (g, _, values) in enumerate(listed):
        x[g, ..., at] = values
    names = [f"{name}_{g + 1}" for g, name, _ in listed]
    return y, x, names, [len(own) for _, own in equations]


def covariance_of(residuals):
    """Σ as spsur defines it: centred, with divisor N·Tm − 1."""
    return np.atleast_2d(np.cov(residuals.reshape(len(residuals), -1)))


def breusch_pagan(sigma, rows):
    scale = np.sqrt(np.diag(sigma))
    return rows * (np.tril(sigma / np.outer(scale, scale), -1) ** 2).sum()


def delta_names(model, lag, error):
    greek = ("lambda", "rho") if model.paper else ("rho", "lambda")
    kinds = [name for name, present in zip(greek, (lag, error), strict=True) if present]
    return [f"{name}_{g + 1}" for name in kinds for g in range(len(model.y))]


def result(model, free, deltas, covariance, sigma, residuals):
    """R's fields, in both spellings. `covariance` is of the free β, the deltas, then perhaps Σ."""
    size, periods, units = model.y.shape
    sigmas = [f"sigma{g + 1}{h + 1}" for g in range(size) for h in range(g, size)]
    others = [*deltas.index, *sigmas][: len(covariance) - len(free)]
    spread = linalg.block_diag(model.basis, np.eye(len(others)))
    names = model.names + others
    covariance = pd.DataFrame(spread @ covariance @ spread.T, names, names)
    beta = pd.Series(model.offset + model.basis @ free, model.names)
    if model.paper and model.merged:
        beta = beta.iloc[model.basis.argmax(axis=0)]
        covariance = covariance.loc[[*beta.index, *others], [*beta.index, *others]]
    errors = pd.Series(np.sqrt(np.abs(np.diag(covariance))), covariance.index)
    fitted = model.y - residuals
    pairs = [(model.y, fitted), *zip(model.y, fitted, strict=True)]
    parameters = len(free) + len(deltas) + len(sigmas)
    scale = np.sqrt(np.diag(sigma))
    return {
        **dict.fromkeys(["coefficients", "betas"], beta),
        **dict.fromkeys(["rest.se", "se_betas"], errors[beta.index]),
        **dict.fromkeys(["deltas.se", "se_deltas"], errors[deltas.index]),
        **dict.fromkeys(["resvar", "cov"], covariance),
        "deltas": deltas,
        "Sigma": sigma,
        "Sigma_inv": np.linalg.inv(sigma),
        "Sigma_corr": sigma / np.outer(scale, scale),
        "R2": pd.Series(
            [np.corrcoef(a.ravel(), b.ravel())[0, 1] ** 2 for a, b in pairs],
            ["R2_pool", *(f"R2_eq{g + 1}" for g in range(size))],
        ),
        "BP": breusch_pagan(sigma, periods * units),
        "residuals": residuals.swapaxes(0, 1).ravel(),
        "fitted.values": fitted.swapaxes(0, 1).ravel(),
        "G": size,
        "N": units,
        "Tm": periods,
        "p": model.counts,
        "parameters": parameters,
        "df.residual": model.y.size - parameters,
        "Y": model.y.swapaxes(0, 1).ravel(),
        "X": pd.DataFrame(model.x.swapaxes(0, 1).reshape(model.y.size, -1), columns=model.names),
        "W": model.w,
    }
