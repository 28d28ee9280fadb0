"""R's arguments about the search and the model's terms, checked and turned into `Options`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from spsur_py.design.model import Model
from spsur_py.errors import SpsurError, choose, flag, listing, suggestion, whole_number
from spsur_py.estimators.options import Options
from spsur_py.estimators.sur.fit import MLOptions
from spsur_py.estimators.sur.likelihood import Ties
from spsur_py.estimators.sur.ml import Search
from spsur_py.rcompat.spelling import TYPES, Spelling

_CONTROLS = ("tol", "maxit", "trace", "fdHess", "mle", "exact_traces")
# spatialreg's settings for its log-determinants and optimisers, which have no counterpart here.
_IGNORED_CONTROLS = (
    *("tol_opt", "tol_solve", "optimHess", "optimHessMethod", "compiled_sse", "Imult", "cheb_q"),
    *("MC_p", "MC_m", "super", "spamPivot", "in_coef", "type", "correct", "trunc", "SE_method"),
    *("nrho", "interpn", "small_asy", "small", "SElndet", "LU_order", "pre_eig", "returnHcov"),
    *("pWOrder", "OrdVsign"),
)
METHODS = (
    *("eigen", "Matrix", "Matrix_J", "spam", "spam_update", "LU", "Chebyshev", "MC", "moments"),
    *("SE_classic", "SE_whichMin", "SE_interp"),
)
# The nearest spelling would mislead: "sar" is the lag model, not "sarar".
_TEXTBOOK_TYPES = {
    **dict.fromkeys(("sar", "lag"), "slm"),
    **dict.fromkeys(("durbin", "mixed"), "sdm"),
    "error": "sem",
    "sac": "sarar",
    "gns": "gnm",
    "sur": "sim",
}
_HIGHEST_POWER = 20


@dataclass(frozen=True)
class Control:
    """R's `control`, checked."""

    tol: float | None = None  # by default the spelling's
    maxit: int = Search.most_rounds
    trace: bool = False
    mle: bool | None = None  # None if it was not given
    exact_traces: bool = False


def read_control(given: Any, exact: bool = False) -> Control:
    """The argument `control`. A model that R lacks has no iteration of R's, and is `exact`."""
    if exact:
        return replace(read_control(given), mle=True)
    if given is None or (isinstance(given, list | tuple) and not given):  # R's list()
        return Control()
    if not isinstance(given, Mapping):
        raise SpsurError(f"control must be a dict, such as {{'tol': 0.01}}, not {given!r}.")
    settings: dict[str, Any] = {}
    for key, value in given.items():
        name = str(key).replace(".", "_")
        if name not in _CONTROLS + _IGNORED_CONTROLS:
            raise SpsurError(
                f"control has no setting {name!r}.{suggestion(name, _CONTROLS)} "
                f"The settings are {listing(_CONTROLS)}."
            )
        if value is not None and name in _CONTROLS:
            read: Any = {"tol": _positive, "maxit": whole_number}.get(name, flag)
            settings[name] = read(f"control's {name}", value)
    settings.pop("fdHess", None)  # the standard errors are always analytic
    return Control(**settings)


def _positive(argument: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise SpsurError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def model_type(given: Any) -> str:
    """The argument `type`, checked."""
    if isinstance(given, str) and given.lower() in _TEXTBOOK_TYPES:
        raise SpsurError(
            f"type={given!r} is not known. Here that model is called "
            f"{_TEXTBOOK_TYPES[given.lower()]!r}."
        )
    return choose("type", given, TYPES)


def with_type(model: Model, kind: str) -> Model:
    """The model with the spatial terms of one of R's types."""
    return model.with_terms(TYPES[kind].lag, TYPES[kind].error)


def read_ties(kind: str, common: Any = None, diagonal: Any = False) -> Ties:
    """The arguments `common` and `diagonal`, for a model of this type."""
    switches = TYPES[kind]
    if common is not None:
        choose("common", common, ("lag", "error", "both"))
    ties = {"lag": common in ("lag", "both"), "error": common in ("error", "both")}
    for name, tied in ties.items():
        if tied and not getattr(switches, name):
            raise SpsurError(
                f"common={common!r} needs a spatial {name}, and type={kind!r} has none."
            )
    diagonal = flag("diagonal", diagonal)
    return Ties(ties["lag"], ties["error"], diagonal)


def search_interval(given: Any, method: Any = "eigen") -> tuple[float, float] | None:
    """Where to seek the spatial parameters. None is the whole stable interval, for any `method`."""
    choose("method", method, METHODS)
    if given is None:
        return None
    try:
        low, high = (float(end) for end in given)
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(given, str) or not low < high:
        raise SpsurError(f"interval must be two numbers, the lower first, not {given!r}.")
    return low, high


def ml_options(
    spelling: Spelling,
    kind: str,
    ties: Ties,
    control: Control,
    interval: tuple[float, float] | None,
    cov: Any,
    trace: Any = False,
) -> MLOptions:
    """Maximum likelihood, under this spelling's conventions."""
    exact = bool(control.mle)
    two_steps = not (TYPES[kind].lag or TYPES[kind].error or spelling.is_paper or exact)
    tolerance = control.tol or spelling.tolerance
    return MLOptions(
        kind,
        ties,
        lag_name=spelling.lag,
        error_name=spelling.error,
        search=Search(tolerance, 1 if two_steps else control.maxit, two_steps, exact, interval),
        standard_errors=flag("cov", cov),
        exact_traces=control.exact_traces,
        trace=flag("trace", trace) or control.trace,
    )


def three_stage_options(
    spelling: Spelling, kind: str, ties: Ties, maxlagW: Any, trace: Any, cov: Any = True
) -> Options:
    """Three-stage least squares, under this spelling's conventions."""
    from spsur_py.estimators.iv.fit import ThreeStageOptions

    if kind not in ("slm", "sdm"):
        raise SpsurError(
            f"Three-stage least squares fits type='slm' or 'sdm', not {kind!r}. Fit this type by "
            "maximum likelihood, or see spsurgs3sls()."
        )
    usual = 3 if kind == "sdm" and not spelling.is_paper else 2
    highest = usual if maxlagW is None else whole_number("maxlagW", maxlagW)
    if highest > _HIGHEST_POWER:
        raise SpsurError(
            f"maxlagW must be {_HIGHEST_POWER} or less, not {highest}: high powers of W only "
            "repeat each other. Two or three is usual."
        )
    return ThreeStageOptions(
        kind,
        ties,
        lag_name=spelling.lag,
        error_name=spelling.error,
        highest_power=highest,
        projected_sigma=spelling.projects_sigma,
        standard_errors=flag("cov", cov),
        trace=flag("trace", trace),
    )
