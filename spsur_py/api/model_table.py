"""model_table: several fits side by side, for a paper."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from spsur_py.errors import SpsurError, choose, counted, whole_number
from spsur_py.results import model_rows
from spsur_py.results.escaping import unquoted
from spsur_py.results.model_rows import FOOT, KINDS, Entry
from spsur_py.results.model_table import Cell, ModelTable, Section

_BELOW = {"std_error": "Standard errors", "statistic": "t or z ratios", "p_value": "p-values"}
_USUAL_LEVELS = (0.05, 0.01, 0.001)
_MOST_DIGITS = 15


def model_table(
    *fits: Any,
    names: Sequence[str] | None = None,
    equations: Literal["rows", "columns"] = "rows",
    digits: int = 3,
    below: Literal["std_error", "statistic", "p_value"] | None = "std_error",
    stars: bool | Sequence[float] = True,
    labels: Mapping[str, str] | None = None,
) -> ModelTable:
    """Several fits side by side, with standard errors, stars and measures of fit.

    Equations line up by their response and parameters by their meaning, so the spatial lag is one
    row whether a fit calls it rho or lambda.

    Parameters
    ----------
    *fits
        Fits of any kind, their impacts, or anything else with such a `tidy()`. Or one list of
        them, or one dict from names to them.
    names : sequence of str, optional
        The columns' headings. By default (1), (2), and so on.
    equations : {"rows", "columns"}
        A block of rows for each equation, or a column.
    digits : int
        Decimals. A figure that would round to zero gets more.
    below : {"std_error", "statistic", "p_value", None}
        What stands in parentheses under an estimate.
    stars : bool or sequence of float
        The p-values below which an estimate gets one, two and three stars. By default those of
        the summary: 0.05, 0.01 and 0.001.
    labels : dict, optional
        Other words for terms, responses and the foot's rows, such as {"UE80": "Unemployment"}.

    Returns
    -------
    ModelTable
        It prints as text, and has `to_frame`, `to_markdown`, `to_latex`, `to_html`, `to_csv`
        and `tidy`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> f = "HR80 | DV80 ~ PS80 + UE80"
    >>> fits = {kind: sp.spsurml(f, data, listw=W, type=kind) for kind in ("sim", "slm")}
    >>> sp.model_table(fits, digits=2).to_frame()["slm"]["HR80", "Spatial lag"]
    '0.57***'
    """
    models = _named(fits, names)
    across = choose("equations", equations, ("rows", "columns")) == "columns"
    if whole_number("digits", digits, 0) > _MOST_DIGITS:
        raise SpsurError(f"digits can be {_MOST_DIGITS} at most.")
    style = _Style(int(digits), below and choose("below", below, _BELOW), _levels(stars))
    found = {name: model_rows.entries(fit) for name, fit in models.items()}
    responses = {name: list(dict.fromkeys(e.response for e in own)) for name, own in found.items()}
    every = list(dict.fromkeys(response for own in responses.values() for response in own))
    # Models of one equation each are compared term by term, whatever their responses.
    if across or all(len(own) == 1 for own in responses.values()):
        columns = [(name, response) for name, own in responses.items() for response in own]
        blocks = {"": columns}
    else:
        columns = [(name, "") for name in models]
        blocks = {response: [(name, response) for name in models] for response in every}
    fitness = {name: model_rows.r_squared(fit) for name, fit in models.items()}
    sections = [_section(title, own, found, fitness, style) for title, own in blocks.items()]
    sections.append(_foot(models, [name for name, _ in columns], style))
    figures = [{"model": name, **asdict(entry)} for name, own in found.items() for entry in own]
    columns, sections = _relabelled(columns, sections, labels)
    sections = [section for section in sections if section.rows]
    return ModelTable(columns, sections, style.note, pd.DataFrame(figures), str(below))


@dataclass(frozen=True)
class _Style:
    digits: int
    below: str | None
    levels: Sequence[float]

    @property
    def note(self) -> str:
        codes = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(self.levels, 1))
        opening = f"{_BELOW[self.below]} in parentheses. " if self.below else ""
        return (opening + (codes and f"{codes}.")).strip()

    def figure(self, value: float) -> str:
        if not math.isfinite(value):
            return "NA"
        if abs(value) >= 1e12 or 0 < abs(value) < min(1e-6, 10.0**-self.digits):
            return f"{value:.{max(self.digits - 1, 1)}e}"
        vanishes = value != 0 and round(value, self.digits) == 0
        decimals = 1 - math.floor(math.log10(abs(value))) if vanishes else self.digits
        return f"{value + 0.0:.{decimals}f}"

    def estimate(self, entry: Entry | None) -> Cell:
        if entry is None:
            return Cell()
        stars = "*" * sum(entry.p_value < level for level in self.levels)
        return Cell(self.figure(entry.estimate), stars, True)

    def under(self, entry: Entry | None) -> Cell:
        if entry is None or math.isnan(entry.std_error):
            return Cell()
        if entry.std_error == 0:
            return Cell("(fixed)")
        if self.below == "p_value":
            decimals = max(self.digits, 2)
            least = 10.0**-decimals
            sign = "<" * (entry.p_value < least)
            return Cell(f"({sign}{max(entry.p_value, least):.{decimals}f})", "", True)
        value = entry.std_error if self.below == "std_error" else entry.estimate / entry.std_error
        return Cell(f"({self.figure(value)})", "", True)


def _named(fits: Any, names: Any) -> dict[str, Any]:
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        names, fits = list(fits[0]) if names is None else names, list(fits[0].values())
    elif len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = fits[0]
    if not fits:
        raise SpsurError("model_table() needs one fit or more.")
    for number, fit in enumerate(fits, 1):
        if not callable(getattr(fit, "tidy", None)):
            raise SpsurError(f"Model {number} is a {type(fit).__name__}, not a fit with tidy().")
    if names is None:
        names = [f"({number})" for number in range(1, len(fits) + 1)]
    names = [str(name) for name in ([names] if np.isscalar(names) else names)]
    if len(names) != len(fits) or len(set(names)) < len(names):
        raise SpsurError(f"names needs a different name for each of {counted(len(fits), 'fit')}.")
    return dict(zip(names, fits, strict=True))


def _levels(stars: Any) -> Sequence[float]:
    if stars is None or isinstance(stars, bool):
        return _USUAL_LEVELS if stars else ()
    levels = np.atleast_1d(stars)
    numeric = levels.dtype.kind == "f" and levels.ndim == 1
    if not (numeric and len(levels) <= 3 and ((levels > 0) & (levels < 1)).all()):
        raise SpsurError(
            f"stars must be True, False, or up to three p-values such as (0.1, 0.05, 0.01), not "
            f"{stars!r}."
        )
    return sorted(set(levels.tolist()), reverse=True)


def _section(
    title: str,
    columns: Sequence[tuple[str, str]],
    found: Mapping[str, Sequence[Entry]],
    fitness: Mapping[str, Mapping[str, float]],
    style: _Style,
) -> Section:
    by_term = [
        {(e.kind, e.term): e for e in found[name] if e.response == response}
        for name, response in columns
    ]
    keys = list(dict.fromkeys(key for own in by_term for key in own))
    keys.sort(key=lambda key: KINDS.index(key[0]) if key[0] in KINDS else len(KINDS))
    rows = []
    for key in keys:
        rows.append((key[1], [style.estimate(own.get(key)) for own in by_term]))
        under = [style.under(own.get(key)) for own in by_term]
        if style.below and any(cell.text for cell in under):
            rows.append(("", under))
    values = [fitness[name].get(response) for name, response in columns]
    if any(value is not None for value in values):
        rows.append(("R²", [_foot_cell(value, style.digits) for value in values]))
    return Section(title, rows)


def _foot(models: Mapping[str, Any], owners: Sequence[str], style: _Style) -> Section:
    """What belongs to a whole model stands in the first of its columns."""
    facts = [
        model_rows.foot(models[name]) if owners.index(name) == at else {}
        for at, name in enumerate(owners)
    ]
    rows = [
        (name, [_foot_cell(own.get(name), decimals) for own in facts])
        for name in FOOT
        for decimals in [style.digits if name == "Pooled R²" else min(style.digits, 2)]
        if any(name in own for own in facts)
    ]
    return Section("", rows)


def _foot_cell(value: Any, decimals: int) -> Cell:
    if isinstance(value, float):
        return Cell(f"{value:.{decimals}f}", "", True)
    return Cell("" if value is None else str(value))


def _relabelled(
    columns: list[tuple[str, str]], sections: list[Section], labels: Any
) -> tuple[list[tuple[str, str]], list[Section]]:
    if not isinstance(labels, Mapping | None):
        raise SpsurError("labels must be a dict, such as {'UE80': 'Unemployment'}.")
    given = {unquoted(str(old)): str(new) for old, new in (labels or {}).items() if old and new}
    words = {f"W × {old}": f"W × {new}" for old, new in given.items()} | given

    def worded(text: str) -> str:
        return words.get(unquoted(text), unquoted(text))

    return [(name, worded(response)) for name, response in columns], [
        Section(worded(own.title), [(worded(label), cells) for label, cells in own.rows])
        for own in sections
    ]
