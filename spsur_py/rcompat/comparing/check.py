"""A user's own fit, repeated in R and compared field by field."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from spsur_py.errors import SpsurError
from spsur_py.files.writing import write_file
from spsur_py.rcompat.checking.fits import PairedFit, with_own_names
from spsur_py.rcompat.comparing import rcode
from spsur_py.rcompat.comparing.bridge import Location, RSession
from spsur_py.rcompat.comparing.compare import Comparison
from spsur_py.rcompat.comparing.report import (
    INDEPENDENT,
    field_blocks,
    html_page,
    outcome,
    unbacked,
)
from spsur_py.rcompat.comparing.script import check_that_r_has, translate
from spsur_py.rcompat.notes import difference
from spsur_py.report import Heading, Line, Summary, note_lines
from spsur_py.resources import progress
from spsur_py.results.base import Result

if TYPE_CHECKING:
    from spsur_py.results.fits.sur import SpsurFit


class RCheck(Result):
    """What `fit.check_against_r()` found.

    Attributes
    ----------
    passed : bool
        Whether every field agrees, or differs only by a known defect or R's early stop; on a small
        model, ours must then equal a dense calculation. False if R stopped with an error.
    digits : float or None
        The fewest digits of any field that agrees.
    defects : list of str
        The defects that showed.
    versions : dict
        Of R and its packages.
    """

    def __init__(self, comparison: Comparison, versions: Mapping[str, str]) -> None:
        self._comparison, self.versions = comparison, dict(versions)
        self.passed = comparison.passed and not comparison.r_error
        self.digits = comparison.digits
        self.defects = comparison.defects

    def keys(self) -> list[str]:
        """The fields' names."""
        return ["passed", "digits", "defects", "versions"]

    def __bool__(self) -> bool:
        return self.passed

    def tidy(self) -> pd.DataFrame:
        """One row a field: its verdict and digits, and each side's element that differs most."""
        return pd.DataFrame(map(asdict, self._comparison.checks))

    def _lines(self) -> list[str]:
        lines = [f"spsur {self.versions['spsur']} under R {self.versions['R']}."]
        lines += [INDEPENDENT] * any(c.independent is not None for c in self._comparison.checks)
        if self._comparison.r_error:
            return [*lines, "R gave no numbers, so none of this fit's were checked against it."]
        return [*lines, "Each row shows the element of a field on which the two differ most."]

    def summary(self) -> Summary:
        """The printout."""
        return Summary(
            [
                Heading(f"{self._comparison.name} against R: {outcome(self._comparison)}"),
                *map(Line, self._lines()),
                *field_blocks(self._comparison),
                *note_lines([difference(name) for name in self.defects]),
            ]
        )

    def to_html(self, path: str | os.PathLike[str]) -> Path:
        """Write the report as one HTML file."""
        lines = [*self._lines(), *map(difference, self.defects)]
        return write_file(path, html_page("Check against R", lines, [self._comparison]))


def check_against_r(fit: SpsurFit, r_lib: Location = None, r: Location = None) -> RCheck:
    """Fit the same model in R. `r_lib` is the library that holds spsur, and `r` the R to run."""
    check_that_r_has(fit)
    spelling = fit._call.spelling
    with RSession(r, r_lib) as session, tempfile.TemporaryDirectory() as folder:
        if not session.spelling.same_conventions(spelling):
            raise SpsurError(
                f"This fit follows spsur {spelling.version}, but R has spsur "
                f"{session.versions['spsur']}. Fit it with spsur_version="
                f"{session.spelling.version!r}, or name another library with r_lib=."
            )
        translation = translate(fit, Path(folder))
        session.run("\n".join([f"folder <- {rcode.string(folder)}", *translation.setup]))
        with progress("check_against_r") as bar:
            bar.expect(1, "waiting for R, which can take minutes")
            answer = session.call(translation.function, translation.call, lambda: bar.advance(0))
        versions = session.versions
    result = answer.result and with_own_names(answer.result, translation.originals, fit)
    name = f"{fit._call.function}(type={fit.type!r})"
    comparison = PairedFit(fit, result, translation.defects).compared(name, answer.error)
    time = None if answer.error else (answer.cpu, answer.wall)
    return RCheck(replace(comparison, r_time=time, notes=(*unbacked(comparison),)), versions)
