"""What `check_r_script` found."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from spsur_py.errors import counted, listing
from spsur_py.files.writing import write_file
from spsur_py.rcompat.checking.repeating import CheckedCall
from spsur_py.rcompat.comparing.compare import Comparison
from spsur_py.rcompat.comparing.report import INDEPENDENT, field_blocks, html_page, outcome
from spsur_py.rcompat.notes import R_DEFECTS, difference
from spsur_py.report import Block, Heading, Line, Summary, note_lines
from spsur_py.results.base import Result

_NO_CALLS = "No call was compared. The check covers spsur's functions and spatialreg's ML fits."


class ScriptCheck(Result):
    """An R script's calls, each set against spsur_py's result.

    Attributes
    ----------
    passed : bool
        Whether the script ran to its end, some call was compared, and none is a mismatch.
    row_order : list of str
        The warnings that rows may have met the wrong weights, each with the script's lines. Both
        sides then compute the same numbers, and those are probably wrong.
    errors : list of str
        The errors on which the script stopped.
    versions : dict
        Of R and of the packages that the script called.
    """

    def __init__(
        self,
        script: str,
        calls: Sequence[CheckedCall],
        errors: Sequence[str],
        versions: Mapping[str, str],
    ) -> None:
        self._script, self.errors, self.versions = script, list(errors), dict(versions)
        self._comparisons = [own.comparison for own in calls]
        self._calls = [(own.call.line, own.call.name) for own in calls]
        places: dict[str, dict[str, None]] = {}
        for own in calls:
            for warning in own.row_order:
                places.setdefault(warning, {})[own.call.place] = None
        self.row_order = [f"{'; '.join(where)}: {warning}" for warning, where in places.items()]
        self._compared = [own for own in self._comparisons if not own.skipped]
        self.passed = bool(self._compared) and not errors and all(c.passed for c in self._compared)

    def keys(self) -> list[str]:
        """The fields' names."""
        return ["passed", "row_order", "errors", "versions"]

    def __bool__(self) -> bool:
        return self.passed

    def tidy(self) -> pd.DataFrame:
        """One row a call: line, function, outcome and digits."""
        pairs = zip(self._calls, self._comparisons, strict=True)
        rows = [(*call, outcome(own), own.digits) for call, own in pairs]
        return pd.DataFrame(rows, columns=["line", "function", "outcome", "digits"])

    def summary(self) -> Summary:
        """The printout: each call's verdict, with an example of each difference."""
        blocks: list[Block] = [Heading(self._title()), *map(Line, self._opening())]
        for own in self._comparisons:
            digits = "" if own.digits is None else f" ({own.digits:.1f} digits)"
            verdict = outcome(replace(own, problems=own.problems and ("see below",)))
            details = field_blocks(own, every_field=False)
            blocks += [Heading(f"{own.name}: {verdict}{digits}"), *details]
        return Summary([*blocks, *note_lines(self._defects())])

    def as_html(self) -> str:
        """The report as one page, with every field of every call."""
        return html_page(self._title(), [*self._opening(), *self._defects()], self._comparisons)

    def to_html(self, path: str | os.PathLike[str]) -> Path:
        """Write the report as one HTML file."""
        return write_file(path, self.as_html())

    def _title(self) -> str:
        doubt = ", but see the warnings on row order" * bool(self.row_order and self.passed)
        return f"{self._script} against spsur_py: {'passed' if self.passed else 'FAILED'}{doubt}"

    def _opening(self) -> list[str]:
        versions = listing(f"{name} {version}" for name, version in self.versions.items())
        return [
            f"The script was run with {versions}.",
            _totals(self._comparisons) if self._compared else _NO_CALLS,
            *[INDEPENDENT] * any(c.is_excused for own in self._compared for c in own.checks),
            *(f"R STOPPED, {error}" for error in self.errors),
            *(f"ROW ORDER, {warning}" for warning in self.row_order),
        ]

    def _defects(self) -> list[str]:
        shown = dict.fromkeys(defect for own in self._comparisons for defect in own.defects)
        return [difference(name) for name in shown if name in R_DEFECTS]


def _totals(comparisons: Sequence[Comparison]) -> str:
    failed = sum(not own.passed for own in comparisons)
    skipped = sum(bool(own.skipped) for own in comparisons)
    agreeing = sum(outcome(own) == "agrees" for own in comparisons)
    return (
        f"{counted(len(comparisons), 'call')}. Agree in every field: {agreeing}. Differ for a "
        f"known reason: {len(comparisons) - failed - skipped - agreeing}. Mismatches: {failed}. "
        f"Not compared: {skipped}."
    )
