"""From a function's arguments about data and weights to the `Model` that they describe."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from spsur_py.design.effects import (
    TIME_LAGS,
    lagged_responses,
    with_panel_terms,
    with_time_lag_roles,
)
from spsur_py.design.endogenous import refuse_feedback, with_endogenous
from spsur_py.design.from_formula import from_formula
from spsur_py.design.from_matrices import from_matrices
from spsur_py.design.model import Model, Periods, Recipe
from spsur_py.design.panel import Effects
from spsur_py.errors import DataError, SpsurError, WeightsError, choose, flag, warn, whole_number
from spsur_py.rcompat.spelling import TYPES
from spsur_py.results.call import Call
from spsur_py.weights.matrix import Weights

_NA_ACTIONS: tuple[Literal["omit", "exclude", "fail"], ...] = ("omit", "exclude", "fail")
# "individual" is plm's word.
_EFFECTS: dict[str, Effects] = {
    "unit": "unit",
    "individual": "unit",
    "time": "time",
    "twoways": "twoways",
    "pooled": "pooled",
}
_OTHER_EFFECTS = {
    **dict.fromkeys(("fixed", "within"), "Say which are fixed: 'unit', 'time' or 'twoways'."),
    "both": "Unit and time effects together are called 'twoways'.",
    "random": "For random effects use spreml(), or for several equations spsurpanel().",
}
_DEMEANED_PERIODS = (
    "demean=True cannot be used where each period has its own coefficients: a unit's mean over "
    "time mixes all the periods, so every estimate would be biased. For unit effects, fit "
    "spsurml(formula, data, index=(unit, time), effects='unit'). There a term such as "
    "x:factor(time) lets a slope change over time."
)


def read_recipe(
    call: Call,
    listw: Weights | tuple[Weights, ...] | None,
    listw2: Weights | None,
    zero_policy: Any,
    index: Any,
    order: Any,
    na_action: Any,
    env: Mapping[str, Any] | None,
    Tm: Any = None,
    demean: Any = False,
    time: Any = None,
    *,
    spatial: bool = True,
    durbin: bool | str = False,
    one_equation: Periods | None = None,
    needs_time: bool = False,
) -> Recipe:
    """The arguments about weights and rows, checked. `spatial` says whether weights are needed."""
    spelling = call.spelling
    if spatial and listw is None:
        raise WeightsError(
            f"{call.function}() needs spatial weights here: pass {spelling.weights_argument}=."
        )
    weights = all_weights(listw, listw2)
    if spelling.is_paper:
        weights = tuple(matrix._row_standardised for matrix in weights)
    na_action = "omit" if na_action is None else na_action
    if isinstance(na_action, str):
        na_action = na_action.removeprefix("na.").removeprefix("na_")
    allowed = flag("zero_policy", zero_policy) or not spatial
    unasked = spelling.is_paper and zero_policy is None
    return Recipe(
        weights=weights,
        index=index,
        time=time,
        periods=None if Tm is None else whole_number("Tm", Tm),
        # As in R, `time` gives each period its own β, and otherwise they share one.
        one_equation=one_equation or ("shared" if time is None else "separate"),
        durbin=durbin,
        lag_prefix=spelling.lag_prefix,
        demean=flag("demean", demean),
        na_action=choose("na_action", na_action, _NA_ACTIONS),
        islands="allow" if allowed else "warn" if unasked else "refuse",
        order=order,
        env=env,
        needs_time=needs_time,
    )


class PanelArguments(NamedTuple):
    """What `effects`, `LeeYu` and `dynamic` ask for."""

    effects: Effects
    lee_yu: bool
    time_lag: bool
    space_time_lag: bool


def build_model(
    call: Call,
    formula: str | None,
    data: Any,
    recipe: Recipe,
    panel: PanelArguments | None = None,
    Y: Any = None,
    X: Any = None,
    G: int | None = None,
    N: int | None = None,
    p: Any = None,
    *,
    instrumental: bool = False,
    extras: Mapping[str, str] | None = None,
) -> Model:
    """The unrestricted model, from a formula and data or from Y and X.

    Only an `instrumental` estimator can fit responses that depend on each other. `extras` holds
    the formulas of endogenous regressors and their instruments.
    """
    formulas = dict(extras or {})
    if panel is not None:
        if recipe.demean:
            raise SpsurError("effects= and dynamic= take the place of demean=True. Leave that out.")
        if recipe.time is not None:
            raise SpsurError(
                "time= makes each period an equation, and effects= keeps them in one. Name the "
                "periods with index=(unit, time)."
            )
        if panel.time_lag:
            if formula is None:
                raise SpsurError("dynamic= needs a formula and data.")
            formulas[TIME_LAGS] = lagged_responses(formula)
        needs_time = recipe.needs_time or panel.effects in ("time", "twoways") or panel.time_lag
        recipe = replace(recipe, one_equation="stacked", needs_time=needs_time)
    elif recipe.demean:
        if recipe.one_equation == "separate":
            raise SpsurError(_DEMEANED_PERIODS)
        # As equations, demeaned periods would have a singular Σ.
        recipe = replace(recipe, one_equation="stacked")
    recipe = replace(recipe, extras=formulas)

    if Y is None and X is None:
        example = f"{call.function}('y1 | y2 ~ x1 | x2', data, listw=W), or else Y and X"
        need_formula(call, formula, data, recipe.env, example)
        model = from_formula(formula, data, recipe, instrumental)
        _check_stated_sizes(model, G, N)
    elif formula is None:
        model = from_matrices(Y, X, G, N, p, recipe)
    else:
        raise SpsurError("Give either a formula with data, or Y and X, but not both.")

    if extras is not None:
        model = with_endogenous(model)
    if panel is not None:
        model = with_panel_terms(model, *panel)
    if instrumental:
        return model
    refuse_feedback(model)
    return with_time_lag_roles(model) if model.absorbs_unit_effects else model


def need_formula(call: Call, formula: str | None, data: Any, env: Any, example: str) -> None:
    """Refuse a call without a formula, or without its variables."""
    if formula is None or (data is None and env is None):
        raise DataError(f"{call.function}() needs a formula and data, as in {example}.")


def all_weights(
    listw: Weights | tuple[Weights, ...] | None, listw2: Weights | None = None
) -> tuple[Weights, ...]:
    """W and then the error's W, or one matrix for each equation."""
    if isinstance(listw, tuple):
        return listw
    return tuple(matrix for matrix in (listw, listw2) if matrix is not None)


def read_panel(
    effects: Any, LeeYu: Any, dynamic: Any = False, has_lag: bool = False
) -> PanelArguments | None:
    """The arguments for a panel whose periods stay in one equation; None if there are none."""
    in_space = not isinstance(dynamic, str) and flag("dynamic", dynamic)
    in_time = in_space or (isinstance(dynamic, str) and bool(choose("dynamic", dynamic, ["time"])))
    if effects is None and not in_time:
        if not flag("LeeYu", LeeYu):
            raise SpsurError("LeeYu=False concerns fixed effects, so it needs effects=.")
        return None
    if isinstance(effects, str) and effects in _OTHER_EFFECTS:
        raise SpsurError(f"effects={effects!r} is not known here. {_OTHER_EFFECTS[effects]}")
    kind = _EFFECTS[choose("effects", "pooled" if effects is None else effects, _EFFECTS)]
    return PanelArguments(kind, flag("LeeYu", LeeYu), in_time, in_space and has_lag)


def read_durbin(given: Any, kind: str) -> bool | str:
    """As in R, the type decides whether there are lags, and Durbin only which."""
    asks_for_lags = isinstance(given, str) or flag("Durbin", given)
    if not TYPES[kind].durbin:
        if asks_for_lags:
            raise SpsurError(
                f"type={kind!r} lags no regressor, and Durbin asks for lags. Use "
                f"type={_with_other_durbin(kind)!r} for them, or Durbin=None for this type, which "
                "R fits."
            )
        return False
    if given is not None and not asks_for_lags:
        raise SpsurError(
            f"type={kind!r} lags the regressors, and Durbin=False says not to. Leave Durbin out "
            f"for this type, which R fits, or use type={_with_other_durbin(kind)!r}."
        )
    return given if isinstance(given, str) else True


def _with_other_durbin(kind: str) -> str:
    given = TYPES[kind]
    wanted = given.lag, given.error, not given.durbin
    return next(name for name, t in TYPES.items() if (t.lag, t.error, t.durbin) == wanted)


def _check_stated_sizes(model: Model, G: int | None, N: int | None) -> None:
    equations = {model.system.size, 1} if model.by_period else {model.system.size}
    units = {len(model.sample.all_units), model.panel.units}
    for name, stated, sizes in ("G", G, equations), ("N", N, units):
        if stated is not None and whole_number(name, stated) not in sizes:
            raise DataError(f"{name}={stated}, but the formula and data give {max(sizes)}.")
    if model.by_period and G == 1:
        warn(
            f"G=1, but each of the {model.system.size} periods becomes an equation. "
            "To keep one equation, pass effects='pooled', 'unit', 'time' or 'twoways'."
        )
