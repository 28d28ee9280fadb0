"""What a table of models needs from one fit, named by meaning and not by Greek letter."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spsur_py.errors import SpsurError, listing
from spsur_py.inference.distributions import two_sided_p_value
from spsur_py.results.fit import SpsurFit
from spsur_py.results.serial_fit import SpremlFit
from spsur_py.results.surpanel import SurPanelFit

# In the order in which a table lists them.
KINDS = (
    *("intercept", "regressor", "lagged regressor"),
    *("spatial lag", "spatial error", "serial correlation", "random effects"),
)
FOOT = (
    *("Type", "Estimator", "Unit effects", "Error process", "Restrictions", "Converged", "Units"),
    *("Periods", "Parameters", "Pooled R²", "Log-likelihood", "AIC", "BIC", "Breusch-Pagan"),
)
_FIGURES = ["estimate", "std_error", "p_value"]
_TITLES = {kind: kind.capitalize() for kind in KINDS[3:]}
_TITLES["random effects"] = "Random effects (variance ratio)"


@dataclass(frozen=True)
class Entry:
    """One estimate."""

    response: str
    kind: str
    term: str
    estimate: float
    std_error: float
    p_value: float


def entries(fit: Any) -> list[Entry]:
    """The fit's estimates, equation by equation."""
    table = fit.tidy()
    absent = [name for name in ("term", "estimate") if name not in table]
    if absent:
        raise SpsurError(
            f"model_table() takes fits, and the tidy() of a {type(fit).__name__} has no column "
            f"{listing(absent)}."
        )
    defaults: dict[str, Any] = {"equation": 1, "response": "", "kind": "regressor"}
    defaults |= dict.fromkeys(_FIGURES, math.nan)
    table = table.assign(**{name: value for name, value in defaults.items() if name not in table})
    if isinstance(fit, SpsurFit | SurPanelFit | SpremlFit):
        table = _by_meaning(fit, table)
    if "effect" in table:  # impacts
        parts = zip(table["term"], table["equation"], table["effect"], strict=True)
        table["term"] = [f"{term.removesuffix(f'_{g}')}, {effect}" for term, g, effect in parts]
    pairs = table.drop_duplicates("equation")[["equation", "response"]].to_numpy()
    responses = dict(zip(pairs[:, 0], distinct([str(name) for name in pairs[:, 1]]), strict=True))
    if table.duplicated(["equation", "kind", "term"]).any():
        raise SpsurError(f"The tidy() of a {type(fit).__name__} repeats a term in one equation.")
    return [
        Entry(responses[g], str(kind), str(term), *map(float, figures))
        for g, kind, term, *figures in table[["equation", "kind", "term", *_FIGURES]].to_numpy()
    ]


def distinct(names: list[str]) -> list[str]:
    """Names that are repeated get a number."""
    counts, seen, numbered = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        numbered.append(name if counts[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def _by_meaning(fit: Any, table: pd.DataFrame) -> pd.DataFrame:
    is_beta = table["kind"].isin(KINDS[:3])
    if isinstance(fit, SpsurFit):
        # Its tidy() lists tied coefficients once, which here would read as a term left out.
        estimates = fit._estimates.beta
        errors = estimates * math.nan if fit._errors is None else fit._errors[: len(estimates)]
        ratios = estimates / pd.Series(errors).where(errors > 0).to_numpy()
        figures: Any = zip(estimates, errors, two_sided_p_value(ratios, fit._t_df), strict=True)
    else:
        figures = table.loc[is_beta, _FIGURES].to_numpy()
    rows = [(*keys, *own) for keys, own in zip(_regressors(fit), figures, strict=True)]
    others = table.assign(term=table["kind"].map(_TITLES))[~is_beta]
    columns = ["equation", "response", "kind", "term", *_FIGURES]
    rows += map(tuple, others[columns].to_numpy())
    return pd.DataFrame(rows, columns=columns).sort_values("equation", kind="stable")


def _regressors(fit: Any) -> Iterator[tuple[int, str, str, str]]:
    for g, equation in enumerate(fit._model.system.equations, 1):
        for own in equation.regressors:
            if own.lag_of is not None:
                source = equation.regressors[own.lag_of].name
                yield g, equation.response, "lagged regressor", f"W × {source}"
            else:
                kind = "intercept" if own.is_intercept else "regressor"
                yield g, equation.response, kind, own.name


def foot(fit: Any) -> dict[str, Any]:
    """Those of `FOOT` that the fit has."""
    found: dict[str, Any]
    if isinstance(fit, SpsurFit):
        found = {"Type": fit.type.upper(), "Estimator": fit._estimates.estimator.upper()}
        found["Unit effects"] = "demeaned" if fit.demean else None
        if fit.G > 1:
            found |= {"Pooled R²": float(fit.R2.iloc[0]), "Breusch-Pagan": fit.BP}
    elif isinstance(fit, SurPanelFit):
        found = {"Type": "SUR panel", "Estimator": fit.method.upper(), "Unit effects": fit.effects}
        found["Error process"] = fit.errors and fit.errors.upper()
    elif isinstance(fit, SpremlFit):
        found = {"Type": fit.errors + " + lag" * (fit.spatial_lag is not None), "Estimator": "ML"}
        found["Unit effects"] = "random" if fit._estimates.components.effects else "pooled"
    else:
        return {}
    imposed, periods = fit._model.imposed, len(fit._model.sample.periods)
    found |= {"Units": fit.N, "Periods": periods if periods > 1 else None}
    found |= {"Parameters": fit.parameters, "Restrictions": imposed and imposed.count}
    found["Converged"] = None if fit.converged else "no"
    if isinstance(fit, SpremlFit) or fit.LL is not None:
        found |= {"Log-likelihood": float(fit.logLik()), "AIC": fit.AIC(), "BIC": fit.BIC()}
    return {name: found[name] for name in FOOT if found.get(name) is not None}


def r_squared(fit: Any) -> dict[str, float]:
    """By response, for the fits that have it."""
    if not isinstance(fit, SpsurFit):
        return {}
    responses = distinct([equation.response for equation in fit._system.equations])
    return dict(zip(responses, fit.R2.iloc[1:], strict=True))
