"""Impacts, with the fields of both of R's functions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py import report
from spsur_py._types import Array
from spsur_py.errors import Note, SpsurError, counted, flag, phrase, whole_number
from spsur_py.inference.distributions import critical_value, two_sided_p_value
from spsur_py.inference.impacts import UNIT_ROOT, AverageImpacts, Response
from spsur_py.report import Block, Heading, Line, Summary, Table
from spsur_py.results.base import Result, WholeTable
from spsur_py.results.fits.parts import limits_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EFFECTS = ("direct", "indirect", "total")
_FIELDS = [*EFFECTS, "res", "sres", "Qres", "redrawn"]
_PAPER_FIELDS = [f"{a}_{b}_eff" for a in ("table", "sim") for b in ("dir", "ind", "tot")]


def _how_to_draw() -> Note:
    draws = phrase("impactspsur(fit, R=1000)", "--draws 1000")
    return Note("no-draws", f"For standard errors and p-values, ask for draws: {draws}.")


@dataclass(frozen=True)
class EquationImpacts:
    """One equation's impacts, with their labels."""

    number: int  # from 1
    response: str
    labels: Sequence[str]
    effects: AverageImpacts
    names: Sequence[str]  # the labels without the equation's number
    df: Array | None = None  # of each effect, under a sandwich covariance

    @property
    def errors(self) -> Array:
        return (
            self._spread if self.df is None else np.where(np.isnan(self.df), np.nan, self._spread)
        )

    @property
    def _spread(self) -> Array:
        draws, exact = self.effects.draws, self.effects.exact_errors
        if exact is not None:
            return exact
        if draws is None:
            return np.full_like(self.effects.point, np.nan)
        # Measured from the first draw, a constant has a spread of exactly zero.
        return np.asarray((draws - draws[:, :1]).std(axis=1, ddof=1))

    @property
    def centres(self) -> Array:
        """What R divides by the standard error: the mean of the draws, where it rests on them."""
        draws, exact = self.effects.draws, self.effects.exact_errors
        return self.effects.point if draws is None or exact is not None else draws.mean(axis=1)

    @property
    def ratios(self) -> Array:
        errors = self.errors
        return self.centres / np.where(errors > 0, errors, np.nan)

    @property
    def p_values(self) -> Array:
        return np.asarray(two_sided_p_value(self.ratios, self.df))

    def limits(self, level: float) -> Array:
        point, critical = self.effects.point, critical_value(level, self.df)
        if self.effects.draws is None or self.effects.exact_errors is not None:
            return np.stack([point - critical * self.errors, point + critical * self.errors])
        tails = [(1 - level) / 2, (1 + level) / 2]
        if self.df is None:
            return np.quantile(self.effects.draws, tails, axis=1)
        ends = np.quantile(self.effects.draws, tails, axis=1, method="weibull")  # right for few too
        # The draws take their covariance as known. Student's t allows for its estimation.
        return np.asarray(point + (ends - point) * critical / critical_value(level))


class Impacts(Result):
    """Direct, indirect and total impacts, from `impactspsur` or `impacts`.

    `result.direct`, `.indirect` and `.total` cover all equations. `result[0]` is the first
    equation alone, with the same fields and methods, and a loop goes over the equations.
    `tidy()` has the standard errors, p-values and intervals.
    """

    def __init__(
        self,
        kind: str,
        equations: Sequence[EquationImpacts],
        notes: Sequence[Note],
        paper: bool,
        horizon: str | int | None = None,
        response: Response | None = None,
        covariance_name: str = "classical",
    ) -> None:
        self._covariance_name = covariance_name
        self._horizon, self._response = horizon, response  # None without lags in time
        self._kind, self._equations = kind, tuple(equations)
        self._notes, self._paper = tuple(notes), paper

    def keys(self) -> list[str]:
        """The fields' names, for the function that was called. The other's work too."""
        return list(_PAPER_FIELDS if self._paper else _FIELDS)

    def __len__(self) -> int:
        return len(self._equations)

    def __iter__(self) -> Iterator[Impacts]:
        return (self[at] for at in range(len(self)))

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, Integral):
            return super().__getitem__(name)
        if not -len(self) <= int(name) < len(self):
            raise IndexError(f"The equations are numbered 0 to {len(self) - 1}, not {name}.")
        return Impacts(
            self._kind,
            [self._equations[int(name)]],
            self._notes,
            self._paper,
            self._horizon,
            self._response,
            self._covariance_name,
        )

    @property
    def _labels(self) -> list[str]:
        return [label for equation in self._equations for label in equation.labels]

    def _frames(
        self, parts: Sequence[Array | None], index: Any = None
    ) -> dict[str, pd.DataFrame] | None:
        """For each effect, the equations' columns side by side."""
        arrays = [part for part in parts if part is not None]
        if not arrays:
            return None
        pairs = zip(EFFECTS, np.concatenate(arrays, axis=2), strict=True)
        return {name: pd.DataFrame(part, index, self._labels) for name, part in pairs}

    @property
    def res(self) -> pd.DataFrame:
        """The impacts at the estimates: one row a regressor; direct, indirect and total."""
        values = np.hstack([equation.effects.point for equation in self._equations])
        return pd.DataFrame(values.T, index=self._labels, columns=list(EFFECTS))

    @property
    def direct(self) -> pd.Series:
        """The average effect on a unit of a rise of one in its own regressor."""
        return self.res["direct"]

    @property
    def indirect(self) -> pd.Series:
        """The average effect on a unit of a rise of one in all other units' regressor."""
        return self.res["indirect"]

    @property
    def total(self) -> pd.Series:
        """Direct plus indirect."""
        return self.res["total"]

    @property
    def horizon(self) -> str | int | None:
        """'short', 'long' or a number of periods. None if the model has no lags in time."""
        return self._horizon

    @property
    def system(self) -> pd.DataFrame:
        """One row a response and regressor, with any feedback between the equations.

        The columns are response, regressor, direct, indirect and total, and then the standard
        errors direct_se, indirect_se and total_se.
        """
        columns = [*EFFECTS, *(f"{effect}_se" for effect in EFFECTS)]
        figures = np.hstack(
            [np.vstack([equation.effects.point, equation.errors]) for equation in self._equations]
        )
        table = WholeTable(figures.T, columns=columns)
        rows = [(eq.response, name) for eq in self._equations for name in eq.names]
        table.insert(0, "regressor", [name for _, name in rows])
        table.insert(0, "response", [response for response, _ in rows])
        return table

    def response(self, periods: int = 20, level: float = 0.95) -> pd.DataFrame:
        """`tidy()` at each `horizon` from 0 to `periods` after a lasting rise in a regressor."""
        if self._response is None:
            raise SpsurError("This model has no lags in time, so its impacts are felt at once.")
        names, parts = self._response.multiplier.names, []
        for horizon, impacts in enumerate(self._response.path(whole_number("periods", periods, 0))):
            equations = []
            for equation in self._equations:
                columns = [names.index(name) for name in equation.names]
                values = impacts[:, :, equation.number - 1, columns]
                # The first row is at the estimates, and any others are draws.
                draws = values[:, 1:] if values.shape[1] > 1 else None
                effects = AverageImpacts(values[:, 0], draws=draws)
                equations.append(replace(equation, effects=effects))
            parts.append(
                Impacts(self._kind, equations, (), False).tidy(level).assign(horizon=horizon)
            )
        return pd.concat(parts, ignore_index=True)

    def plot_response(self, periods: int = 20, ci: float = 0.95, viewplot: bool = True) -> Figure:
        """`response()` as a matplotlib figure, with one panel a regressor."""
        from spsur_py.results.plots import plot_response

        return plot_response(self.response(periods, ci), ci, flag("viewplot", viewplot))

    @property
    def sres(self) -> dict[str, pd.DataFrame] | None:
        """For "direct", "indirect" and "total": one row a draw. None without draws."""
        return self._frames([equation.effects.draws for equation in self._equations])

    @property
    def Qres(self) -> dict[str, pd.DataFrame] | None:
        """For "direct", "indirect" and "total": rows Q1, Q2, … by order. None without `Q`."""
        parts = [equation.effects.by_order for equation in self._equations]
        if parts[0] is None:
            return None
        return self._frames(parts, [f"Q{q + 1}" for q in range(parts[0].shape[1])])

    @property
    def redrawn(self) -> pd.Series:
        """For each equation, how many draws fell outside the stable interval and were replaced."""
        counts = [equation.effects.redrawn for equation in self._equations]
        return pd.Series(counts, index=[equation.response for equation in self._equations])

    @property
    def notes(self) -> tuple[Note, ...]:
        """The summary's closing notes."""
        return self._notes

    def _paper_table(self, effect: int) -> pd.DataFrame:
        centres, errors, ratios, p_values = (
            np.concatenate([getattr(equation, name)[effect] for equation in self._equations])
            for name in ("centres", "errors", "ratios", "p_values")
        )
        columns = {"mean": centres, "sd": errors, "t-stat": ratios}
        return pd.DataFrame(columns | {"p-val": p_values}, index=self._labels)

    def _paper_draws(self, effect: int) -> list[pd.DataFrame] | None:
        return [draws[EFFECTS[effect]] for equation in self if (draws := equation.sres)] or None

    table_dir_eff = property(lambda self: self._paper_table(0), doc="mean, sd, t-stat and p-val.")
    table_ind_eff = property(lambda self: self._paper_table(1), doc="mean, sd, t-stat and p-val.")
    table_tot_eff = property(lambda self: self._paper_table(2), doc="mean, sd, t-stat and p-val.")
    sim_dir_eff = property(lambda self: self._paper_draws(0), doc="Each equation's draws.")
    sim_ind_eff = property(lambda self: self._paper_draws(1), doc="Each equation's draws.")
    sim_tot_eff = property(lambda self: self._paper_draws(2), doc="Each equation's draws.")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row a regressor and effect.

        The columns are equation, response, term, effect, estimate, std_error, statistic, p_value,
        conf_low and conf_high. With a spatial lag, the interval is the draws' central range and,
        as in R, the statistic is their mean over their standard deviation.
        """
        parts = []
        for equation in self._equations:
            low, high = equation.limits(level)
            figures = {
                "estimate": equation.effects.point,
                "std_error": equation.errors,
                "statistic": equation.ratios,
                "p_value": equation.p_values,
                "conf_low": low,
                "conf_high": high,
            }
            keys = {
                "equation": equation.number,
                "response": equation.response,
                "term": [label for label in equation.labels for _ in EFFECTS],
                "effect": list(EFFECTS) * len(equation.labels),
            }
            parts.append(pd.DataFrame(keys | {k: v.T.ravel() for k, v in figures.items()}))
        return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)

    @property
    def _has_errors(self) -> bool:
        effects = self._equations[0].effects
        return effects.draws is not None or effects.exact_errors is not None

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Intervals by regressor and effect, for all regressors or those that `parm` names."""
        if not self._has_errors:
            raise SpsurError(f"These impacts are point values. {_how_to_draw()}")
        table = self.tidy(level).set_index(["term", "effect"])
        return limits_frame(table["conf_low"], table["conf_high"], level, parm)

    def plot(self, ci: float = 0.95, viewplot: bool = True, *, by: str | None = None) -> Figure:
        """The impacts with their intervals. The arguments are those of a fit's `plot`."""
        from spsur_py.results.plots import plot_estimates

        return plot_estimates(self.tidy(ci), level=ci, by=by, viewplot=viewplot, axis="Impact")

    def summary(self, zstats: bool = True, short: bool = True, reportQ: bool = True) -> Summary:
        """The impacts with their tests. `short=False` adds 95% intervals."""
        tests = flag("zstats", zstats) and self._has_errors
        draws = self._equations[0].effects.draws
        simulated = "" if draws is None else f", with {counted(draws.shape[1], 'draw')}"
        titles: dict[Any, str] = {
            None: "Impacts",
            "short": "Short-run impacts",
            "long": "Long-run impacts",
        }
        title = titles.get(self._horizon, f"Impacts at horizon {self._horizon}")
        blocks: list[Block] = [Line(f"{title} of a model of type {self._kind}{simulated}")]
        for equation in self._equations:
            blocks.append(Heading(f"Equation {equation.number}: {equation.response}"))
            if not equation.labels:
                blocks.append(Line("It has no regressor but the intercept."))
                continue
            brief = flag("short", short) and not self._near_unit_root
            blocks.append(_test_table(equation, brief) if tests else _points(equation))
            if equation.effects.redrawn:
                count = counted(equation.effects.redrawn, "draw")
                blocks.append(Line(f"Outside the stable interval, and drawn again: {count}."))
            if flag("reportQ", reportQ) and equation.effects.by_order is not None:
                blocks += [Heading("By order:"), _order_table(equation, equation.effects.by_order)]
        if tests:
            blocks += [Line("---"), Line(report.SIGNIFICANCE_CODES)]
        notes = [*self._notes, *([] if self._has_errors else [_how_to_draw()])]
        return Summary([*blocks, *report.note_lines(notes)])

    @property
    def _near_unit_root(self) -> bool:
        return any(note.code == UNIT_ROOT.code for note in self._notes)


def _effect_table(labels: Sequence[str], values: Array) -> Table:
    columns = map(report.numbers, values)
    return Table(["", "Direct", "Indirect", "Total"], list(zip(labels, *columns, strict=True)))


def _points(equation: EquationImpacts) -> Table:
    return _effect_table(equation.labels, equation.effects.point)


def _order_table(equation: EquationImpacts, by_order: Array) -> Table:
    labels = [f"{label} Q{q + 1}" for label in equation.labels for q in range(by_order.shape[1])]
    return _effect_table(labels, by_order.transpose(0, 2, 1).reshape(3, -1))


def _test_table(equation: EquationImpacts, short: bool) -> Table:
    ratios = equation.ratios.ravel()
    p_values, letter = equation.p_values.ravel(), "z" if equation.df is None else "t"
    limits = [] if short else list(equation.limits(0.95))
    columns = [
        [f"{effect.capitalize():8} {label}" for effect in EFFECTS for label in equation.labels],
        *map(report.numbers, [equation.effects.point, equation.errors, *limits]),
        ["NA" if np.isnan(ratio) else f"{ratio:.4f}" for ratio in ratios],
        map(report.p_value, p_values),
        map(report.stars, p_values),
    ]
    ends = [] if short else ["2.5 %", "97.5 %"]
    header = ["", "Estimate", "Std. Error", *ends, f"{letter} value", f"Pr(>|{letter}|)", ""]
    return Table(header, list(zip(*columns, strict=True)))
