"""dgp_panel: data from a spatial panel with fixed effects and dynamics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.api.calls import r_function
from spsur_py.api.generators import (
    checked_covariance,
    column_counts,
    equation_count,
    flat_numbers,
)
from spsur_py.api.specify import read_panel
from spsur_py.errors import SpsurError, counted, whole_number
from spsur_py.estimators.spillovers import Dynamics
from spsur_py.inference.horizons import Stability
from spsur_py.inference.multiplier import Multiplier, Term
from spsur_py.resources import check_dense_fits
from spsur_py.simulation.seeds import generator_from
from spsur_py.simulation.sur import innovations, spread
from spsur_py.weights.convert import as_weights
from spsur_py.weights.matrix import Weights

_FORGOTTEN = 1e-4  # what may be left of the start
_LONGEST_RUN_IN = 500


@r_function
def dgp_panel(
    listw: Any,
    Tm: int = 10,
    *,
    G: int | None = None,
    Betas: Any = None,
    Thetas: Any = None,
    p: int | Sequence[int] | None = None,
    spatial_lag: Any = 0.0,
    spatial_error: Any = 0.0,
    time_lag: Any = 0.0,
    space_time_lag: Any = 0.0,
    effects: str = "unit",
    Sigma: Any = None,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate the models that `spsurml` fits with `effects` and `dynamic`.

    The effects are standard normal. Each regressor is standard normal plus half its equation's
    effects, so a fit that ignores them is biased. A dynamic model runs in before its first period.

    Parameters
    ----------
    listw : weights
        They give the units, and the units' ids if they have any.
    Tm : int
        The number of periods. A dynamic fit takes the first as its starting values.
    G : int, optional
        The number of equations. By default what the other arguments show, or else 1.
    Betas, Thetas : sequence, optional
        The slopes on X and on WX, equation after equation. There are no intercepts. By default
        each equation has one regressor, with slope 1, and no WX.
    p : int or sequence, optional
        The regressors in each equation. By default the same number in all.
    spatial_lag, spatial_error, time_lag, space_time_lag : float or sequence
        One value, or one an equation. The model must be stable.
    effects : {"unit", "time", "twoways", "pooled"}
    Sigma : matrix, optional
        The innovations' covariance. By default the variances are 1 and the correlations 0.5.
    seed : int or numpy.random.Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        One row a unit and period, with `unit`, `time`, the responses `y1`, `y2`, ... and the
        regressors `x1`, `x2`, ..., numbered on through the equations.

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(20, 20))
    >>> data = sp.dgp_panel(W, 11, spatial_lag=0.3, time_lag=0.5, effects="twoways", seed=1)
    >>> fit = sp.spsurml("y1 ~ x1", data, listw=W, index=("unit", "time"), type="slm",
    ...                  effects="twoways", dynamic="time")
    >>> fit.coef().round(1).to_dict()
    {'rho_1': 0.3, 'tau_1': 0.5, 'x1_1': 1.0}
    """
    weights, periods, panel = as_weights(listw), whole_number("Tm", Tm), read_panel(effects, True)
    names = "spatial_lag", "time_lag", "space_time_lag", "spatial_error"
    values = spatial_lag, time_lag, space_time_lag, spatial_error
    given = {name: flat_numbers(name, own) for name, own in zip(names, values, strict=True)}
    sizes = {name: len(own) for name, own in given.items()} | {"p": np.asarray(p).size}
    sizes = {name: count for name, count in sizes.items() if count != 1}
    sigma = None if Sigma is None else checked_covariance("Sigma", Sigma)
    size = equation_count(G, sizes | ({} if sigma is None else {"Sigma": len(sigma)}), usual=1)
    lag, past, past_lag, error = (np.resize(own, size) for own in given.values())
    betas = None if Betas is None else flat_numbers("Betas", Betas)
    counts = column_counts(p, size, size if betas is None else len(betas))
    betas = np.ones(sum(counts)) if betas is None else betas
    thetas = 0 * betas if Thetas is None else flat_numbers("Thetas", Thetas)
    for name, own in (("Betas", betas), ("Thetas", thetas)):
        if len(own) != sum(counts):
            raise SpsurError(
                f"{name} has {counted(len(own), 'value')}, but p asks for {sum(counts)}."
            )

    whole = periods + _run_in(weights, lag, past, past_lag, error)
    generator, rows, owner = (
        generator_from(seed),
        whole * weights.n,
        np.repeat(np.arange(size), counts),
    )
    check_dense_fits(rows, 4 * (len(owner) + size), "The simulated data")
    fixed = generator.standard_normal((weights.n, size)) * (panel is not None and panel.unit)
    fixed = fixed + generator.standard_normal((whole, 1, size)) * (panel is not None and panel.time)
    y = fixed.reshape(rows, size)
    x = generator.standard_normal((rows, len(owner))) + y[:, owner] / 2
    noise = innovations(
        (1 + np.eye(size)) / 2 if sigma is None else sigma, rows, generator, "normal"
    )
    y += (x * betas + weights._lag(x) * thetas) @ np.eye(size)[owner] + spread(
        weights, error, noise
    )
    for g in range(size):
        y[:, g] = Dynamics(weights, weights.n, lag[g], past[g], past_lag[g]).respond(y[:, g])

    ids = np.arange(1, weights.n + 1) if weights.ids is None else weights.ids
    columns = {"unit": np.tile(ids, periods), "time": np.arange(1, periods + 1).repeat(len(ids))}
    for letter, table in (("y", y), ("x", x)):
        kept = table[-periods * weights.n :].T
        columns |= {f"{letter}{at}": column for at, column in enumerate(kept, 1)}
    return pd.DataFrame(columns)


def _run_in(weights: Weights, lag: Array, past: Array, past_lag: Array, error: Array) -> int:
    """How many periods it takes to forget the start. Refuses a model that never does."""
    if not weights._operator.is_stable(np.concatenate([lag, error])).all():
        low, high = weights._operator.stable_interval
        raise SpsurError(
            f"With these weights spatial_lag and spatial_error must lie strictly between {low:.4g} "
            f"and {high:.4g}."
        )
    if not (past.any() or past_lag.any()):
        return 0
    terms = Term(0, 0, 0, 1, 0), Term(1, 0, 0, 0, 1), Term(2, 0, 0, 1, 1)
    multiplier, rows = Multiplier(1, terms, (), ()), np.column_stack([lag, past, past_lag])
    root = max(Stability(multiplier, weights, own).largest_root(own[None])[0] for own in rows)
    if root >= 1:
        raise SpsurError(
            f"The model is not stable: its largest root is {root:.4g}. For row-standardised "
            "weights, spatial_lag + time_lag + space_time_lag must stay below 1."
        )
    return min(math.ceil(math.log(_FORGOTTEN) / math.log(max(root, 0.1))), _LONGEST_RUN_IN)
