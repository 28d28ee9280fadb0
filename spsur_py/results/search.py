"""The result of a specification search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from spsur_py import report
from spsur_py.report import Block, Heading, Line, Summary
from spsur_py.results.base import Result
from spsur_py.results.fits.sur import SpsurFit
from spsur_py.results.hypothesis import HypothesisTest, HypothesisTests, table_of

_CAUTION = (
    "The model was chosen on these data, so its own p-values and intervals are too optimistic."
)


@dataclass(frozen=True)
class Step:
    """One question of the search: its tests, and what they say in plain words."""

    name: str
    tests: tuple[HypothesisTest, ...]
    conclusion: str


class SpecificationSearch(Result):
    """The model that `specification_search` chose, and the evidence for it."""

    def __init__(self, fit: SpsurFit, steps: Sequence[Step], alpha: float) -> None:
        self._fit, self._steps, self._alpha = fit, tuple(steps), alpha

    def keys(self) -> list[str]:
        """The fields' names."""
        return ["fit", "type", "common", "diagonal", "steps", "alpha"]

    @property
    def fit(self) -> SpsurFit:
        """The chosen model, fitted."""
        return self._fit

    @property
    def type(self) -> str:
        """The chosen type, such as 'slm'."""
        return self._fit.type

    @property
    def common(self) -> str | None:
        """The spatial parameters that all equations share: 'lag', 'error', 'both' or None."""
        common: str | None = self._fit.call.get("common")
        return common

    @property
    def diagonal(self) -> bool:
        """Whether Σ is diagonal."""
        return self._fit._options.structure.diagonal

    @property
    def steps(self) -> tuple[Step, ...]:
        """In order, each with a `name`, its `tests` and a `conclusion`."""
        return self._steps

    @property
    def alpha(self) -> float:
        """The significance level of each test."""
        return self._alpha

    def tidy(self) -> pd.DataFrame:
        """One row a test: step, test, statistic, df, p_value, null, rejected, conclusion."""
        table = HypothesisTests("", [test for step in self._steps for test in step.tests]).tidy()
        steps = [step for step in self._steps for _ in step.tests]
        table.insert(0, "step", [step.name for step in steps])
        return table.assign(
            rejected=table["p_value"] < self._alpha, conclusion=[s.conclusion for s in steps]
        )

    def summary(self) -> Summary:
        """Each step's tests and conclusion, then the choice."""
        blocks: list[Block] = [Heading(f"Specification search, testing at {100 * self._alpha:g}%")]
        for number, step in enumerate(self._steps, 1):
            blocks += [Heading(f"{number}. {step.name}"), table_of(step.tests)]
            blocks.append(Line(step.conclusion))
        blocks += [Heading(f"Chosen: SUR-{self.type.upper()}"), Line(self._fit.call._text())]
        notes = [note for step in self._steps for test in step.tests for note in test.notes]
        return Summary([*blocks, *report.note_lines([*dict.fromkeys(notes), _CAUTION])])
