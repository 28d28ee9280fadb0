"""R, through rpy2, in a child process.

A process that has loaded one version of spsur keeps it, and rpy2 must find R's libraries before
Python starts. So each `RSession` is a process of its own, with an environment made for its R.
"""

from __future__ import annotations

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spsur_py.errors import SpsurError
from spsur_py.migrate.check.rcode import literal, string
from spsur_py.rcompat.spelling import Spelling, nearest_release

Location = str | os.PathLike[str] | None

Waiting = Callable[[], object] | None

_HERE = Path(__file__).parent
_PACKAGES = ["spsur", "spatialreg", "spdep", "sphet", "Matrix", "minqa", "Formula"]
_WITHOUT_R = "With R on another machine, fit.to_r_script(folder) writes a script to run there."


class MissingSoftwareError(SpsurError, ImportError):
    """R, rpy2 or an R package is not installed."""


class RError(SpsurError):
    """R stopped with an error."""


class _EndedError(SpsurError):
    """The child process is gone."""


@dataclass(frozen=True)
class Answer:
    """What a call gave in R: its result, or else its error."""

    result: Any
    error: str | None
    cpu: float
    wall: float


def find_r_home(r: Location = None) -> Path:
    """R's home folder: that of `r` (the program or its home), else of R_HOME, else of PATH's R."""
    given = os.fspath(r or os.environ.get("R_HOME") or "R")
    program = _executable(os.path.join(given, "bin", "R") if os.path.isdir(given) else given)
    if program is None:
        where = "on the PATH" if given == "R" else f"at {given}"
        raise MissingSoftwareError(
            f"R is missing: there is none {where}. Install it from the R project's site, or with "
            "'apt install r-base' or 'conda install -c conda-forge r-base'; or name the one that "
            f"you have, with r= (--r on the command line) or R_HOME. {_WITHOUT_R}"
        )
    others = {name: value for name, value in os.environ.items() if name != "R_HOME"}
    done = subprocess.run([program, "RHOME"], capture_output=True, text=True, env=others)
    home = done.stdout.strip().rpartition("\n")[2]
    if done.returncode or not os.path.isdir(home):
        raise MissingSoftwareError(f"R is missing: '{program} RHOME' did not name R's folder.")
    return Path(home)


def program_in(home: Path, name: str) -> str:
    """One of R's programs, such as Rscript."""
    program = _executable(str(home / "bin" / name))
    if program is None:
        raise MissingSoftwareError(f"R is incomplete: there is no {name} in {home / 'bin'}.")
    return program


def _executable(path: str) -> str | None:
    """Before Python 3.12, `which` adds Windows' endings only to a name without a folder."""
    return shutil.which(path) or shutil.which(f"{path}.exe")


def environment_for(home: Path, r_lib: Location) -> dict[str, str]:
    """The environment in which that R finds its libraries, and packages in `r_lib` first."""
    environment = dict(os.environ)

    def prepend(name: str, *folders: Path) -> None:
        environment[name] = os.pathsep.join(
            filter(None, [*map(str, folders), environment.get(name)])
        )

    environment.update(R_HOME=str(home), LANGUAGE="en")
    prefix = home.parent.parent
    roots = [home, prefix] if (prefix / "conda-meta").is_dir() else [home]
    prepend("LD_LIBRARY_PATH", *(root / "lib" for root in roots))
    prepend("PATH", *(root / "bin" for root in roots))
    if r_lib is not None:
        if not Path(r_lib).is_dir():
            raise MissingSoftwareError(f"The R library {r_lib} is missing: it is not a folder.")
        prepend("R_LIBS", Path(r_lib).resolve())
    return environment


def decoded(sent: Any) -> Any:
    """Named lists as dicts, named vectors as Series and matrices as DataFrames."""
    if sent is None:
        return None
    names, values = sent["names"], sent["values"]
    if sent["kind"] == "number":
        numbers = np.array(values, dtype=float)
        return numbers if names is None else pd.Series(numbers, index=names)
    if sent["kind"] == "other":
        return values
    items = [decoded(item) for item in values]
    if names == ["cells", "size", "rows", "columns"]:
        size = np.asarray(items[1], int)
        return pd.DataFrame(items[0].reshape(size, order="F"), items[2], items[3])
    return items if names is None else dict(zip(names, items, strict=True))


class RSession:
    """One R with one package attached. Use it in a `with` block, which ends the process."""

    def __init__(self, r: Location = None, r_lib: Location = None, package: str = "spsur") -> None:
        home = find_r_home(r)
        if importlib.util.find_spec("rpy2") is None:
            raise MissingSoftwareError(
                "rpy2, the bridge from Python to R, is missing. In the spsur_py folder, run: "
                f'pip install ".[parity]". {_WITHOUT_R}'
            )
        environment = environment_for(home, r_lib)
        # rpy2's compiled mode is tied to the R that it was built against. Its other mode loads any
        # R, except that from rpy2 3.6 on it needs R 4.5.
        for mode in ("ABI", "ANY"):
            self._start(environment | {"RPY2_CFFI_MODE": mode})
            try:
                self._attach(package, home, r_lib)
                return
            except BaseException as error:
                self.close()
                if not isinstance(error, _EndedError):
                    raise
                last_words = str(error).splitlines()[-1]
        raise MissingSoftwareError(
            f"rpy2 is installed, but cannot load the R in {home} ({last_words}). For an R before "
            '4.5, run: pip install "rpy2<3.6". R must have been built as a shared library.'
        )

    def _start(self, environment: dict[str, str]) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        # Run as a file, the worker would have its own folder's modules on its path.
        start = "import runpy, sys; del sys.path[0]; runpy.run_path(sys.argv[1], None, '__main__')"
        self._process = subprocess.Popen(
            [sys.executable, "-c", start, str(_HERE / "worker.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=environment,
            encoding="ascii",
        )
        self._reader = ThreadPoolExecutor(1)

    def _attach(self, package: str, home: Path, r_lib: Location) -> None:
        self.run(f"source({string(str(_HERE / 'fields.R'))})")
        library = "NULL" if r_lib is None else string(str(Path(r_lib).resolve()))
        if self.value(f'system.file(package = "{package}", lib.loc = {library})') == [""]:
            where = f"the R in {home}" if r_lib is None else f"the library {r_lib}"
            raise MissingSoftwareError(
                f'The R package {package} is missing from {where}. In R, run: install.packages("'
                f'{package}"). If it is in another library, name that with r_lib= (--r-lib on the '
                "command line)."
            )
        self.run(f'suppressMessages(library("{package}", lib.loc = {library}))')
        # Factors that a formula makes take their order from the locale. Ours is English.
        self.run(
            'for (name in c("C.UTF-8", "en_US.UTF-8")) '
            'suppressWarnings({Sys.setlocale("LC_CTYPE", name); Sys.setlocale("LC_COLLATE", name)})'
            '\nif (capabilities("ICU")) icuSetCollate(locale = "en_US")'
        )

    @property
    def versions(self) -> dict[str, str]:
        """The versions of R and of the packages that are loaded."""
        loaded = self.value(f"versions({literal(_PACKAGES)})")
        return {name: version[0] for name, version in loaded.items()}

    @property
    def spelling(self) -> Spelling:
        """The conventions of the spsur that was loaded."""
        return nearest_release(self.versions["spsur"])

    def value(self, code: str, waiting: Waiting = None) -> Any:
        """What the code gives. `waiting` is called once a second until then."""
        requests, answers = self._process.stdin, self._process.stdout
        assert requests is not None
        assert answers is not None
        with suppress(OSError):  # The process has ended, which the empty answer below reports.
            requests.write(json.dumps(code) + "\n")
            requests.flush()
        pending = self._reader.submit(answers.readline)
        while not wait([pending], timeout=1).done:
            if waiting is not None:
                waiting()
        if not pending.result():
            self._log.seek(0)
            last = self._log.read().decode(errors="replace").strip()[-1500:]
            raise _EndedError(f"R's process ended unexpectedly. Its last words were:\n{last}")
        answer = json.loads(pending.result())
        if "error" in answer:
            raise RError(" ".join(answer["error"].split()))
        return decoded(answer["value"])

    def run(self, code: str) -> None:
        """Run the code for its effects."""
        self.value(f"suppressWarnings({{\n{code}\n}})\nNULL")

    def call(
        self, function: str, code: str, waiting: Waiting = None, keep_as: str = "fit"
    ) -> Answer:
        """Time a call of `function`. Its result stays in R, under the name `keep_as`."""
        timing = self.value(
            f".done <- tryCatch(timed({code}), error = conditionMessage)\n"
            "if (is.character(.done)) .done else c(.done$cpu, .done$wall)",
            waiting,
        )
        if isinstance(timing[0], str):
            return Answer(None, " ".join(timing[0].split()), 0.0, 0.0)
        self.run(f"assign({string(keep_as)}, .done$value)")
        fields = self.value(f"fields_of(.done$value, {string(function)})")
        return Answer(fields, None, *(round(float(seconds), 3) for seconds in timing))

    def close(self) -> None:
        """End R, even in the middle of a fit."""
        self._process.kill()
        self._process.wait()
        self._reader.shutdown()
        for stream in (self._process.stdin, self._process.stdout, self._log):
            if stream is not None:
                with suppress(OSError):
                    stream.close()

    def __enter__(self) -> RSession:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
