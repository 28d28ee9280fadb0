"""What `translate` returns."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from spsur_py.errors import counted, listing
from spsur_py.rcompat.translate import output
from spsur_py.rcompat.translate.code import escaped
from spsur_py.rcompat.translate.library.random import OTHER_DRAWS
from spsur_py.rcompat.translate.translator import NOT_TRANSLATED, Outcome


class Remark(NamedTuple):
    line: int
    kind: str
    reason: str


class Translation:
    """An R script in Python. Printing it shows the closing report.

    Attributes
    ----------
    code : str
        The Python script.
    notebook : str
        The same as a Jupyter notebook, in JSON.
    remarks : list of (line, kind, reason)
        All that the report lists. `line` is in the R script.
    untranslated : list of (line, kind, reason)
        The remarks at which the Python stops.
    """

    def __init__(self, outcome: Outcome, title: str) -> None:
        self._outcome, self._title = outcome, title
        self.remarks = [Remark(*key, reason) for key, reason in sorted(outcome.remarks.items())]
        self.untranslated = [remark for remark in self.remarks if remark.kind == NOT_TRANSLATED]
        self.code = output.as_script(outcome.cells, title, str(self), outcome.folder)

    @property
    def notebook(self) -> str:
        return output.as_notebook(self._outcome.cells, str(self), self._outcome.folder)

    def __repr__(self) -> str:
        listed = [remark for remark in self.remarks if remark.kind != OTHER_DRAWS]
        counts = Counter({NOT_TRANSLATED: 0})
        counts.update(remark.kind for remark in listed if remark.kind != "note")
        tally = ", ".join(f"{number} {kind}" for kind, number in counts.items())
        lines = [
            f"{escaped(self._title)}: {counted(self._outcome.statements, 'statement')}; {tally}."
        ]
        places: dict[tuple[str, str], list[int]] = {}
        for remark in self.remarks:
            places.setdefault((remark.kind, remark.reason), []).append(remark.line)
        for (kind, reason), numbers in places.items():
            where = f"{'Lines' if len(numbers) > 1 else 'Line'} {listing(numbers)}"
            lines.append(f"  {where}, {kind}: {escaped(reason)}.")
        if self.untranslated:
            lines.append(f"The Python stops at line {self.untranslated[0].line} of the R script.")
        return "\n".join(lines)
