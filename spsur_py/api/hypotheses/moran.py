"""Moran's test and scatter plot, under spdep's names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.api.calls import r_function
from spsur_py.api.listw import by_unit, refuse_missing
from spsur_py.design.sample import Sample
from spsur_py.errors import DataError, WeightsError, choose, counted, flag
from spsur_py.inference.moran import moran_moments, residual_moran
from spsur_py.inference.residuals_by_unit import residuals_by_unit, source_of
from spsur_py.results.base import Result
from spsur_py.results.escaping import unquoted
from spsur_py.results.hypothesis import HypothesisTest, HypothesisTests
from spsur_py.weights.matrix import Weights, refuse_islands, restyled

ALTERNATIVES: tuple[Literal["greater", "less", "two.sided"], ...]
ALTERNATIVES = ("greater", "less", "two.sided")
_MISSING_ACTIONS = ("fail", "omit", "exclude")
_LABELLED_POINTS = 5
_MOST_VECTOR_POINTS = 5000


@r_function
def moran_test(
    x: Any,
    listw: Any = None,
    randomisation: bool = True,
    zero_policy: bool | None = None,
    alternative: str = "greater",
    rank: bool = False,
    na_action: str = "na.fail",
    adjust_n: bool = True,
    drop_EI2: bool = False,
    *,
    order: str | Sequence[str] | None = None,
) -> Any:
    """Moran's test for spatial autocorrelation: R's `moran.test`.

    For a fit, or residuals as a fit gives them, the moments allow for the estimated parameters.
    Without spatial terms that is R's `lm.morantest` of each equation.

    Parameters
    ----------
    x : array, Series or fit
        One value a unit, or a unit and period. Row labels meet the weights as a fit's do. A panel
        is pooled, with each period about its own mean. Of a fit, the innovations are tested,
        and `randomisation`, `rank`, `na_action` and `drop_EI2` play no part.
    listw : weights
        For a fit, by default its own.
    randomisation : bool
        Whether the variance is that over all permutations of `x`, or that for normal data.
    zero_policy : bool, optional
        Units with no neighbours have a lag of zero. False refuses them.
    alternative : {"greater", "less", "two.sided"}
    rank : bool
        Whether `x` holds the ranks 1 to n, whose kurtosis is known. It does not rank `x`.
    na_action : {"na.fail", "na.omit", "na.exclude"}
        The last two drop units with a missing value from `x` and from the weights.
    adjust_n : bool
        Whether to leave units with no neighbours out of the count n.
    drop_EI2 : bool
        Whether to omit the squared expectation from the variance, as some older programs do.
    order : str or sequence of str, optional
        As in `spsurml`.

    Returns
    -------
    HypothesisTest
        `statistic` is the standard deviate. `estimate` holds I, its expectation and its variance.
        A fit of several equations gives `HypothesisTests`, with one test for each.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> test = sp.moran_test(data["HR80"], W)
    >>> print(f"{test.estimate['Moran I statistic']:.2f}", test.p_value < 0.001)
    0.38 True
    """
    tail = choose("alternative", alternative, ALTERNATIVES)
    flags = flag("randomisation", randomisation), flag("rank", rank), flag("drop_EI2", drop_EI2)
    source = (x, None) if isinstance(x, Result) else source_of(x)
    if source is None:
        return _test(moran_sample(x, listw, zero_policy, na_action, adjust_n, order), tail, *flags)
    fit, chosen = source
    tests = _of_residuals(fit, chosen, listw, zero_policy, flag("adjust_n", adjust_n), order, tail)
    if len(tests) == 1:
        return next(iter(tests.values()))
    named = [
        replace(test, method=name, notes=(f"{name}: {test.notes[0]}", *test.notes[1:]))
        for name, test in tests.items()
    ]
    title = next(iter(tests.values())).method
    return HypothesisTests(title, named, [test.notes[0] for test in named], heading="z")


class MoranSample(NamedTuple):
    """One variable, checked and in the weights' order."""

    values: Array  # units × periods
    weights: Weights
    units: int  # the count n
    notes: list[str]


def _of_residuals(
    fit: Any,
    chosen: list[int] | None,
    listw: Any,
    zero_policy: bool | None,
    adjust_n: bool,
    order: Any,
    tail: Any,
) -> dict[str, HypothesisTest]:
    """The tests of the `chosen` equations, or of all, by response."""
    equations, matrix, sample = residuals_by_unit(fit, listw, order)
    if zero_policy is not None and not flag("zero_policy", zero_policy):
        refuse_islands(sample.weights[0])
    notes = _notes(sample, len(equations[0].residuals) // len(sample.units))
    units, tests = _linked_units(sample.weights[0], adjust_n, notes), {}
    for g in range(fit.G) if chosen is None else chosen:
        moments = residual_moran(equations[g], matrix, units)
        if np.isnan(moments[2]):
            raise WeightsError(
                "Moran's I has no variance once the fit's parameters are allowed for, so nothing "
                "is left to test. Test other weights, or a model without that spatial term."
            )
        name = unquoted(fit._system.equations[g].response)
        tests[name] = _deviate("Moran I test of the residuals", *moments, tail, notes)
    return tests


def _notes(sample: Sample, periods: int) -> list[str]:
    notes = [note for note in (sample.matched, *sample.notes) if note]
    if periods > 1:
        notes.append(f"Pooled over {periods:,} periods, each about its own mean.")
    return notes


def moran_sample(
    x: Any, listw: Any, zero_policy: bool | None, na_action: str, adjust_n: bool, order: Any
) -> MoranSample:
    """The variable that the arguments name."""
    omit = choose("na_action", str(na_action).removeprefix("na."), _MISSING_ACTIONS) != "fail"
    values, sample = _one_variable(x, listw, zero_policy, order)
    weights, notes = sample.weights[0], _notes(sample, values.shape[1])
    gaps = np.isnan(values).any(axis=1)
    if omit and 0 < gaps.sum() < len(values):
        keep = np.flatnonzero(~gaps)
        notes.append(f"Left out for a missing value: {counted(len(values) - len(keep), 'unit')}.")
        style, values, weights = weights.style, values[keep], weights._subset(keep)
        weights = restyled(weights, style) if style in "CUS" else weights
    refuse_missing(values, weights, "To leave out missing units, pass na_action='na.omit'.")
    _check_varies(values)
    units = _linked_units(weights, flag("adjust_n", adjust_n), notes)
    return MoranSample(values, weights, units, notes)


def _linked_units(weights: Weights, adjust_n: bool, notes: list[str]) -> int:
    """The count n. Units without neighbours are added to the notes."""
    alone = len(weights.islands)
    if alone:
        notes.append(f"No neighbours, and so a lag of zero: {counted(alone, 'unit')}.")
    units = weights.n - alone * adjust_n
    if units < 4 or weights._matrix.sum() == 0 or weights._matrix.diagonal().any():
        raise WeightsError(
            "Moran's test needs four or more units with neighbours, and weights with a zero "
            "diagonal and a sum that is not zero."
        )
    return units


def _test(
    sample: MoranSample, tail: Any, permuted: bool, rank: bool, drop_square: bool
) -> HypothesisTest:
    values, weights, units, notes = sample
    moran, mean, second = moran_moments(values, weights._matrix, units, permuted, rank)
    variance = second - (0 if drop_square else mean**2)
    if not variance > 1e-12 * abs(second):
        raise WeightsError(
            "Moran's I has no variance here, as when every unit is every other's neighbour."
        )
    method = f"Moran I test under {'randomisation' if permuted else 'normality'}"
    return _deviate(method, moran, mean, variance, tail, notes)


def _deviate(
    method: str, moran: float, mean: float, variance: float, tail: Any, notes: list[str]
) -> HypothesisTest:
    estimate = {"Moran I statistic": moran, "Expectation": mean, "Variance": variance}
    figures = f"Moran's I = {moran:.6g}, expectation = {mean:.6g}, variance = {variance:.6g}."
    return HypothesisTest(
        method,
        float((moran - mean) / np.sqrt(variance)),
        None,
        "no spatial autocorrelation",
        "normal",
        tail,
        {"estimate": pd.Series(estimate)},
        (figures, *notes),
    )


@r_function
def moran_plot(
    x: Any,
    listw: Any,
    zero_policy: bool | None = None,
    labels: Any = None,
    xlab: str | None = None,
    ylab: str | None = None,
    ax: Any = None,
    *,
    order: str | Sequence[str] | None = None,
) -> Any:
    """A variable against its spatial lag: R's `moran.plot`.

    With row-standardised weights, the slope of the line is Moran's I.

    Parameters
    ----------
    x, listw, zero_policy, order
        As in `moran_test`, for one period of a variable.
    labels : sequence or False, optional
        One name for each value of `x`; by default the units' ids. Of the points with most pull
        on the line, by Cook's distance, up to five are named. False names none.
    xlab, ylab : str, optional
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> sp.moran_plot(data["HR80"], W, labels=data["NAME"]).axes[0].get_ylabel()
    'Spatial lag of HR80'
    """
    import matplotlib.pyplot as plt

    values, sample = _one_variable(x, listw, zero_policy, order)
    if len(sample.periods) > 1:
        raise DataError(f"x has {len(sample.periods):,} periods. Plot one at a time.")
    values, weights, rows = values.ravel(), sample.weights[0], sample.rows[0]
    refuse_missing(values, weights, "Drop those units from the data and the weights.")
    _check_varies(values)
    named = not isinstance(labels, bool) and labels is not None
    if named and np.shape(labels) != values.shape:
        raise DataError(f"labels needs one name for each of the {len(values):,} values.")
    lagged, centred = weights @ values, values - values.mean()
    slope = centred @ lagged / (centred @ centred)
    line = lagged.mean() + slope * centred

    from spsur_py.results.plots import ShownOnce

    ax = ax or plt.subplots(figsize=(6, 5), layout="constrained", FigureClass=ShownOnce)[1]
    size, many = np.clip(6000 / len(values), 5, 28), len(values) > _MOST_VECTOR_POINTS
    ax.scatter(values, lagged, s=size, alpha=0.55, linewidths=0, rasterized=many)
    ax.axvline(values.mean(), color="0.5", linestyle="--", linewidth=0.8)
    ax.axhline(lagged.mean(), color="0.5", linestyle="--", linewidth=0.8)
    ends = [values.argmin(), values.argmax()]
    ax.plot(values[ends], line[ends], color="C3")
    if labels is not False:
        chosen = _influential(centred, lagged - line)
        names = np.asarray(labels)[rows[chosen]] if named else weights._names(chosen)
        _name_points(ax, names, values[chosen], lagged[chosen])
    name = getattr(x, "name", None) or "x"
    ax.set_xlabel(xlab or str(name), parse_math=False)
    ax.set_ylabel(ylab or f"Spatial lag of {xlab or name}", parse_math=False)
    ax.set_title(f"Moran scatter plot: slope {slope:.3f}")
    return ax.figure


def _one_variable(x: Any, listw: Any, zero_policy: bool | None, order: Any) -> tuple[Array, Sample]:
    """As units × periods."""
    if listw is None:
        raise WeightsError("Moran's I needs spatial weights: pass listw=.")
    values, sample = by_unit(x, listw, zero_policy, order)
    if values.size != len(values):
        raise DataError(f"x has {values.shape[1]} columns. Give one at a time.")
    return values.ravel()[sample.rows.T], sample


def _check_varies(values: Array) -> None:
    if (values == values[0]).all():
        raise DataError("x is the same for every unit, so Moran's I is not defined.")


def _influential(centred: Array, residuals: Array) -> Indices:
    """The largest Cook's distances, among those past the usual mark of 4 / n."""
    units = len(centred)
    leverage = 1 / units + centred**2 / (centred @ centred)
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = residuals**2 * (units - 2) / (2 * residuals @ residuals)
        cook = scaled * leverage / (1 - leverage) ** 2
    largest = np.argsort(-cook)[:_LABELLED_POINTS]
    return largest[cook[largest] > 4 / units]


def _name_points(ax: Any, names: Any, across: Array, up: Array) -> None:
    """Each name leans towards the middle, and one that would cover another is left out."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    taken: list[tuple[float, float]] = []
    for name, x, y in zip(names, across, up, strict=True):
        if any(
            abs(x - a) < (right - left) / 5 and abs(y - b) < (top - bottom) / 30 for a, b in taken
        ):
            continue
        taken.append((x, y))
        side, shift = ("right", -4) if x > (left + right) / 2 else ("left", 4)
        style = {"ha": side, "fontsize": 8, "parse_math": False}
        ax.annotate(str(name), (x, y), (shift, 2), textcoords="offset points", **style)
