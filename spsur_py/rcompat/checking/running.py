"""Run a script in R, and read the calls that `record.R` saved."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spsur_py.errors import SpsurError
from spsur_py.files.r_objects import RValue, r_objects
from spsur_py.rcompat.comparing import bridge
from spsur_py.rcompat.comparing.rcode import literal
from spsur_py.rcompat.translate.syntax import pieces
from spsur_py.resources import progress

_HERE = Path(__file__).parent
_HELPERS = [Path(bridge.__file__).with_name("fields.R"), _HERE / "arguments.R"]


@dataclass(frozen=True)
class RecordedCall:
    """One call that the script made."""

    name: str
    package: str
    version: str
    line: int  # in the script
    place: str  # the same in words, with any function or sourced file on the way
    arguments: Mapping[str, Any]
    answer: bridge.Answer
    key: bytes | None  # what tells this result from others, if it is a fit


@dataclass(frozen=True)
class Run:
    """What happened in R."""

    r_version: str
    calls: Sequence[RecordedCall]
    stops: Sequence[str]  # the errors that ended a statement, each with its line
    maps: Sequence[tuple[str, Mapping[str, Any]]]  # each poly2nb's line, table and neighbours


def run_script(
    script: Path,
    folder: Path,
    watched: Mapping[str, Sequence[str]],
    r: bridge.Location = None,
    r_lib: bridge.Location = None,
    keep_going: bool = False,
    echo: bool = False,
) -> Run:
    """Run the script as Rscript would, saving the `watched` functions' calls in `folder`."""
    (folder / "code.R").write_bytes(_code_of(script).encode())
    home = bridge.find_r_home(r)
    settings = {
        "script": script.name,
        "path": str(script.resolve()),
        "keep_going": keep_going,
        "watched": watched,
        "helpers": [str(path) for path in _HELPERS],
    }
    lines = (f"{name} <- {literal(value)}\n" for name, value in settings.items())
    (folder / "settings.R").write_text("".join(lines), encoding="ascii")
    environment = bridge.environment_for(home, r_lib)
    # R Markdown runs in the document's folder.
    start = script.resolve().parent if _is_markdown(script) else None
    command = [bridge.program_in(home, "Rscript"), str(_HERE / "record.R"), str(folder)]
    status = _wait_for(command, environment, start, None if echo else folder / "output.txt")

    def saved(kind: str) -> list[Any]:
        return [_plain(read_saved(path)) for path in sorted(folder.glob(f"{kind}-*.rds"))]

    if not (started := saved("start")):
        raise SpsurError(f"R ended before it reached the script. {_last_words(folder)}")
    stops = [
        f"{_place(own['places'], script)[1] or 'Reading the script'}: {_text(own['error'])}"
        for own in saved("stop")
    ]
    if status:
        stops.append(f"R ended with status {status}. {_last_words(folder)}")
    maps = [(_place(own.pop("places"), script)[1], own) for own in saved("map")]
    return Run(started[0]["R"][0], [_call(own, script) for own in saved("call")], stops, maps)


def read_saved(path: Path) -> RValue:
    """The one object in a file that R saved."""
    return r_objects(path)[path.stem]


def _is_markdown(script: Path) -> bool:
    return script.suffix.lower() in (".rmd", ".qmd")


def _code_of(script: Path) -> str:
    """The script's code. In R Markdown, all else becomes empty lines, so numbers still hold."""
    raw = script.read_bytes()
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if not _is_markdown(script):
        return text
    lines: list[str] = []
    for piece in pieces(text.replace("\r\n", "\n"), is_markdown=True):
        if piece.is_code and "not R" not in piece.obstacle:
            lines += [""] * (piece.line - 1 - len(lines)) + piece.text.split("\n")
    return "\n".join(lines)


def _wait_for(
    command: list[str], environment: dict[str, str], start: Path | None, log: Path | None
) -> int:
    """R's exit status. What it prints goes to `log`, or else to standard error."""
    with open(log or os.devnull, "wb") as file, progress("check_r_script") as bar:
        output = file if log else sys.__stderr__
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            cwd=start,
        )
        bar.expect(1, "R is running the script")
        try:
            while True:
                try:
                    return process.wait(timeout=1)
                except subprocess.TimeoutExpired:
                    bar.advance(0)
        finally:
            process.kill()
            process.wait()


def _last_words(folder: Path) -> str:
    log = folder / "output.txt"
    text = log.read_bytes()[-400:].decode(errors="replace").split() if log.exists() else []
    return f"Its last words were: {' '.join(text)}" if text else ""


def _plain(value: RValue) -> Any:
    return bridge.decoded(_as_sent(value))


def _as_sent(value: RValue) -> dict[str, Any] | None:
    """In the form in which the bridge's worker sends values."""
    if value.kind == "NULL":
        return None
    names = value.strings("names") if "names" in value.attributes else None
    if value.kind == "VEC":
        return {"kind": "list", "names": names, "values": list(map(_as_sent, value.items()))}
    if value.kind == "REAL":
        return {"kind": "number", "names": names, "values": value.array()}
    return {"kind": "other", "names": names, "values": value.array().tolist()}


def _text(message: Sequence[str]) -> str:
    return " ".join(" ".join(message).split())


def _place(places: Sequence[Mapping[str, Any]], script: Path) -> tuple[int, str]:
    """The script's innermost line on the way to the call, and the way in words."""
    steps = [(own["file"][0], int(own["line"][0])) for own in places]
    words = [f"line {at}" + f" of {file}" * (file != script.name) for file, at in steps]
    line = next((at for file, at in reversed(steps) if file == script.name), 0)
    return line, ", from ".join(dict.fromkeys(words[-1:] + words[:1]))


def _call(record: Mapping[str, Any], script: Path) -> RecordedCall:
    error = _text(record["error"]) if "error" in record else None
    return RecordedCall(
        record["name"][0],
        record["package"][0],
        record["version"][0],
        *_place(record["places"], script),
        record["arguments"] or {},
        bridge.Answer(record.get("result"), error, *record["time"].round(3).tolist()),
        record["key"].tobytes() if "key" in record else None,
    )
