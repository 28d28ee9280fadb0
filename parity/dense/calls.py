"""Each of R's functions that has a defect, as a dense calculation with the same fields."""

import numpy as np
import pandas as pd
from scipy import stats

from parity.dense import instruments, ml
from parity.dense.model import build


def call(function, given):
    """What the function should return. Fits among the arguments are this module's own."""
    if function == "spsurgs3sls":
        return instruments.generalised(build(function, given), given)
    if function in ("spsurml", "spsur3sls", "spsurtime"):
        by_3sls = function == "spsur3sls" or "3sls" in (
            given.get("method"),
            given.get("fit_method"),
        )
        return (instruments.three_stage if by_3sls else ml.fit)(build(function, given), given)
    if function == "lmtestspsur":
        return ml.lm_tests(build(function, given))
    return _ON_FITS[function](**given)


def _wald_deltas(obj, R, b):
    rows, names = np.array(R), obj["deltas"].index
    gap = rows @ obj["deltas"].to_numpy() - b
    covariance = rows @ obj["resvar"].loc[names, names].to_numpy() @ rows.T
    statistic = gap @ np.linalg.solve(covariance, gap)
    method = "Wald test on spatial delta parameters"
    return {"method": method, "statistic": statistic, "p.value": stats.chi2.sf(statistic, len(b))}


def _bic(object):
    return -2 * object["LL"] + object["parameters"] * np.log(len(object["Y"]))


def _by_equation(fit, field):
    blocks = fit[field].reshape(fit["Tm"], fit["G"], fit["N"])
    prefix = field.replace(".", "_")
    return {f"{prefix}_eq{g + 1}": blocks[:, g].ravel() for g in range(fit["G"])}


def _impacts(obj, listw):
    """Averages of (I − lag·W)⁻¹(β + θW); with no lag, also the total's standard error."""
    beta, w, identity, found = obj["coefficients"], obj["W"], np.eye(obj["N"]), {}
    for name in (name for name in beta.index if not name.startswith(("(Intercept)", "lag."))):
        lag = obj["deltas"].get(f"rho_{name.rpartition('_')[2]}", 0)
        pair = [name, f"lag.{name}"]
        own, theta = beta.reindex(pair, fill_value=0)
        effects = np.linalg.solve(identity - lag * w, own * identity + theta * w) / len(w)
        share = np.array([1, w.sum() / len(w)])
        variance = share @ obj["resvar"].reindex(index=pair, columns=pair, fill_value=0) @ share
        found[name] = np.trace(effects), effects.sum(), np.nan if lag else np.sqrt(variance)
    direct, total, error = (own for _, own in pd.DataFrame(found).iterrows())
    return [{"direct": direct, "indirect": total - direct, "total": total, "se": {"total": error}}]


def _paper_impacts(spsurfit, nsim):
    """Draw the parameters, and for each draw average (I − lag·W)⁻¹(β + θW)."""
    estimates, w = pd.concat([spsurfit["betas"], spsurfit["deltas"]]), spsurfit["W"]
    covariance = spsurfit["cov"].loc[estimates.index, estimates.index]
    draws = np.random.default_rng(0).multivariate_normal(estimates, covariance, nsim)
    draws, found = pd.DataFrame(draws, columns=estimates.index), {}
    for name in spsurfit["betas"].index:
        if name.startswith(("(Intercept)", "W_")):
            continue
        lags = np.asarray(draws.get(f"lambda_{name.rpartition('_')[2]}", np.zeros(nsim)))
        thetas, stable = np.asarray(draws.get(f"W_{name}", 0 * lags)), lags < 1
        stable &= lags > 1 / ml.eigenvalues(w).real.min()
        own = []
        for lag, beta, theta in zip(lags[stable], draws[name][stable], thetas[stable], strict=True):
            effects = np.linalg.solve(np.eye(len(w)) - lag * w, beta * np.eye(len(w)) + theta * w)
            own.append([np.trace(effects), effects.sum() - np.trace(effects), effects.sum()])
        found[name] = pd.DataFrame(own, columns=["dir", "ind", "tot"]) / len(w)
    answer = {}
    for effect in ("dir", "ind", "tot"):
        table = pd.DataFrame({name: own[effect] for name, own in found.items()}).dropna()
        answer[f"sim_{effect}_eff"] = [table]
        answer[f"table_{effect}_eff"] = pd.DataFrame({"mean": table.mean(), "sd": table.std()})
    return answer


_ON_FITS = {
    "wald_deltas": _wald_deltas,
    "BIC": _bic,
    "anova": lambda object, other: {"BIC": [_bic(object), _bic(other)]},
    "fitted": lambda object: _by_equation(object, "fitted.values"),
    "residuals": lambda object: _by_equation(object, "residuals"),
    "impactspsur": _impacts,
    "impacts": _paper_impacts,
}
