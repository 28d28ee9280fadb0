"""dgp_spsurpanel: data from a SUR panel with spatial error components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.api.calls import r_call
from spsur_py.api.generators import (
    checked_covariance,
    column_counts,
    equation_count,
    flat_numbers,
)
from spsur_py.api.models.spsurpanel import process_kind
from spsur_py.api.specify import all_weights
from spsur_py.design.sample import arrange
from spsur_py.errors import SpsurError, WeightsError, counted, whole_number
from spsur_py.estimators.components.process import ErrorProcess, one_each
from spsur_py.resources import check_dense_fits
from spsur_py.results.call import Call
from spsur_py.simulation.seeds import generator_from
from spsur_py.simulation.surpanel import draw_errors, draw_regressors
from spsur_py.weights.matrix import Weights


@r_call(several_weights=True, keep_none=["errors"])
def dgp_spsurpanel(
    call: Call,
    /,
    listw: Any,
    Tm: int = 10,
    *,
    G: int | None = None,
    Betas: Any = None,
    p: int | Sequence[int] | None = None,
    Sigma_mu: Any = None,
    Sigma_v: Any = None,
    errors: Literal["sar", "sma"] | None = "sar",
    spatial_error: Any = 0.0,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate the model of `spsurpanel`. The defaults are Baltagi and Pirotte's (2010) design.

    Each regressor is U(−7.5, 7.5) for the unit plus U(−5, 5) for the observation.

    Parameters
    ----------
    listw : weights, or a list with one for each equation
        They give the units, and the units' ids if they have any.
    Tm : int
        The number of periods.
    G : int, optional
        The number of equations. By default what the other arguments show, or else 2.
    Betas : sequence, optional
        β, equation after equation, each starting with its intercept. By default all are 1.
    p : int or sequence, optional
        The coefficients in each equation, counting the intercept. By default the same number in
        all, which without Betas is 2.
    Sigma_mu, Sigma_v : matrix, optional
        The G × G covariances of the unit effects and of the remainders. By default the variances
        are 1 and the correlations 0.5.
    errors : {"sar", "sma", None}
        The spatial process.
    spatial_error : float or sequence
        Its parameter: one value, or one an equation.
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
    >>> W = sp.nb2listw(sp.cell2nb(5, 5))
    >>> data = sp.dgp_spsurpanel(W, 4, Betas=[1, 2, 3, 1, -1], p=[3, 2], seed=1)
    >>> list(data), len(data)
    (['unit', 'time', 'y1', 'y2', 'x1', 'x2', 'x3'], 100)
    >>> fit = sp.spsurpanel("y1 | y2 ~ x1 + x2 | x3", data, ("unit", "time"), W)
    >>> fit.coefficients[["x1_1", "x2_1", "x3_2"]].round().tolist()
    [2.0, 3.0, -1.0]
    """
    weights = all_weights(listw)
    if not weights:
        raise WeightsError("dgp_spsurpanel() needs the weights, which also give the units.")
    periods, error = whole_number("Tm", Tm), flat_numbers("spatial_error", spatial_error)
    given = {"Sigma_mu": Sigma_mu, "Sigma_v": Sigma_v}
    sigmas = {name: checked_covariance(name, v) for name, v in given.items() if v is not None}
    sizes = {name: len(sigma) for name, sigma in sigmas.items()}
    several = {"spatial_error": len(error), "listw": len(weights), "p": np.asarray(p).size}
    size = equation_count(G, sizes | {name: n for name, n in several.items() if n != 1})

    betas = None if Betas is None else flat_numbers("Betas", Betas)
    counts = column_counts(p, size, 2 * size if betas is None else len(betas))
    betas = np.ones(sum(counts)) if betas is None else betas
    if len(betas) != sum(counts):
        raise SpsurError(f"Betas has {counted(len(betas), 'value')}, but p asks for {sum(counts)}.")
    ids, weights = _units(weights)
    process = ErrorProcess(process_kind(errors), one_each(weights, size))
    error = np.resize(error, size)
    _check_invertible(process, error)

    generator, usual = generator_from(seed), (1 + np.eye(size)) / 2
    check_dense_fits(len(ids) * periods, 2 * sum(counts), "The simulated data")
    x = draw_regressors(len(ids), periods, sum(counts) - size, generator)
    effects, remainder = (sigmas.get(name, usual) for name in given)
    y = draw_errors(process, error, effects, remainder, periods, generator)
    ends = np.cumsum(counts)
    for g, (start, end) in enumerate(zip(ends - counts, ends, strict=True)):
        y[:, g] += betas[start] + x[:, start - g : end - g - 1] @ betas[start + 1 : end]
    columns = {"unit": np.tile(ids, periods), "time": np.arange(1, periods + 1).repeat(len(ids))}
    for letter, values in (("y", y), ("x", x)):
        columns |= {f"{letter}{at}": column for at, column in enumerate(values.T, 1)}
    return pd.DataFrame(columns)


def _units(weights: tuple[Weights, ...]) -> tuple[Any, tuple[Weights, ...]]:
    """The units' ids, and the weights in their order, just as `spsurpanel` will match them."""
    ids = next((own.ids for own in weights if own.ids is not None), np.arange(1, weights[0].n + 1))
    if len(weights) == 1:
        return ids, weights
    sample = arrange(pd.DataFrame({"unit": ids}), weights, "unit")
    return sample.units.to_numpy(), sample.weights


def _check_invertible(process: ErrorProcess, error: Array) -> None:
    if process.kind is None and error.any():
        raise SpsurError("spatial_error needs errors='sar' or errors='sma'.")
    # A moving average can be drawn at any value.
    for weights, value in zip(process.weights, error, strict=True):
        if process.kind == "sar" and value and not weights._operator.is_stable(np.array([value])):
            low, high = weights._operator.stable_interval
            raise SpsurError(
                f"spatial_error={value:g} makes the autoregressive process unstable. With these "
                f"weights it must lie strictly between {low:.4g} and {high:.4g}."
            )
