"""A user's fit, repeated in R or written as an R script."""

from __future__ import annotations

import os
import tempfile
from dataclasses import replace
from pathlib import Path

from spsur_py.errors import SpsurError
from spsur_py.migrate.check import rcode
from spsur_py.migrate.check.bridge import Location, RSession
from spsur_py.migrate.check.compare import unbacked
from spsur_py.migrate.check.pairs import PairedFit, with_users_names
from spsur_py.migrate.check.report import RCheck
from spsur_py.resources import progress
from spsur_py.results.fits.sur import SpsurFit


def check_against_r(fit: SpsurFit, r_lib: Location = None, r: Location = None) -> RCheck:
    """Fit the same model in R. `r_lib` is the library that holds spsur, and `r` the R to run."""
    rcode.check_that_r_has(fit)
    spelling = fit._call.spelling
    with RSession(r, r_lib) as session, tempfile.TemporaryDirectory() as folder:
        if not session.spelling.same_conventions(spelling):
            raise SpsurError(
                f"This fit follows spsur {spelling.version}, but R has spsur "
                f"{session.versions['spsur']}. Fit it with spsur_version="
                f"{session.spelling.version!r}, or name another library with r_lib=."
            )
        in_r = rcode.write_fit(fit, Path(folder))
        session.run("\n".join([f"folder <- {rcode.string(folder)}", *in_r.setup]))
        with progress("check_against_r") as bar:
            bar.expect(1, "waiting for R, which can take minutes")
            answer = session.call(in_r.function, in_r.call, lambda: bar.advance(0))
        versions = session.versions
    result = answer.result and with_users_names(answer.result, in_r.originals, fit)
    name = f"{fit._call.function}(type={fit.type!r})"
    comparison = PairedFit(fit, result, in_r.defects).compared(name, answer.error)
    time = None if answer.error else (answer.cpu, answer.wall)
    return RCheck(replace(comparison, r_time=time, notes=(*unbacked(comparison),)), versions)


def to_r_script(fit: SpsurFit, folder: str | os.PathLike[str]) -> Path:
    """Write the script with its data and weights into the folder, and return its path."""
    return rcode.to_r_script(fit, folder)
