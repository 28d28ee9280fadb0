"""The result of a Monte Carlo run, and its printout."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.errors import SpsurError, counted, listing, whole_number
from spsur_py.inference.distributions import critical_value
from spsur_py.report import Block, Heading, Line, Summary, Table
from spsur_py.results.base import Result
from spsur_py.simulation import performance
from spsur_py.simulation.experiment import FIGURES, Cell, Record, describe
from spsur_py.simulation.performance import Truth, read_truth, true_value, warn_of_unknown_terms
from spsur_py.workers import replication_generator

# --------------------------------------------------------------------------------------------------
# The result of a Monte Carlo experiment.

_MEASURES = [
    "mean_estimate",
    "bias",
    "empirical_sd",
    "mean_std_error",
    "rmse",
    "rmse_quantile",
    "coverage",
]
_PERFORMANCE = ["used", "true_value", *(m + end for m in _MEASURES for end in ("", "_mcse"))]
_REJECTIONS = ["used", "rate_of", "rate", "rate_mcse"]
_FAILURES = ["replication", "stage", "exception", "message"]
_WARNINGS = ["replication", "category", "message"]
COLUMNS = frozenset(
    ["label", "term", *FIGURES, *_PERFORMANCE, *_REJECTIONS, *_FAILURES, *_WARNINGS]
)
_LEVEL_OF_FITS = 0.95


class MonteCarlo(Result):
    """What `montecarlo` returns. Every table starts with the grid's columns.

    A column that ends in `_mcse` is the Monte Carlo standard error of the one before it.

    Attributes
    ----------
    seed : int
        The seed, also when none was given.
    replications : int
        How many were run in each cell.

    Examples
    --------
    >>> import spsur_py as sp
    >>> run = sp.montecarlo(lambda rng: rng.normal(size=25), lambda x: x.mean(), 400, seed=1)
    >>> run.performance(truth=0)[["term", "used", "rmse"]].round(1)
        term  used  rmse
    0  value   400   0.2
    """

    def __init__(
        self,
        cells: Sequence[Mapping[str, Any]],
        truths: Sequence[Truth],
        records: Sequence[Record],
        seed: int,
        replications: int,
    ) -> None:
        self.seed, self.replications = seed, replications
        self._cells, self._truths = list(cells), list(truths)
        self._failures = [(*r.task, *r.failure) for r in records if r.failure]
        self._warnings = [(*r.task, *warning) for r in records for warning in r.warnings]
        names: dict[tuple[str, str], int] = {}
        places = [
            (*record.task, names.setdefault((row[0], row[1]), len(names)))
            for record in records
            for row in record.readings
        ]
        self._names = list(names)
        self._cell_of, self._replication_of, self._name_of = np.array(places).T
        self._figures = np.array([row[2:] for record in records for row in record.readings])
        warn_of_unknown_terms(truths, names)

    def keys(self) -> list[str]:
        """The fields' names."""
        return ["results", "cells", "failures", "warnings", "seed", "replications"]

    @property
    def cells(self) -> pd.DataFrame:
        """The grid, one row a cell."""
        return pd.DataFrame(self._cells)

    @property
    def results(self) -> pd.DataFrame:
        """The same as `tidy()`."""
        return self.tidy()

    @property
    def failures(self) -> pd.DataFrame:
        """One row a failed replication: replication, stage, exception, message."""
        return self._table(self._failures, _FAILURES)

    @property
    def warnings(self) -> pd.DataFrame:
        """One row for each distinct warning of a replication: replication, category, message."""
        return self._table(self._warnings, _WARNINGS)

    def tidy(self) -> pd.DataFrame:
        """One row for each cell, replication and term.

        After the grid's columns come replication, label (the key, if `estimate` returned a dict
        of fits), term, estimate, std_error, statistic, p_value, conf_low and conf_high.
        """
        names = np.array(self._names, dtype=object)[self._name_of]
        keys = {"replication": self._replication_of, "label": names[:, 0], "term": names[:, 1]}
        figures = dict(zip(FIGURES, self._figures.T, strict=True))
        return self._beside_cells(self._cell_of, pd.DataFrame(keys | figures, copy=True))

    def performance(self, truth: Any = None, level: float = 0.95) -> pd.DataFrame:
        """How well each term is estimated, one row for each cell and term.

        Parameters
        ----------
        truth : optional
            As for `montecarlo`, whose true values it replaces.
        level : float
            Of the intervals. At 0.95 they are the fit's own; at any other level, or if the
            results hold none, they are normal intervals from the standard errors.

        Returns
        -------
        DataFrame
            used (the replications with a finite estimate), true_value, mean_estimate, bias,
            empirical_sd, mean_std_error, rmse, rmse_quantile and coverage. `rmse_quantile` is
            √((median − truth)² + (IQR/1.35)²).
        """
        width = critical_value(level)
        rows = []
        for place, true, figures in self._groups(truth):
            if np.isnan(figures[:, 0]).all() and not np.isnan(figures[:, 2:4]).all():
                continue  # a test
            estimate, error, _, _, low, high = figures[np.isfinite(figures[:, 0])].T
            has_interval = ~np.isnan(low) & ~np.isnan(high) & (level == _LEVEL_OF_FITS)
            low = np.where(has_interval, low, estimate - width * error)
            high = np.where(has_interval, high, estimate + width * error)
            deviations = estimate[:0] if np.isnan(true) else estimate - true
            covered = ((low <= true) & (true <= high))[~np.isnan(low) & ~np.isnan(true)]
            measures = (
                performance.mean(estimate),
                performance.mean(deviations),
                performance.standard_deviation(estimate),
                performance.mean(error[np.isfinite(error)]),
                performance.root_mean_square(deviations),
                performance.quantile_rmse(deviations),
                performance.rate(covered),
            )
            rows.append((*place, len(estimate), true, *(x for pair in measures for x in pair)))
        return self._table(rows, ["label", "term", *_PERFORMANCE])

    def rejections(self, alpha: float = 0.05, truth: Any = None) -> pd.DataFrame:
        """Size and power: how often each p-value is below `alpha`, for each cell and term.

        Parameters
        ----------
        alpha : float
        truth : optional
            As for `montecarlo`, whose true values it replaces.

        Returns
        -------
        DataFrame
            used (the replications with a p-value), rate_of, rate. `rate_of` is "size" where the
            term's true value is zero, "power" where it is not, and "rejection" if none is given.
        """
        if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
            raise SpsurError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
        rows = []
        for place, true, figures in self._groups(truth):
            p_values = figures[~np.isnan(figures[:, 3]), 3]
            if len(p_values):
                kind = "rejection" if np.isnan(true) else "power" if true else "size"
                rows.append((*place, len(p_values), kind, *performance.rate(p_values < alpha)))
        return self._table(rows, ["label", "term", *_REJECTIONS])

    def generator(self, replication: int, /, **cell: Any) -> np.random.Generator:
        """The random numbers that one replication started with, to make its data again.

        Name the cell as the tables show it: `run.generator(17, N=49, rho=0.5)`.
        """
        wanted = Cell(
            {}, {k: v.item() if isinstance(v, np.generic) else v for k, v in cell.items()}
        )
        if wanted.key not in {Cell({}, labels).key for labels in self._cells}:
            known = listing((f"({describe(labels)})" for labels in self._cells), 4)
            raise SpsurError(f"There is no cell ({describe(cell)}). The cells are {known}.")
        return replication_generator(
            self.seed, wanted.key, whole_number("replication", replication)
        )

    def summary(self) -> Summary:
        """The main figures, the failures and the warnings."""

        return summarise(self)

    def plot(
        self,
        kind: str | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        x: str | None = None,
        alpha: float = 0.05,
        truth: Any = None,
    ) -> Any:
        """Draw the results, and return the matplotlib Figure.

        Parameters
        ----------
        kind : str, optional
            "estimates" (their distributions), "p_values" (their distribution functions), or one
            of "bias", "rmse", "rmse_quantile", "coverage" and "power" across the grid, with bars
            of 1.96 simulation errors. By default "estimates", or "power" if there are only tests.
        terms : str or list of str, optional
            By default all.
        x : str, optional
            The grid's name on the horizontal axis; by default the one with most values.
        alpha, truth
            As for `rejections`.
        """
        from spsur_py.results.montecarlo_plots import draw

        return draw(self, kind, terms, x, alpha, truth)

    def _groups(self, truth: Any) -> Iterator[tuple[tuple[int, str, str], float, Array]]:
        """Each cell, label and term, with its true value and its rows of FIGURES."""
        truths = self._truths
        if truth is not None:
            truths = read_truth(truth, self._cells)
            warn_of_unknown_terms(truths, self._names)
        codes = self._cell_of * len(self._names) + self._name_of
        order = np.argsort(codes, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            cell, name = int(self._cell_of[rows[0]]), self._names[self._name_of[rows[0]]]
            true = true_value(truths[cell], self._cells[cell], *name)
            yield (cell, name[0], name[1]), true, self._figures[rows]

    def _table(self, rows: Sequence[Sequence[Any]], columns: list[str]) -> pd.DataFrame:
        """Each row starts with its cell's position."""
        table = pd.DataFrame([row[1:] for row in rows], columns=columns)
        return self._beside_cells([row[0] for row in rows], table)

    def _beside_cells(self, positions: Any, table: pd.DataFrame) -> pd.DataFrame:
        if not any(label for label, _ in self._names):
            table = table.drop(columns="label", errors="ignore")
        return pd.concat([self.cells.take(positions).reset_index(drop=True), table], axis=1)


# --------------------------------------------------------------------------------------------------
# The printout of a Monte Carlo experiment.

_MOST_ROWS = 60
_MOST_MESSAGES = 5
_NUMBER = re.compile(r"-?\d[\d.,]*(e[-+]?\d+)?")


def _share(value: float, error: float) -> str:
    return "" if math.isnan(value) else f"{value:.3f} ({error:.3f})"


def _with_error(value: float, error: float) -> str:
    """'0.512 (0.011)': as many decimals as give the error two digits."""
    if math.isnan(value):
        return ""
    if not 0 < error < math.inf:
        return f"{value:#.4g}" + (" (0)" if error == 0 else "")
    decimals = max(0, 1 - math.floor(math.log10(error)))
    if decimals > 7 or abs(value) >= 1e9:
        return f"{value:.4g} ({error:.2g})"
    return f"{value:.{decimals}f} ({error:.{decimals}f})"


def summarise(run: MonteCarlo) -> Summary:
    cells = len(run._cells)
    where = f" in each of {cells:,} cells" if cells > 1 else ""
    blocks: list[Block] = [
        Heading(f"Monte Carlo: {counted(run.replications, 'replication')}{where}, seed {run.seed}"),
        Line("Simulation errors are in brackets."),
    ]
    performance, rejections = run.performance(), run.rejections()
    if len(performance):
        known = performance["true_value"].notna()
        measures = {"Mean": "mean_estimate", "SD": "empirical_sd"}
        blocks += _table(run, "Estimates", performance[~known], measures, "performance")
        measures = {"True": "true_value", "Bias": "bias", "RMSE": "rmse", "Coverage": "coverage"}
        title = "Estimates against the truth (coverage of 95% intervals)"
        blocks += _table(run, title, performance[known], measures, "performance")
    # A fit brings a t-test for every coefficient; show those whose truth was given.
    rejections = rejections[
        (rejections["rate_of"] != "rejection") | ~rejections["term"].isin(performance["term"])
    ]
    measures = {"Rate": "rate"} | ({"": "rate_of"} if any(run._truths) else {})
    blocks += _table(run, "Rejections at the 5% level", rejections, measures, "rejections")
    blocks += _troubles(run, run.failures, "exception", "failed and left out", "failures")
    blocks += _troubles(run, run.warnings, "category", "with warnings, kept", "warnings")
    return Summary(blocks)


def _table(
    run: MonteCarlo, title: str, frame: pd.DataFrame, measures: dict[str, str], method: str
) -> list[Block]:
    if frame.empty:
        return []
    shown = frame.head(_MOST_ROWS)
    naming = [name for name in ("label", "term", *run._cells[0]) if name in frame]
    columns = [(name, [str(value) for value in shown[name]]) for name in naming]
    if (frame["used"] < run.replications).any():
        columns.append(("Used", [f"{count:,}" for count in shown["used"]]))
    for heading, name in measures.items():
        if f"{name}_mcse" in frame:
            layout = _share if name in ("rate", "coverage") else _with_error
            texts = list(map(layout, shown[name], shown[f"{name}_mcse"]))
        else:
            texts = [value if isinstance(value, str) else f"{value:.4g}" for value in shown[name]]
        if any(texts):
            columns.append((heading, texts))
    header = ["" if name in ("label", "term") else f" {name}".rstrip() for name, _ in columns]
    rows = list(zip(*(texts for _, texts in columns), strict=True))
    blocks: list[Block] = [Heading(title), Table(header, rows)]
    if len(frame) > len(shown):
        blocks.append(
            Line(f"... and {counted(len(frame) - len(shown), 'more row')} in {method}().")
        )
    return blocks


def _troubles(
    run: MonteCarlo, frame: pd.DataFrame, kind: str, what: str, field: str
) -> list[Block]:
    if frame.empty:
        return []
    affected = len({row[:2] for row in getattr(run, f"_{field}")})
    total = run.replications * len(run._cells)
    texts = frame[kind] + ": " + frame["message"]
    # Messages that differ only in their numbers count as one.
    alike = texts.groupby([_NUMBER.sub("#", text) for text in texts], sort=False)
    ranked = alike.agg(["size", "first"]).sort_values("size", ascending=False, kind="stable")
    blocks: list[Block] = [
        Heading(f"Replications {what}: {affected:,} of {total:,} (see .{field})")
    ]
    for count, text in ranked.head(_MOST_MESSAGES).itertuples(index=False):
        blocks.append(Line(f"- {count:,} like {text[:300]}"))
    if len(ranked) > _MOST_MESSAGES:
        blocks.append(Line(f"- and {counted(len(ranked) - _MOST_MESSAGES, 'other kind')}"))
    return blocks
