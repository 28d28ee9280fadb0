"""The R that runs with_r.R. It starts when it is first asked something."""

from __future__ import annotations

import subprocess
import time
from pathlib import Path

from spsur_py.errors import SpsurError
from spsur_py.files.r_objects import RValue, r_objects
from spsur_py.rcompat.comparing import bridge
from spsur_py.rcompat.comparing.rcode import string


def request(function: str, code: str, names: list[str], line: int, *more: list[str]) -> str:
    """A call of one of with_r.R's functions."""
    first, *others = (f"as.character(c({', '.join(map(string, words))}))" for words in (names, *more))
    return f"{function}({', '.join([string(code), first, str(line), *others])})"


class RProcess:
    def __init__(self, scratch: Path, start: Path, r: bridge.Location, r_lib: bridge.Location):
        home = bridge.find_r_home(r)
        self.scratch, self._start = scratch, start
        self._command = [
            bridge.program_in(home, "Rscript"),
            str(Path(__file__).with_name("with_r.R")),
        ]
        self._environment = bridge.environment_for(home, r_lib)
        self._process: subprocess.Popen[bytes] | None = None
        self._asked = 0
        self.waiting: list[str] = []  # requests that need no answer, to send with the next

    def ask(self, question: str) -> dict[str, RValue]:
        log = self.scratch / "output.txt"
        if self._process is None:
            with log.open("wb") as output:
                self._process = subprocess.Popen(
                    [*self._command, str(self.scratch)],
                    stdin=subprocess.PIPE,
                    stdout=output,
                    stderr=output,
                    env=self._environment,
                    cwd=self._start,
                    bufsize=0,
                )
        (self.scratch / "request.R").write_text("\n".join([*self.waiting, question, ""]), "utf-8")
        self.waiting, self._asked = [], self._asked + 1
        assert self._process.stdin is not None
        self._process.stdin.write(b"%d\n" % self._asked)
        answer = self.scratch / f"answer-{self._asked}.rds"
        while not answer.exists():
            if self._process.poll() is not None:
                last = " ".join(log.read_bytes()[-400:].decode(errors="replace").split())
                raise SpsurError(f"R ended in the middle of the script. {last}".strip())
            time.sleep(0.01)
        return r_objects(answer)[answer.stem].named()

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
