"""A user's own fit, repeated in R and compared field by field."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py.errors import SpsurError
from spsur_py.rcheck import rcode
from spsur_py.rcheck.bridge import Location, RSession
from spsur_py.rcheck.compare import Comparison, judge
from spsur_py.rcheck.defects import STOPPING
from spsur_py.rcheck.figures import Fields, fit_fields
from spsur_py.rcheck.report import field_blocks, html_page, outcome
from spsur_py.rcheck.script import check_that_r_has, translate
from spsur_py.rcheck.tolerances import DEFAULT, SHARE_OF_SPREAD, tolerance_of
from spsur_py.resources import progress
from spsur_py.results.base import Result
from spsur_py.results.notes import difference
from spsur_py.results.report import Heading, Line, Summary, note_lines

if TYPE_CHECKING:
    from spsur_py.results.fit import SpsurFit

_NO_MAXIMUM = "this likelihood has no maximum, so rounding decides where each side stops"


class RCheck(Result):
    """What `fit.check_against_r()` found.

    Attributes
    ----------
    passed : bool
        Whether every field agrees, or differs only where a known defect of R reaches. False if R
        stopped with an error, since then nothing was checked.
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
        """One row a field: its verdict and digits, and the element that differs most."""
        return pd.DataFrame(map(asdict, self._comparison.checks)).drop(columns="independent")

    def _lines(self) -> list[str]:
        lines = [f"spsur {self.versions['spsur']} under R {self.versions['R']}."]
        if self._comparison.r_error:
            return [*lines, "R gave no numbers, so none of this fit's were checked."]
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
        Path(path).write_text(html_page("Check against R", lines, [self._comparison]), "utf-8")
        return Path(path)


def check_against_r(fit: SpsurFit, r_lib: Location = None, r: Location = None) -> RCheck:
    """Fit the same model in R. `r_lib` is the library that holds spsur, and `r` the R to run."""
    check_that_r_has(fit)
    spelling = fit._call.spelling
    with RSession(r, r_lib) as session, tempfile.TemporaryDirectory() as folder:
        if session.spelling is not spelling:
            raise SpsurError(
                f"This fit follows spsur {spelling.version}, but R has spsur "
                f"{session.versions['spsur']}. Fit it with {session.spelling.formula_argument}= "
                f"and {session.spelling.weights_argument}=, or name another library with r_lib=."
            )
        translation = translate(fit, Path(folder))
        session.run("\n".join([f"folder <- {rcode.string(folder)}", *translation.setup]))
        with progress("check_against_r") as bar:
            bar.expect(1, "waiting for R, which can take minutes")
            answer = session.call(translation.function, translation.call, lambda: bar.advance(0))
        versions = session.versions
    defects, name = list(translation.defects), f"{fit._call.function}(type={fit.type!r})"
    if answer.error is not None:
        if "singular" in answer.error and fit._estimates.settings is not None:
            defects.append("crash")
        known = any(defect in STOPPING for defect in defects)
        checks = judge(fit_fields(fit, fit.keys()), None, defects) if known else ()
        problems = () if known else ("R stopped for a reason that is not a known defect",)
        return RCheck(Comparison(name, checks, problems, answer.error), versions)
    theirs = fit_fields(_with_own_names(answer.result, translation.originals, fit))
    ours = _with_spreads(fit_fields(fit, theirs), fit)
    if fit._estimates.covariance is None:
        theirs = {key: value for key, value in theirs.items() if key in ours}
    if _on_a_lower_peak(fit, theirs):
        defects.append("local-peak")
    checks = judge(ours, theirs, defects)
    comparison = Comparison(name, checks, r_time=(answer.cpu, answer.wall))
    if fit._estimates.unbounded and not comparison.passed:
        comparison = replace(comparison, problems=(_NO_MAXIMUM,))
    return RCheck(comparison, versions)


def _with_own_names(
    result: dict[str, Any], originals: Mapping[str, str], fit: SpsurFit
) -> dict[str, Any]:
    """R's result, with the user's names in place of their aliases."""
    alias = re.compile("|".join(map(re.escape, originals)) or "(?!)")
    renamed = dict(result)
    for name, value in result.items():
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.inferred_type == "string":
            labels = [alias.sub(lambda found: originals[found[0]], own) for own in value.index]
            # spsur 1.0.0.4 leaves the lag of an equation's only regressor without a name.
            unused = (label for label in fit.coefficients.index if label not in set(labels))
            renamed[name] = value.set_axis([label or next(unused, "") for label in labels])
    return renamed


def _with_spreads(fields: Fields, fit: SpsurFit) -> Fields:
    """Give a natural unit to the fields that are in the data's units."""
    deviations = np.sqrt(np.diag(fit._estimates.sigma))
    by_row = fit._system.stacked(np.tile(deviations, (fit._system.rows, 1)))
    spreads = dict.fromkeys(["residuals", "fitted.values"], by_row)
    if fit.rest_se is not None:
        # A coefficient that a restriction fixes has no error, and keeps the usual limit.
        errors = fit.rest_se.where(fit.rest_se > 0, DEFAULT.absolute / SHARE_OF_SPREAD).to_numpy()
        spreads |= dict.fromkeys(["coefficients", "betas", "rest.se", "se_betas"], errors)
    return {name: replace(own, spread=spreads.get(name)) for name, own in fields.items()}


def _on_a_lower_peak(fit: SpsurFit, theirs: Fields) -> bool:
    structure, found = fit._estimates.structure, theirs.get("LL", theirs.get("llsur"))
    if found is None or fit.LL is None or not (structure.lag and structure.error):
        return False
    return bool(found.values[0] < fit.LL - tolerance_of("LL").absolute)
