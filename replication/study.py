"""A published Monte Carlo study: its design, the figures that we compare, and the verdicts."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

import spsur_py as sp
from replication.outcome import Comparison, Outcome
from spsur_py.results.montecarlo import MonteCarlo


@dataclass(frozen=True)
class Target:
    """One published figure."""

    table: str
    cell: Mapping[str, Any]  # the settings that `generate` and `estimate` get
    term: str  # a key of what `estimate` returns
    published: float
    allowed: float  # the largest difference that agrees, at the paper's number of replications
    measure: Literal["rate", "rmse_quantile", "rmse", "bias", "mean_estimate"] = "rate"
    label: str = ""  # the outer key, if `estimate` returns a dict of dicts or of fits


def rejection_rate(
    table: int, cell: Mapping[str, Any], term: str, published: float, replications: int
) -> Target:
    """A size or a power.

    At 1,000 replications it may differ by 0.025 (below 0.1) or 0.06: about 2.6 standard errors
    of the difference between two runs whose rate is 0.05 or 0.5.
    """
    allowed = (0.025 if published < 0.1 else 0.06) * math.sqrt(1000 / replications)
    return Target(str(table), cell, term, published, allowed)


@dataclass(frozen=True)
class Study:
    """`generate`, `estimate` and `truth` are as for `montecarlo`; the targets make the grid."""

    name: str
    title: str
    replications: int  # the paper's
    seed: int
    generate: Callable[..., Any]
    estimate: Callable[..., Any]
    targets: Sequence[Target]
    truth: Any = None

    def run(
        self,
        replications: int | None = None,
        jobs: int | None = None,
        checkpoint: Path | None = None,
    ) -> Outcome:
        """A shorter run, or one with fewer targets, is a part of the full one."""
        cells = {tuple(target.cell.items()): target.cell for target in self.targets}
        simulated = sp.montecarlo(
            self.generate,
            self.estimate,
            self.replications if replications is None else replications,
            grid=list(cells.values()),
            truth=self.truth,
            seed=self.seed,
            n_jobs=jobs,
            checkpoint=checkpoint,
        )
        warned = simulated.warnings.drop(columns=["category", "message"]).drop_duplicates()
        return Outcome(
            study=self.name,
            title=self.title,
            replications=simulated.replications,
            seed=self.seed,
            samples=simulated.replications * len(cells),
            failed=len(simulated.failures),
            warned=len(warned),
            comparisons=self._compare(simulated),
        )

    def _compare(self, simulated: MonteCarlo) -> list[Comparison]:
        rates, performance, tidy = simulated.rejections(), simulated.performance(), simulated.tidy()
        opening = tidy[tidy["replication"] == 1]
        comparisons = []
        for target in self.targets:
            is_rate = target.measure == "rate"
            row = _row(rates if is_rate else performance, target)
            ours, error = (row.get(target.measure + end, math.nan) for end in ("", "_mcse"))
            # A difference holds the errors of both runs; the paper's is inferred from ours.
            both = 1 + simulated.replications / self.replications
            spread = error * math.sqrt(both)
            if is_rate:
                pooled = (target.published + ours * (both - 1)) / both
                spread = math.sqrt(pooled * (1 - pooled) * both / simulated.replications)
            widening = math.sqrt((1 + self.replications / simulated.replications) / 2)
            first = _row(opening, target).get("p_value" if is_rate else "estimate", math.nan)
            comparisons.append(
                Comparison(
                    table=target.table,
                    design=", ".join(f"{name}={value}" for name, value in target.cell.items()),
                    quantity=f"{target.label} {target.term}".strip(),
                    published=target.published,
                    ours=ours,
                    error=error,
                    z=(ours - target.published) / spread if spread else 0.0,
                    allowed=target.allowed * widening,
                    first=first,
                )
            )
        return comparisons


def _row(table: pd.DataFrame, target: Target) -> dict[str, Any]:
    """Empty if every replication of the cell failed."""
    wanted = {**target.cell, "term": target.term, "label": target.label}
    rows = table.to_dict("records")
    return next((r for r in rows if all(r.get(k, "") == v for k, v in wanted.items())), {})
