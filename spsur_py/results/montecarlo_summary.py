"""The printout of a Monte Carlo experiment."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

import pandas as pd

from spsur_py.errors import counted
from spsur_py.report import Block, Heading, Line, Summary, Table

if TYPE_CHECKING:
    from spsur_py.results.montecarlo import MonteCarlo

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
