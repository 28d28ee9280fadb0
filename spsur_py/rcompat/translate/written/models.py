# mypy: ignore-errors
"""Our fits, as other R functions report them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

import spsur_py as sp
from spsur_py.rcompat.translate.written.text import levels_of


def one_equation(x):
    """Estimates under spatialreg's names, which lack the equation's number."""
    for axis, names in enumerate(x.axes):
        x = x.set_axis(names.astype(str).str.removesuffix("_1"), axis=axis)
    return x


def least_squares(fit, normal=False):
    """A fit of one equation as lm and stsls report it: the variance is divided by n - k."""
    estimates, residuals = one_equation(fit.coef()), np.asarray(fit.residuals)
    y, n, df = fit.Y.to_numpy().ravel(), len(residuals), len(residuals) - len(estimates)
    variance = residuals @ residuals / df
    vcov = one_equation(fit.vcov()) * variance / fit.Sigma.iloc[0, 0]
    table = pd.DataFrame({"Estimate": estimates, "Std. Error": np.sqrt(np.diag(vcov))})
    table["t value"] = estimates / table["Std. Error"]
    table["Pr(>|t|)"] = 2 * (stats.norm() if normal else stats.t(df)).sf(table["t value"].abs())
    centred = "(Intercept)" in estimates
    unexplained = variance * df / np.sum((y - centred * y.mean()) ** 2)
    model = SimpleNamespace(fit=fit, coefficients=estimates, vcov=vcov, table=table)
    model.residuals, model.fitted_values, model.df_residual = residuals, y - residuals, df
    model.sigma, model.r_squared = np.sqrt(variance), 1 - unexplained
    model.adj_r_squared = 1 - unexplained * (n - centred) / df
    model.summary = (
        f"{table}\n\nResidual standard error: {model.sigma:.4g} on {df} degrees of freedom"
    )
    if not normal:
        model.summary += f"\nR-squared: {model.r_squared:.4g}, adjusted: {model.adj_r_squared:.4g}"
    return model


def lm_tests(model, listw, names, **options):
    """spdep's LM tests of a least-squares fit."""
    fit = model.fit
    sizes = {"G": 1, "N": fit.N, "Tm": 1, "p": fit.p}
    tests = sp.lmtestspsur(Y=fit.Y, X=fit.X, listw=listw, control={"mle": True}, **sizes, **options)
    order = ["LMlag", "LMerr", "RLMlag", "RLMerr", "SARMA"]
    return {name: tests[order.index(name)] for name in names}


def cor_test(x, y):
    """Pearson's correlation and its t test, on the complete pairs."""
    pairs = pd.DataFrame({"x": np.asarray(x), "y": np.asarray(y)}).dropna()
    (r, p), df = stats.pearsonr(pairs["x"], pairs["y"]), len(pairs) - 2
    return SimpleNamespace(
        estimate=r, statistic=r * np.sqrt(df / (1 - r**2)), parameter=df, p_value=p
    )


def equation_a_period(formulas, data, time, **options):
    """One system, in which each period has a formula of its own."""
    periods = zip(formulas, levels_of(time), strict=True)
    fits = [sp.spsurml(formula, data[np.asarray(time) == period]) for formula, period in periods]
    blocks = [one_equation(fit.X).add_suffix(f"_{g}") for g, fit in enumerate(fits, 1)]
    X = pd.concat(blocks, ignore_index=True).fillna(0.0)
    Y, p = np.vstack([fit.Y for fit in fits]), [block.shape[1] for block in blocks]
    return sp.spsurml(Y=Y, X=X, G=len(fits), N=fits[0].N, Tm=1, p=p, **options)


def intervals(model, level=0.95):
    """The confidence intervals of a least-squares fit."""
    shares = np.array([1 - level, 1 + level]) / 2
    steps = np.outer(model.table["Std. Error"], stats.t(model.df_residual).ppf(shares))
    table = pd.DataFrame(steps, model.table.index, [f"{100 * p:.3g} %" for p in shares])
    return table.add(model.coefficients, axis=0)


def as_in_splm(fit, within=False):
    """A panel fit under splm's names, in which lambda is the spatial lag and rho the error."""
    swapped = {"rho": "lambda", "lambda": "rho"}
    names = [name.removesuffix("_1") if within else name for name in fit.coef().index]
    names = [swapped.get(name, name) for name in names]
    estimates = pd.Series(fit.coef().to_numpy(), names)
    vcov = pd.DataFrame(fit.vcov().to_numpy(), names, names)
    table = pd.DataFrame({"Estimate": estimates, "Std. Error": np.sqrt(np.diag(vcov))})
    table["t-value"] = estimates / table["Std. Error"]
    table["Pr(>|t|)"] = 2 * stats.norm.sf(table["t-value"].abs())
    regressors = [name for name in names if within or name not in ("phi", "psi", "rho", "lambda")]
    model = SimpleNamespace(fit=fit, summary=table, table=table.loc[regressors])
    model.coefficients, model.vcov = estimates[regressors], vcov.loc[regressors, regressors]
    model.errcomp = estimates.filter(["phi", "psi", "rho"])
    model.arcoef = estimates.filter(["lambda"])
    return model
