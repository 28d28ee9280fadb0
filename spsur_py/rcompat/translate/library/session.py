"""Calls that set up R's session."""

from __future__ import annotations

import os
from pathlib import Path

from spsur_py.rcompat.translate import (
    casts,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import comment
from spsur_py.rcompat.translate.library.calls import Call, action, function
from spsur_py.rcompat.translate.scope import ATTACHED
from spsur_py.rcompat.translate.values import Declined, Value

# Options that change only how R prints or warns.
_DISPLAY_OPTIONS = ("digits", "width", "warn", "max.print", "knitr.kable.NA", "repos")


@action("library require", "package ...")
def _library(c: Call) -> None:
    c.syntax("package")
    c.dots()
    c.scope.effects.add("world")


@action("install.packages gc flush.console sessionInfo", "...")
def _nothing(c: Call) -> None:
    c.dots()


@action("options", "...")
def _options(c: Call) -> None:
    for label, node in c.dots():
        is_default = label == "stringsAsFactors" and c.scope.value(node).constant is False
        if label == "scipen":  # it changes how paste() writes 100000, and no number
            c.scope.remark(c.node, "note", "options(scipen) is left out, so 1e+05 is written so")
        elif label not in _DISPLAY_OPTIONS and not is_default:
            raise c.uncovered(f"with {label or 'a list'}")
    c.scope.effects.add("world")


@action("rm remove", "... list")
def _remove(c: Call) -> None:
    if c.scope.depth:
        raise c.uncovered("inside a loop, a branch or a function")
    names = [node.text for _, node in c.dots()]
    c.scope.effects.add("world")
    if "list" in c:
        node = c.syntax("list")
        if node.function == "ls" and all(label.startswith("all") for label, _ in node.arguments):
            c.scope.variables = {
                name: variable
                for name, variable in c.scope.variables.items()
                if name == ATTACHED or (name.startswith(".") and not node.arguments)
            }
            c.scope.may_have_unseen_names = False
            return
        known = c.fixed("list", None)
        names += known if isinstance(known, tuple) else [known]
    gone = [c.scope.variables.pop(name) for name in names if name in c.scope.variables]
    codes = [variable.code for variable in gone if variable.kind not in (v.ABSENT, v.PICTURE, v.FUNCTION)]
    if codes and not c.scope.may_be_unset & set(names):
        c.scope.emit(f"del {', '.join(codes)}")


@action("setwd", "dir")
def _change_folder(c: Call) -> None:
    folder = casts.scalar(casts.text(c["dir"]))
    if folder.constant is not None:
        c.scope.folders = [
            start / Path(os.path.expanduser(folder.constant)) for start in c.scope.folders
        ]
    is_home = folder.constant is None or folder.constant.startswith("~")
    c.scope.effects.add("world")
    c.scope.emit(f"os.chdir({f'os.path.expanduser({folder.code})' if is_home else folder.code})")


@function("file.exists dir.exists", "path")
def _exists(c: Call) -> Value:
    path = casts.scalar(casts.text(c["path"]))
    code = f"os.path.{'isdir' if c.name == 'dir.exists' else 'exists'}({path.code})"
    return Value(code, v.SCALAR, "bool", low=0, high=1, gaps=False, native=True)


@action("dir.create", "path showWarnings recursive")
def _make_folder(c: Call) -> None:
    c.ignore("showWarnings", "recursive")
    c.scope.effects.add("world")
    c.scope.emit(f"os.makedirs({casts.scalar(casts.text(c['path'])).code}, exist_ok=True)")


@action("system.time", "expr")
def _timed(c: Call) -> None:
    from spsur_py.rcompat.translate import statements

    start = c.scope.named(_now(c), f"start_{c.node.line}")
    statements.body(c.scope, c.syntax("expr"), statements.DISCARD)
    c.scope.emit(f"print({_now(c).code} - {start.code})")


@action("source", "file")
def _source(c: Call) -> None:
    from spsur_py.rcompat.translate import statements

    name = c.fixed("file", None)
    if c.scope.depth or name not in c.scope.sourced:
        raise c.uncovered("of a file that is not here, or inside a loop or a function,")
    c.scope.lines.append(comment(f"# From {name}:"))
    c.scope.effects.add("world")
    chunk, others = (
        c.scope.sourced[name],
        {k: file for k, file in c.scope.sourced.items() if k != name},
    )
    try:
        with c.scope.setting(chunk=chunk, sourced=others, from_r=None):
            statements.body(c.scope, chunk.block, statements.DISCARD)
    except Declined as error:
        raise Declined(f"in {name}, {error}") from None
    c.scope.lines.append(comment(f"# End of {name}."))


@function("Sys.time", "")
def _now(c: Call) -> Value:
    return v.result("pd.Timestamp.now()", "time")
