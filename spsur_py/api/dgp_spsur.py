"""dgp_spsur, and the checks of arguments that all data generators share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from spsur_py._types import Array
from spsur_py.api.calls import r_call
from spsur_py.design.from_matrices import from_matrices
from spsur_py.design.model import DesignSpec
from spsur_py.errors import (
    DataError,
    SpsurError,
    WeightsError,
    choose,
    counted,
    flag,
    listing,
    whole_number,
)
from spsur_py.linalg import covariance_root
from spsur_py.rcompat.spelling import TYPES, ModelType, Spelling
from spsur_py.resources import check_dense_fits
from spsur_py.results.call import Call
from spsur_py.results.simulated import LAYOUTS, Regressors, SimulatedData
from spsur_py.simulation.draws import Process, Shape, generator_from
from spsur_py.weights.matrix import Weights

_SHAPES: dict[str, Shape] = {"nvrnorm": "normal", "lognvrnorm": "lognormal"}


@r_call()
def dgp_spsur(
    call: Call,
    /,
    Sigma: Any,
    Tm: int = 1,
    G: int | None = None,
    N: int | None = None,
    Betas: Any = None,
    Thetas: Any = None,
    *,
    rho: Any = None,
    lambda_: Any = None,
    p: int | Sequence[int] | None = None,
    listw: Any = None,
    X: Any = None,
    type: Literal["matrix", "df", "panel", "all"] = "matrix",
    pdfU: Literal["nvrnorm", "lognvrnorm"] = "nvrnorm",
    pdfX: Literal["nvrnorm", "nvrunif"] = "nvrnorm",
    seed: int | np.random.Generator | None = None,
    durbin: bool = False,
    W: Any = None,
    spsur_version: str | None = None,
) -> SimulatedData:
    """Simulate a spatial SUR model. The parameters that are given decide its type.

    Equation g is y = lag·Wy + Xβ + WXθ + u with u = error·Wu + ε.

    Parameters
    ----------
    Sigma : matrix
        The covariance of ε across equations, G × G. With G=1 it may be Tm × Tm: the periods are
        then the equations, as in `spsurtime`.
    Tm, G, N : int
        Periods, equations and units. G defaults to the size of Sigma, and N to the weights'.
    Betas : sequence
        β, equation after equation, each starting with its intercept.
    Thetas : sequence, optional
        θ, in the same order but without the intercepts.
    rho, lambda_ : float or sequence, optional
        The spatial lag and the spatial error: one value, or one an equation.
    p : int or sequence, optional
        The columns in each equation, counting the intercept. By default the same in all.
    listw : weights
        In any form that `spsurml` takes, and used as given.
    X : matrix, optional
        Fixed regressors, block-diagonal like the field `X`. By default they are drawn.
    type : {"matrix", "df", "panel", "all"}
        The fields to list: `Y` and `X`; `df`, one row a unit; `panel`, one row a unit and
        equation; or all four.
    pdfU : {"nvrnorm", "lognvrnorm"}
        Normal errors, or skewed ones made from log-normal shocks. Both have mean zero and
        covariance Sigma, which R's log-normal errors do not.
    pdfX : {"nvrnorm", "nvrunif"}
        Independent regressors: standard normal, or uniform on [0, 1).
    seed : int or numpy.random.Generator, optional
        Makes the data repeatable.
    durbin : bool
        Accepted and not used: Thetas alone decides whether there is a WX term.
    W : weights
        The older name for `listw`. W is then row-standardised, **lambda_ is the spatial lag and
        rho the spatial error**.
    spsur_version : str, optional
        As in `spsurml`.

    Returns
    -------
    SimulatedData

    Examples
    --------
    >>> import spsur_py as sp
    >>> _, W = sp.datasets.load_ncovr()
    >>> Sigma = [[1, 0.5], [0.5, 1]]
    >>> data = sp.dgp_spsur(Sigma, Betas=[1, 2, 1, -3], rho=[0.5, 0.2], listw=W, seed=1)
    >>> list(data["X"])
    ['Intercep_1', 'X1_1', 'Intercep_2', 'X2_1']
    >>> fit = sp.spsurml(Y=data["Y"], X=data["X"], G=2, listw=W, type="slm")
    >>> fit.deltas.round(1).to_dict()
    {'rho_1': 0.5, 'rho_2': 0.2}
    """
    layout, generator, spelling = choose("type", type, LAYOUTS), generator_from(seed), call.spelling
    uniform = choose("pdfX", pdfX, ("nvrnorm", "nvrunif")) == "nvrunif"
    if Betas is None:
        raise SpsurError("dgp_spsur() needs Betas, the coefficients of all the equations.")
    if flag("durbin", durbin) and Thetas is None:
        raise SpsurError("durbin=True needs Thetas, the coefficients of the lagged regressors.")
    sigma, betas = checked_covariance("Sigma", Sigma), flat_numbers("Betas", Betas)
    size, periods = len(sigma), whole_number("Tm", Tm)
    stated = size if G is None else whole_number("G", G)
    by_period = stated == 1 and size == periods > 1
    if by_period:
        periods = 1
    elif stated != size:
        raise SpsurError(f"G={G}, but Sigma is {size} × {size}. It needs a row for each equation.")
    weights: Weights | None = listw
    if weights is None:
        for name, value in ("Thetas", Thetas), ("rho", rho), ("lambda_", lambda_):
            if value is not None:
                raise WeightsError(f"{name} needs spatial weights: pass listw=.")
    elif spelling.is_paper:
        weights = weights._row_standardised
    units = _units(N, weights)

    if X is None:
        # One set of Betas serves all periods, as when spsurml fits a single equation.
        shared = by_period and np.array_equal(np.ravel(np.asarray(p)), [len(betas)])
        counts = [len(betas)] * size if shared else column_counts(p, size, len(betas))
        regressors = _drawn(counts, units * periods, uniform, generator)
        if shared:
            labels, is_slope = regressors.labels[: len(betas)], regressors.is_slope[: len(betas)]
            regressors = Regressors(
                regressors.blocks, [regressors.columns[0]] * size, labels, is_slope
            )
    else:
        regressors = _given(X, size, units, periods, p)
    if layout == "panel" and len({block.shape[1] for block in regressors.slopes()}) > 1:
        raise SpsurError("type='panel' needs as many regressors in every equation. Use type='df'.")

    by_symbol = {"rho": ("rho", rho), "lambda": ("lambda_", lambda_)}
    lag = _spatial_values("lag", *by_symbol[spelling.lag], size, weights)
    error = _spatial_values("error", *by_symbol[spelling.error], size, weights)
    process = Process(sigma, lag, error, weights, _SHAPES[choose("pdfU", pdfU, _SHAPES)])
    y = process.draw(_mean(regressors, betas, Thetas, weights), generator)
    ids = None if weights is None else weights.ids
    description = _description(process, spelling, durbin=Thetas is not None)
    return SimulatedData(y, regressors, units, ids, layout, by_period, description)


def _units(stated: Any, weights: Weights | None) -> int:
    if weights is None:
        if stated is None:
            raise SpsurError("dgp_spsur() needs the weights (listw=), or the number of units N.")
        return whole_number("N", stated)
    if stated is not None and whole_number("N", stated) != weights.n:
        raise WeightsError(f"N={stated}, but the weights have {counted(weights.n, 'unit')}.")
    return weights.n


def _drawn(
    counts: list[int], rows: int, uniform: bool, generator: np.random.Generator
) -> Regressors:
    check_dense_fits(rows, 2 * sum(counts), "The simulated data")
    draw = generator.random if uniform else generator.standard_normal
    blocks = [np.hstack([np.ones((rows, 1)), draw((rows, count - 1))]) for count in counts]
    labels = [
        f"X{g}_{k}" if k else f"Intercep_{g}"
        for g, count in enumerate(counts, 1)
        for k in range(count)
    ]
    columns = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    return Regressors(blocks, columns, labels, np.concatenate([np.arange(c) > 0 for c in counts]))


def _given(x: Any, size: int, units: int, periods: int, p: Any) -> Regressors:
    """Read X exactly as the estimators will."""
    rows = size * units * periods
    length = len(x) if isinstance(x, list | tuple) else (*getattr(x, "shape", ()), 0)[0]
    if length != rows:
        raise DataError(f"X has {counted(length, 'row')}, but G × N × Tm is {rows:,}.")
    model = from_matrices(
        np.arange(rows), x, size, units, p, DesignSpec(periods=periods, na_action="fail")
    )
    system = model.system
    return Regressors(
        [equation.x for equation in system.equations],
        [model.slots[system.equation_of == g] for g in range(size)],
        model.labels,
        np.array([not system.regressors[at].is_intercept for at in model.listed]),
    )


def _mean(regressors: Regressors, betas: Array, thetas: Any, weights: Weights | None) -> Array:
    """Xβ + WXθ."""
    if len(betas) != len(regressors.labels):
        raise SpsurError(
            f"Betas has {counted(len(betas), 'value')}, but X has "
            f"{counted(len(regressors.labels), 'column')}: {listing(regressors.labels)}."
        )
    mean = regressors.times(betas)
    if thetas is None or weights is None:
        return mean
    given, padded = flat_numbers("Thetas", thetas), np.zeros(len(betas))
    lagged = np.array(regressors.labels)[regressors.is_slope]
    if len(given) != len(lagged):
        raise SpsurError(
            f"Thetas has {counted(len(given), 'value')}, but needs {len(lagged)}, one for each "
            f"column of X but the intercepts: {listing(lagged)}."
        )
    padded[regressors.is_slope] = given
    return mean + weights._lag(regressors.times(padded))


def _spatial_values(term: str, name: str, given: Any, size: int, weights: Weights | None) -> Array:
    """The spatial "lag" or "error" of each equation, from the argument `name` that spells it."""
    if given is None or weights is None:
        return np.zeros(size)
    values = flat_numbers(name, given)
    if len(values) not in (1, size):
        raise SpsurError(
            f"{name} has {counted(len(values), 'value')} for {counted(size, 'equation')}. Give "
            "one for each, or one for all."
        )
    stable = weights._operator.is_stable(values)
    if not stable.all():
        low, high = weights._operator.stable_interval
        raise SpsurError(
            f"The spatial {term} {name}={values[stable.argmin()]:g} makes the process unstable. "
            f"With these weights it must lie strictly between {low:.4g} and {high:.4g}."
        )
    return np.resize(values, size)


def _description(process: Process, spelling: Spelling, durbin: bool) -> list[str]:
    switches = ModelType(bool(process.lag.any()), bool(process.error.any()), durbin)
    lines = [f"Model type: {next(kind for kind, terms in TYPES.items() if terms == switches)}"]
    for term, symbol, values in (
        ("lag", spelling.lag, process.lag),
        ("error", spelling.error, process.error),
    ):
        if values.any():
            shown = listing(f"{value:g}" for value in values)
            lines.append(f"Spatial {term} ({symbol}): {shown}")
    if process.shape == "lognormal":
        lines.append(
            "The log-normal errors have mean zero and covariance Sigma. R's have neither. "
            "[lognormal]"
        )
    return lines


def finite_numbers(name: str, given: Any) -> Array:
    try:
        values = np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    except (TypeError, ValueError):
        raise SpsurError(f"{name} must hold only numbers, in rows of one length.") from None
    if not np.isfinite(values).all():
        raise SpsurError(f"{name} holds a missing or infinite value.")
    return values


def flat_numbers(name: str, given: Any) -> Array:
    values = finite_numbers(name, given)
    if sum(length > 1 for length in values.shape) > 1:
        raise SpsurError(
            f"{name} must be one flat list, equation after equation, not of shape {values.shape}."
        )
    return values.ravel()


def checked_covariance(name: str, given: Any) -> Array:
    sigma = np.atleast_2d(finite_numbers(name, given))
    if sigma.shape != (len(sigma),) * 2:
        raise SpsurError(f"{name} must be a square matrix, not of shape {np.shape(given)}.")
    scale = np.sqrt(np.abs(np.diag(sigma)))
    rounding = 1e-8 * np.outer(scale, scale)
    if (np.abs(sigma - sigma.T) > rounding).any():
        raise SpsurError(f"{name} must be symmetric, since it is a covariance matrix.")
    root = covariance_root(sigma)
    if (np.abs(root.T @ root - sigma) > rounding).any():
        raise SpsurError(
            f"{name} is not a covariance matrix: it has the negative eigenvalue "
            f"{np.linalg.eigvalsh(sigma)[0]:.3g}. Its covariances are too large for its variances."
        )
    return sigma


def column_counts(p: Any, size: int, coefficients: int) -> list[int]:
    if p is None:
        if coefficients % size or not coefficients:
            raise SpsurError(
                f"Betas has {counted(coefficients, 'value')} for {counted(size, 'equation')}. "
                "Give p, the number in each equation, counting its intercept."
            )
        p = coefficients // size
    counts = [whole_number("p", count) for count in np.ravel(p).tolist()]
    if len(counts) not in (1, size):
        raise SpsurError(f"p has {len(counts)} values for {counted(size, 'equation')}.")
    return counts * (size // len(counts))


def equation_count(stated: Any, sizes: dict[str, int], usual: int = 2) -> int:
    """The number on which `G` and the arguments' `sizes` agree."""
    if stated is not None:
        sizes = {"G": whole_number("G", stated), **sizes}
    if len(set(sizes.values())) > 1 or 0 in sizes.values():
        shown = ", ".join(f"{name} gives {size}" for name, size in sizes.items())
        raise SpsurError(f"The arguments disagree on the number of equations: {shown}.")
    return next(iter(sizes.values()), usual)
