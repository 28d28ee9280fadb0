"""What a script shows: print(), cat(), messages and errors."""

from __future__ import annotations

from spsur_py.rcompat.translate import (
    casts,
    logic,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import (
    atom,
    call,
    literal,
)
from spsur_py.rcompat.translate.library.calls import Call, action
from spsur_py.rcompat.translate.library.text import interpolated, pieces_of
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.values import Value


def show(scope: Scope, value: Value) -> None:
    if value.kind == v.ABSENT:
        raise casts.refusal(value, "a value to print")
    code = value.code
    if value.variety in ("lm summary", "splm summary"):
        code = f"{atom(code)}.summary"
    elif value.variety in ("lm fit", "stsls fit", "splm fit", "splm within fit"):
        code = f"{atom(code)}.coefficients"
    elif value.variety == "LM tests":
        code = f'*{atom(code)}.values(), sep="\\n\\n"'
    elif value.kind == v.FRAME and isinstance(value.shape[0], int):
        code = f"{atom(code)}.to_string()"
    scope.effects.add("prints")
    scope.emit(code if value.variety == "figure" else f"print({code})")


@action("print", "x ...")
@action("kable", "x ...")
@action("str", "object ...")
def _print(c: Call) -> None:
    c.dots()  # digits, captions and the like change only the layout
    node = c.syntax("object" if c.name == "str" else "x")
    show(c.scope, c.scope.maybe_null(node))


@action("class", "x")
def _class(c: Call) -> None:
    show(c.scope, v.result(f"type({c['x'].code})", "printout"))


@action("cat", "... sep")
@action("writeLines", "text")
def _cat(c: Call) -> None:
    if c.name == "writeLines":
        parts, gap = [casts.text(casts.flat(c["text"]), spell_na=True)], "\n"
    else:
        if any(value.cells in ("factor", "other") for value in c.items()):
            raise c.uncovered("of a factor, whose codes R prints,")
        parts, gap = pieces_of(c, digits=7), c.fixed("sep", " ")
    codes = [f"*{atom(part.loose)}" if part.shape else part.code for part in parts]
    end = None if "\n" in gap else '""'
    if codes[-1:] == ['"\\n"'] and gap in (" ", ""):
        codes, end = codes[:-1], None
    c.scope.effects.add("prints")
    c.scope.emit(call("print", *codes, sep=None if gap == " " else literal(gap), end=end))


@action("message warning stop", "... call.")
def _message(c: Call) -> None:
    c.ignore("call.")
    parts = [
        part if not part.shape else part.called(f'"".join({part.code})', constant=None)
        for part in pieces_of(c)
    ]
    way = {"message": "print", "warning": "warnings.warn", "stop": "raise RuntimeError"}[c.name]
    c.scope.effects.add("prints")
    c.scope.emit(f"{way}({interpolated(parts, '').code})")
    c.scope.is_reachable &= c.name != "stop" or not c.scope.depth


@action("stopifnot", "...")
def _stop_if_not(c: Call) -> None:
    for label, node in c.dots():
        test = logic.mask(c.scope.value(node))
        holds = f"np.all({test.loose})" if test.shape else test.code
        c.scope.effects.add("prints")
        c.scope.emit(f"assert {holds}, {literal(label or c.scope.text(node))}")
