"""From a function's arguments about data and weights to the `Model` that they describe."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from spsur_py.design.endogenous import (
    refuse_feedback,
    with_endogenous,
    with_time_lag_roles,
)
from spsur_py.design.from_formula import from_formula
from spsur_py.design.from_matrices import from_matrices
from spsur_py.design.model import Model, Periods, Recipe
from spsur_py.design.panel import TIME_LAGS, Panel, lagged_responses, with_panel_terms
from spsur_py.errors import DataError, SpsurError, WeightsError, choose, flag, warn, whole_number
from spsur_py.rcompat.spelling import TYPES
from spsur_py.results.call import Call
from spsur_py.weights.matrix import Weights

_NA_ACTIONS: tuple[Literal["omit", "exclude", "fail"], ...] = ("omit", "exclude", "fail")
# Whether there are unit effects, and time effects. "individual" is plm's word.
_EFFECTS = {
    **dict.fromkeys(("unit", "individual"), (True, False)),
    "time": (False, True),
    "twoways": (True, True),
    "pooled": (False, False),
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


@dataclass(frozen=True)
class Source:
    """The variables: a formula with its data, or matrices."""

    formula: str | None
    data: Any
    env: Mapping[str, Any] | None
    Y: Any = None
    X: Any = None
    G: int | None = None
    N: int | None = None
    p: Any = None


@dataclass(frozen=True)
class Rows:
    """Which row is which unit and period, and what happens to the rows."""

    index: Any
    order: Any
    na_action: Any
    time: Any = None
    Tm: int | None = None
    demean: Any = False


@dataclass(frozen=True)
class Links:
    """The weights."""

    listw: Weights | tuple[Weights, ...] | None
    zero_policy: Any
    listw2: Weights | None = None

    @property
    def weights(self) -> tuple[Weights, ...]:
        if isinstance(self.listw, tuple):
            return self.listw
        return tuple(own for own in (self.listw, self.listw2) if own is not None)


@dataclass(frozen=True)
class Request:
    """Everything that decides a model's arrays, as the user gave it."""

    call: Call
    source: Source
    rows: Rows
    links: Links
    panel: Panel | None = None

    @property
    def periods(self) -> Periods:
        """As in R, `time` gives each period its own β, and otherwise they share one."""
        return "shared" if self.rows.time is None else "separate"

    def model_of_type(self, kind: str, Durbin: Any, periods: Periods | None = None) -> Model:
        """The model with the terms of one of R's types."""
        durbin = _durbin(Durbin, kind) if TYPES[kind].durbin else _no_durbin(Durbin, kind)
        return self.model(kind != "sim", durbin, periods)

    def model(
        self,
        spatial: bool,
        durbin: bool | str = False,
        periods: Periods | None = None,
        extras: Mapping[str, str] | None = None,
    ) -> Model:
        """The unrestricted model. `spatial` says whether it needs the weights.

        `extras` holds the formulas of endogenous regressors and their instruments.
        """
        panel, formula, wanted = self.panel, self.source.formula, dict(extras or {})
        if panel is None and flag("demean", self.rows.demean):
            if (periods or self.periods) == "separate":
                raise SpsurError(_DEMEANED_PERIODS)
            periods = "stacked"  # as equations, demeaned periods would have a singular Σ
        if panel is not None:
            self._check_panel(panel)
            periods = "stacked"
            wanted |= {TIME_LAGS: lagged_responses(formula)} if panel.time_lag and formula else {}
        model = self._plain(self._recipe(spatial, durbin, periods or self.periods, wanted))
        if extras is not None:
            model = with_endogenous(model)
        if panel is not None:
            model = with_panel_terms(model, panel)
        if self._is_instrumental:
            return model
        refuse_feedback(model)
        return with_time_lag_roles(model) if panel is not None and panel.unit else model

    @property
    def _is_instrumental(self) -> bool:
        call = self.call
        return call.function.endswith("3sls") or str(call.get("fit_method")).lower() == "3sls"

    def _check_panel(self, panel: Panel) -> None:
        if flag("demean", self.rows.demean):
            raise SpsurError("effects= and dynamic= take the place of demean=True. Leave that out.")
        if self.rows.time is not None:
            raise SpsurError(
                "time= makes each period an equation, and effects= keeps them in one. Name the "
                "periods with index=(unit, time)."
            )
        if panel.time_lag and self.source.formula is None:
            raise SpsurError("dynamic= needs a formula and data.")

    def _plain(self, recipe: Recipe) -> Model:
        source, name = self.source, self.call.function
        if source.Y is not None or source.X is not None:
            if source.formula is not None:
                raise SpsurError("Give either a formula with data, or Y and X, but not both.")
            return from_matrices(source.Y, source.X, source.G, source.N, source.p, recipe)
        self.need_formula(f"{name}('y1 | y2 ~ x1 | x2', data, listw=W), or else Y and X")
        model = from_formula(source.formula, source.data, recipe, self._is_instrumental)
        _check_stated_sizes(source, model)
        return model

    def need_formula(self, example: str) -> None:
        """Refuse a call without a formula, or without its variables."""
        source = self.source
        if source.formula is None or (source.data is None and source.env is None):
            raise DataError(f"{self.call.function}() needs a formula and data, as in {example}.")

    @property
    def _needs_time(self) -> bool:
        panel = self.panel or Panel()
        return panel.time or panel.time_lag or self.call.get("vcov") == "driscoll-kraay"

    def _recipe(
        self, spatial: bool, durbin: bool | str, periods: Periods, extras: Mapping[str, str]
    ) -> Recipe:
        spelling, rows, links = self.call.spelling, self.rows, self.links
        if spatial and links.listw is None:
            raise WeightsError(
                f"{self.call.function}() needs spatial weights here: pass "
                f"{spelling.weights_argument}=."
            )
        weights = tuple(w._row_standardised if spelling.is_paper else w for w in links.weights)
        na_action = "omit" if rows.na_action is None else rows.na_action
        if isinstance(na_action, str):
            na_action = na_action.removeprefix("na.").removeprefix("na_")
        allowed = flag("zero_policy", links.zero_policy) or not spatial
        unasked = spelling.is_paper and links.zero_policy is None
        return Recipe(
            weights=weights,
            index=rows.index,
            time=rows.time,
            periods=None if rows.Tm is None else whole_number("Tm", rows.Tm),
            one_equation=periods,
            durbin=durbin,
            lag_prefix=spelling.lag_prefix,
            demean=flag("demean", rows.demean),
            na_action=choose("na_action", na_action, _NA_ACTIONS),
            islands="allow" if allowed else "warn" if unasked else "refuse",
            extras=extras,
            order=rows.order,
            env=self.source.env,
            needs_time=self._needs_time,
        )


def read_panel(
    effects: Any, LeeYu: Any, dynamic: Any = False, has_lag: bool = False
) -> Panel | None:
    """The arguments for a panel whose periods stay in one equation; None if there are none."""
    in_space = not isinstance(dynamic, str) and flag("dynamic", dynamic)
    in_time = in_space or (isinstance(dynamic, str) and bool(choose("dynamic", dynamic, ["time"])))
    if effects is None and not in_time:
        if not flag("LeeYu", LeeYu):
            raise SpsurError("LeeYu=False concerns fixed effects, so it needs effects=.")
        return None
    if isinstance(effects, str) and effects in _OTHER_EFFECTS:
        raise SpsurError(f"effects={effects!r} is not known here. {_OTHER_EFFECTS[effects]}")
    unit, time = _EFFECTS[choose("effects", "pooled" if effects is None else effects, _EFFECTS)]
    return Panel(unit, time, flag("LeeYu", LeeYu), in_time, in_space and has_lag)


def _durbin(given: Any, kind: str) -> bool | str:
    """As in R, the type decides whether there are lags, and Durbin only which."""
    if not isinstance(given, str | None) and not flag("Durbin", given):
        raise SpsurError(
            f"type={kind!r} lags the regressors, and Durbin=False says not to. Leave Durbin out "
            f"for this type, which R fits, or use type={_with_other_durbin(kind)!r}."
        )
    return given if isinstance(given, str) else True


def _no_durbin(given: Any, kind: str) -> bool:
    if isinstance(given, str) or flag("Durbin", given):
        raise SpsurError(
            f"type={kind!r} lags no regressor, and Durbin asks for lags. Use "
            f"type={_with_other_durbin(kind)!r} for them, or Durbin=None for this type, which R "
            "fits."
        )
    return False


def _with_other_durbin(kind: str) -> str:
    given = TYPES[kind]
    wanted = given.lag, given.error, not given.durbin
    return next(name for name, t in TYPES.items() if (t.lag, t.error, t.durbin) == wanted)


def _check_stated_sizes(source: Source, model: Model) -> None:
    sizes = {
        "G": {model.system.size, 1} if model.by_period else {model.system.size},
        "N": {len(model.sample.all_units), model.system.units},
    }
    for name, found in sizes.items():
        stated = getattr(source, name)
        if stated is not None and whole_number(name, stated) not in found:
            raise DataError(f"{name}={stated}, but the formula and data give {max(found)}.")
    if model.by_period and source.G == 1:
        warn(
            f"G=1, but each of the {model.system.size} periods becomes an equation. "
            "To keep one equation, pass effects='pooled', 'unit', 'time' or 'twoways'."
        )
