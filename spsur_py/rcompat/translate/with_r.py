"""R beside the translation: it runs the declined statements, and hands over what they make.

Of the translated statements, R runs the quick ones, and a fit or a loop only if a declined
statement reads its result.
"""

from __future__ import annotations

import re
import tempfile
from contextlib import closing
from pathlib import Path

from spsur_py.files.r_objects import RValue
from spsur_py.rcompat.comparing.bridge import Location
from spsur_py.rcompat.comparing.rcode import string
from spsur_py.rcompat.translate import assigning, translator, tree
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import literal
from spsur_py.rcompat.translate.documents import Piece
from spsur_py.rcompat.translate.loading import Loader
from spsur_py.rcompat.translate.r_process import RProcess, request
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

RUN_IN_R, REFUSED = "run in R", "refused by R"
_NOT_MADE = "R could not make at line"
_MOST_PRINTED = 200
_ARGUMENT = ".spsur_py_argument"


class _NeedsDraws(Exception):
    """A statement in R reads random numbers that Python would draw. It holds the line."""


def translated_with_r(
    pieces: list[Piece], folders: list[Path], target: Path, r: Location, r_lib: Location
) -> tuple[translator.Outcome, dict[Path, bytes]]:
    """The translation, and the files that it loads."""
    folder, draws_until = target.with_name(f"{target.stem}_from_r"), 0
    while True:
        with (
            tempfile.TemporaryDirectory() as scratch,
            closing(RProcess(Path(scratch), folders[0], r, r_lib)) as process,
        ):
            companion = Companion(process, draws_until)
            try:
                outcome = translator.translated(pieces, folders, companion)
            except _NeedsDraws as need:
                draws_until = max(need.args[0], draws_until + 1)
                continue
        files = {folder / name: content for name, content in companion.loader.files.items()}
        outcome.folder = folder.name if files else ""
        return outcome, files


class Companion:
    def __init__(self, process: RProcess, draws_until: int) -> None:
        self._process, self._draws_until = process, draws_until
        self.loader = Loader(process.scratch)
        self._postponed: set[str] = set()
        self._arguments: dict[Node, Value] = {}

    def follow(self, scope: Scope, node: Node, made: list[str]) -> None:
        """Keep R in step with a statement that was translated."""
        if "draws" in scope.effects and node.line <= self._draws_until:
            raise Declined("a line that runs in R needs its random numbers")
        names = [name for name in dict.fromkeys(tree.assigned(node) + made) if "\0" not in name]
        words = set(tree.mentioned(node))
        is_slow = bool(scope.effects & {"fits", "calls", "pictures"} or words & self._postponed)
        is_slow |= any(part.kind in ("for", "while", "repeat") for part in node.walk(False))
        if "draws" in scope.effects:
            way = "drawn"
        else:
            way = "now" if "world" in scope.effects or (names and not is_slow) else "later"
        self._postponed = self._postponed - {*names} if way == "now" else self._postponed | {*names}
        if names or way == "now":
            self._process.waiting.append(request(way, _source(scope, node), names, node.line))

    def _run(self, code: str, node: Node, names: list[str], wanted: list[str]) -> dict[str, RValue]:
        answer = self._process.ask(request("run", code, names, node.line, wanted))
        if answer["needs_draws"].array()[0]:
            raise _NeedsDraws(node.line)
        return answer

    def argument(self, scope: Scope, node: Node, reason: str) -> Value:
        """One argument of a model, so that the model itself still runs in Python."""
        if node.kind == "name" or tree.assigned(node) or scope.is_inline:
            raise Declined(reason)
        if node not in self._arguments:
            answer = self._run(f"{_ARGUMENT} <- ({_source(scope, node)}\n)", node, [], [_ARGUMENT])
            if "error" in answer or answer["drew"].array()[0]:
                raise Declined(reason)
            description = answer["objects"].items()[0]
            self._arguments[node] = self.loader.value(scope, description, f"line{node.line}")
            translator.mark(scope, node, RUN_IN_R, reason)
        if self._arguments[node].kind == v.ABSENT:
            raise Declined(reason)
        return self._arguments[node]

    def stand_in(self, scope: Scope, node: Node, reason: str) -> None:
        """Run a declined statement in R, and write the Python that takes its place."""
        names = tree.assigned(node)
        code = f"stop({string(reason)})" if _NOT_MADE in reason else _source(scope, node)
        answer = self._run(code, node, names, sorted(scope.mentioned))
        alive, written = (list(answer[key].array()) for key in ("names", "written"))
        scope.variables = {k: variable for k, variable in scope.variables.items() if k in alive or "\0" in k}
        self._postponed -= set(written)
        if "error" in answer:
            _refused(scope, node, reason, answer["error"].array()[0], names + written)
            return
        translator.mark(scope, node, RUN_IN_R, reason)
        if "setwd" in tree.mentioned(node):
            scope.emit(f"os.chdir({literal(answer['folder'].array()[0])})")
        for name, description in zip(
            answer["objects"].strings("names"), answer["objects"].items(), strict=True
        ):
            label = re.sub(r"[^A-Za-z0-9]", "_", f"line{node.line}_{name}")[:60]
            value = self.loader.value(scope, description, label)
            if value.kind == v.ABSENT:
                scope.bind(name, value)
            else:
                assigning.assign(scope, tree.name_node(name), value, Node("empty"))
        printed = list(answer["printed"].array())
        if len(printed) > _MOST_PRINTED:
            printed[_MOST_PRINTED:] = [f"... and {len(printed) - _MOST_PRINTED} more lines"]
        if printed:
            scope.emit(f'print({", ".join(map(literal, printed))}, sep="\\n")  # as R printed it')


def _source(scope: Scope, node: Node) -> str:
    return scope.chunk.source[node.start : node.end]


def _refused(scope: Scope, node: Node, reason: str, error: str, names: list[str]) -> None:
    """Python goes on without the statement, and without all that depends on it."""
    error = " ".join(error.split())[:300].rstrip(".")
    calls = {part.function or part.kind for part in node.walk()}
    if calls & {*translator.MAKES_NAMES, "stop", "stopifnot", "setwd"}:
        translator.stop(scope, node, f"{reason}, and R gives an error: {error}")
    else:
        translator.mark(scope, node, REFUSED, error)
        message = f"Line {node.line} of the R script is skipped, because R gives an error: {error}"
        scope.emit(f"warnings.warn({literal(message)})")
    for name in names:
        scope.bind(name, Value("", v.ABSENT, variety=f"{_NOT_MADE} {node.line}"))
