"""What a table of models needs from one fit, named by meaning and not by Greek letter."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spsur_py.design.system import Equation
from spsur_py.errors import SpsurError, listing
from spsur_py.results.fits.fit import Fit
from spsur_py.results.impact_tables import Impacts

# In the order in which a table lists them.
KINDS = (
    *("intercept", "regressor", "lagged regressor"),
    *("spatial lag", "time lag", "space-time lag"),
    *("spatial error", "serial correlation", "random effects"),
)
FOOT = (
    *("Type", "Estimator", "Effects", "Unit effects", "Error process", "Bias correction"),
    *("Covariance", "Restrictions", "Converged", "Units"),
    *("Periods", "Parameters", "Pooled R²", "Log-likelihood", "AIC", "BIC", "Breusch-Pagan"),
)
R_SQUARED = ("R²", "Within R²")
_FIGURES = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
_TITLES = {kind: kind.capitalize() for kind in KINDS[3:]}
_TITLES["random effects"] = "Random effects (variance ratio)"


@dataclass(frozen=True)
class Entry:
    """One estimate."""

    response: str
    kind: str
    term: str
    effect: str  # of an impact: direct, indirect or total
    variables: tuple[str, ...]  # the data's columns that a regressor is made from
    estimate: float
    std_error: float
    p_value: float
    conf_low: float
    conf_high: float


def entries(fit: Any) -> list[Entry]:
    """The fit's estimates, equation by equation."""
    table = _by_meaning(fit) if isinstance(fit, Fit) else fit.tidy()
    absent = [name for name in ("term", "estimate") if name not in table]
    if absent:
        raise SpsurError(
            f"model_table() takes fits, and the tidy() of a {type(fit).__name__} has no column "
            f"{listing(absent)}."
        )
    defaults: dict[str, Any] = {"equation": 1, "response": "", "kind": "regressor"}
    defaults |= {"effect": "", "variables": [()] * len(table)} | dict.fromkeys(_FIGURES, math.nan)
    if "effect" in table:  # impacts, whose terms end in their equation's number
        numbered = zip(table["term"], table.get("equation", [1] * len(table)), strict=True)
        table = table.assign(term=[str(term).removesuffix(f"_{g}") for term, g in numbered])
    table = table.assign(**{name: value for name, value in defaults.items() if name not in table})
    pairs = table.drop_duplicates("equation")[["equation", "response"]].to_numpy()
    responses = dict(zip(pairs[:, 0], distinct([str(name) for name in pairs[:, 1]]), strict=True))
    if table.duplicated(["equation", "kind", "term", "effect"]).any():
        raise SpsurError(f"The tidy() of a {type(fit).__name__} repeats a term in one equation.")
    rows = table[["equation", "kind", "term", "effect", "variables", *_FIGURES]].to_numpy()
    return [
        Entry(responses[g], str(kind), str(term), str(effect), made, *map(float, figures))
        for g, kind, term, effect, made, *figures in rows
    ]


def horizon_heading(horizon: str | int | None) -> str:
    """Such as "Long run" or "Horizon 5". Impacts of a static model have none."""
    if horizon is None:
        return ""
    return f"{horizon.capitalize()} run" if isinstance(horizon, str) else f"Horizon {horizon}"


def distinct(names: list[str]) -> list[str]:
    """Names that are repeated get a number."""
    counts, seen, numbered = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        numbered.append(name if counts[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def _by_meaning(fit: Fit) -> pd.DataFrame:
    # tidy() lists tied coefficients once, which here would read as a term left out.
    parameters = fit._estimates.parameters
    order = np.argsort([own.equation for own in parameters], kind="stable")
    terms = [name for equation in fit._system.equations for name in _regressor_names(equation)]
    terms = [_TITLES.get(own.kind) or terms[at] for at, own in enumerate(parameters)]
    regressors = fit._system.regressors
    variables = [
        () if own.kind in _TITLES else regressors[at].variables for at, own in enumerate(parameters)
    ]
    return fit._table(order).assign(
        term=[terms[at] for at in order], variables=[variables[at] for at in order]
    )


def _regressor_names(equation: Equation) -> Iterator[str]:
    for own in equation.regressors:
        yield own.name if own.lag_of is None else f"W × {equation.regressors[own.lag_of].name}"


def foot(fit: Any) -> dict[str, Any]:
    """Those of `FOOT` that the fit has."""
    if not isinstance(fit, Fit):
        return {}
    options = fit._options
    found = fit._facts() | {"Estimator": options.method}
    if options.het and options.estimator == "ml":
        found["Estimator"] = "Adjusted QML"
    if fit._model.system.is_autoregressive and fit._model.absorbs_unit_effects:
        found["Bias correction"] = "yes" if options.bias_correction else "no"
    found["Pooled R²"] = float(fit.R2.iloc[0]) if fit.G > 1 else None
    imposed, periods = fit._model.imposed, len(fit._model.sample.periods)
    found |= {"Units": fit.N, "Periods": periods if periods > 1 else None}
    found |= {"Parameters": fit.parameters, "Restrictions": imposed and imposed.count}
    found["Covariance"] = None if fit._estimates.covariance is None else fit.vcov_type
    found["Converged"] = None if fit.converged else "no"
    if fit.LL is not None:
        found |= {"Log-likelihood": float(fit.LL), "AIC": fit.AIC(), "BIC": fit.BIC()}
    return {name: found[name] for name in FOOT if found.get(name) is not None}


def r_squared(fit: Any) -> dict[tuple[str, str], float]:
    """By row and response, for the fits that have it."""
    if not isinstance(fit, Fit):
        return {}
    values, within = [fit.R2], fit._model.within
    if within is not fit._system:
        values.append(fit._r_squared(within.y))
    return {
        (row, response): value
        for row, own in zip(R_SQUARED, values, strict=False)
        for response, value in zip(distinct(fit._responses), own.iloc[1:], strict=True)
    }


def covariance_notes(models: Mapping[str, Any]) -> list[str]:
    """Each covariance but the classical one, with its clusters, kernel or draws."""
    users: dict[str, list[str]] = {}
    for model, fit in models.items():
        if isinstance(fit, Impacts):
            users.setdefault(fit._covariance_name, []).append(model)
        elif isinstance(fit, Fit):
            users.setdefault(fit._estimates.covariance_name, []).append(model)
    return [
        f"Covariance{'' if len(own) == len(models) else ' in ' + ', '.join(own)}: {name}."
        for name, own in users.items()
        if name != "classical"
    ]
