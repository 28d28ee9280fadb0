"""Pictures of a Monte Carlo experiment."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from spsur_py.errors import SpsurError, choose, listing, suggestion
from spsur_py.inference.distributions import critical_value
from spsur_py.results.plots import ShownOnce
from spsur_py.simulation.experiment import describe

if TYPE_CHECKING:
    from spsur_py.results.montecarlo import MonteCarlo

_CURVES = {
    "bias": "Bias",
    "rmse": "RMSE",
    "rmse_quantile": "RMSE from quantiles",
    "coverage": "Coverage of 95% intervals",
    "power": "Rejection rate",
}
_MOST_PANELS = 36
_MARKERS = "osD^v<>PX"
_GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 0.9, "zorder": 1}


def draw(
    run: MonteCarlo, kind: str | None, terms: Any, x: str | None, alpha: float, truth: Any
) -> Any:
    if kind is None:
        only_tests = np.isnan(run._figures[:, 0]).all()
        kind = "estimates" if not only_tests else "power" if len(run._cells) > 1 else "p_values"
    kind = choose("kind", "power" if kind == "size" else kind, ["estimates", "p_values", *_CURVES])
    known = list(dict.fromkeys(term for _, term in run._names))
    wanted = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for term in wanted:
        if term not in known:
            raise SpsurError(
                f"There is no term {term!r}.{suggestion(term, known)} The terms are "
                f"{listing(known, 20)}."
            )
    if kind in _CURVES:
        return _curves(run, kind, wanted, x, alpha, truth)
    return _distributions(run, kind, wanted, truth)


def _varying(run: MonteCarlo) -> dict[str, list[Any]]:
    """The grid's names that have several values, and those values."""
    levels = {name: list(dict.fromkeys(c[name] for c in run._cells)) for name in run._cells[0]}
    return {name: values for name, values in levels.items() if len(values) > 1}


def _series_name(label: str, cell: Any, names: Sequence[str]) -> str:
    return ", ".join(filter(None, [label, describe({name: cell[name] for name in names})]))


def _distributions(run: MonteCarlo, kind: str, terms: list[str], truth: Any) -> Any:
    varying, column = list(_varying(run)), 0 if kind == "estimates" else 3
    panels: dict[str, list[tuple[str, float, Any]]] = {term: [] for term in terms}
    for (cell, label, term), true, figures in run._groups(truth):
        values = figures[np.isfinite(figures[:, column]), column]
        if term in panels and len(values):
            panels[term].append((_series_name(label, run._cells[cell], varying), true, values))
    panels = {term: series for term, series in panels.items() if series}
    most = max(map(len, panels.values()), default=0)
    height = max(2.8, 0.9 + 0.26 * most) if kind == "estimates" else 2.8
    names = list(dict.fromkeys(name for series in panels.values() for name, _, _ in series))
    boxes = kind == "estimates" and len(names) > 1
    figure, axes = _panels(list(panels), kind.replace("_", "-"), height, share_y=boxes)
    for axis, series in zip(axes, panels.values(), strict=True):
        for name, true, values in series:
            at = names.index(name)
            if kind == "p_values":
                steps = np.concatenate([[0], np.sort(values), [1]])
                shares = np.minimum(np.arange(len(steps)) / len(values), 1)
                axis.step(steps, shares, where="post", label=name, **_line_style(at))
            elif boxes:
                _box(axis, at, values, true)
            else:
                bins = int(np.clip(math.sqrt(len(values)), 5, 50))
                axis.hist(values, bins, color="C0", alpha=0.75, edgecolor="white", linewidth=0.4)
                if not math.isnan(true):
                    axis.axvline(true, color="C3", label="true value")
        if kind == "p_values":
            axis.plot([0, 1], [0, 1], **_GUIDE)
    if boxes:
        axes[0].set_yticks(range(len(names)), [_text(name) for name in names])
        axes[0].set_ylim(len(names) - 0.4, -0.6)
        return _finish(figure, axes, "Estimate: median, middle half and middle 95%", "")
    if kind == "p_values":
        return _finish(figure, axes, "Nominal level", "Rejection rate")
    return _finish(figure, axes, "Estimate", "Replications")


def _box(axis: Any, row: int, values: Any, true: float) -> None:
    low, first, median, third, high = np.quantile(values, [0.025, 0.25, 0.5, 0.75, 0.975])
    axis.hlines([row, row], [low, first], [high, third], color="C0", linewidth=[1.2, 6])
    axis.plot(median, row, "o", color="white", markeredgecolor="C0", markersize=5)
    if not math.isnan(true):
        axis.vlines(true, row - 0.38, row + 0.38, color="C3", label="true value", zorder=3)


def _curves(
    run: MonteCarlo, kind: str, terms: list[str], x: str | None, alpha: float, truth: Any
) -> Any:
    table = run.rejections(alpha, truth) if kind == "power" else run.performance(truth)
    column = "rate" if kind == "power" else kind
    table = table[table["term"].isin(terms) & table[column].notna()]
    varying = _varying(run)
    if x is not None:
        if not run._cells[0]:
            raise SpsurError("x names one of the grid's settings, but this run has no grid.")
        x = choose("x", x, list(run._cells[0]))
    elif varying:
        x = max(reversed(varying), key=lambda name: len(varying[name]))
    others = [name for name in varying if name != x]
    needs = "p-values" if kind == "power" else f"{kind} (it needs estimates and truth=)"
    rows = sorted(table.to_dict("records"), key=lambda row: terms.index(row["term"]))
    for row in rows:  # 0 is its curve, 1 its place along the axis, 2 its panel
        row[0] = _series_name(row.get("label", ""), row, others)
        row[1], row[2] = (row[x], row["term"]) if x else (row["term"], "")
    shown = list(dict.fromkeys(row[2] for row in rows))
    figure, axes = _panels(shown, needs, 2.8, share_y=kind in ("power", "coverage"))
    names, levels = (list(dict.fromkeys(row[at] for row in rows)) for at in (0, 1))
    numeric = all(isinstance(v, Real) and not isinstance(v, bool) for v in levels)
    for axis, term in zip(axes, shown, strict=True):
        for at, name in enumerate(names):
            points = [row for row in rows if row[2] == term and row[0] == name]
            shift = 0.4 * ((at + 0.5) / len(names) - 0.5)
            places = [row[1] if numeric else levels.index(row[1]) + shift for row in points]
            figures = ([row[c] for row in points] for c in (column, f"{column}_mcse"))
            place, value, error = np.array([places, *figures])[:, np.argsort(places)]
            style = _line_style(at) | {"marker": _MARKERS[at % len(_MARKERS)], "markersize": 4}
            style |= {} if numeric else {"linestyle": "none"}
            if points:
                axis.errorbar(place, value, critical_value(0.95) * error, label=name, **style)
        if not numeric:
            texts = [_text(level) for level in levels]
            slanted = {"rotation": 40, "ha": "right"} if len("".join(texts)) > 30 else {}
            axis.set_xticks(range(len(levels)), texts, **slanted)
            axis.set_xlim(-0.5, len(levels) - 0.5)
        guide = {"bias": 0, "coverage": 0.95, "power": alpha}.get(kind)
        if guide is None:
            axis.set_ylim(bottom=0)
        else:
            axis.axhline(guide, **_GUIDE)
    return _finish(figure, axes, x or "", _CURVES[kind])


def _line_style(at: int) -> dict[str, Any]:
    return {"color": f"C{at % 10}", "linestyle": ("-", "--", ":", "-.")[at // 10 % 4]}


def _panels(terms: list[str], what: str, height: float, share_y: bool) -> tuple[Any, list[Any]]:
    import matplotlib.pyplot as plt

    if not terms:
        raise SpsurError(f"These results hold no {what} to plot.")
    if len(terms) > _MOST_PANELS:
        raise SpsurError(f"{len(terms)} terms are too many for one figure. Choose with terms=.")
    columns = len(terms) if len(terms) <= 3 else 2 if len(terms) == 4 else 3
    rows = math.ceil(len(terms) / columns)
    size = (1.8 + 3.1 * columns, 0.7 + height * rows)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=size,
        squeeze=False,
        sharey=share_y,
        layout="constrained",
        FigureClass=ShownOnce,
    )
    axes = list(grid.ravel())
    for spare in axes[len(terms) :]:
        spare.remove()
    for axis, term in zip(axes, terms, strict=False):
        axis.set_title(_text(term), fontsize="medium")
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes[: len(terms)]


def _finish(figure: Any, axes: list[Any], x_title: str, y_title: str) -> Any:
    figure.supxlabel(_text(x_title), fontsize="medium")
    figure.supylabel(y_title, fontsize="medium")
    entries: dict[str, Any] = {}
    for axis in axes:
        handles, names = axis.get_legend_handles_labels()
        entries |= dict(zip(map(_text, names), handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside right upper", frameon=False)
    return figure


def _text(value: object) -> str:
    """matplotlib would read $...$ as mathematics."""
    return str(value).replace("$", r"\$")
