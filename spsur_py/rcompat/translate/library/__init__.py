"""R's functions that have a translation. Each module registers its own in `calls`."""

from __future__ import annotations

import importlib
from functools import cache

from spsur_py.rcompat.translate.library.calls import ACTIONS, DRAWINGS, VALUES, Call, Entry
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

_MODULES = (
    "applying cellwise combining conversions formulas frames generics graphics groups joining "
    "maps matrices models ordering panels printing random reading regressions sequences session "
    "summaries text weights"
)
_PACKAGES = (
    "base stats utils methods graphics Matrix spsur spdep spatialreg sf knitr readxl readstata13 "
    "foreign Formula splm"
)


@cache
def _load() -> None:
    for name in _MODULES.split():
        importlib.import_module(f"{__name__}.{name}")


def _entry(table: dict[str, Entry], node: Node) -> Entry | None:
    _load()
    head = node.parts[0] if node.function else None
    if head is None or (head.kind == "::" and head.parts[0].text not in _PACKAGES.split()):
        return None
    return table.get(node.function)


def is_action(node: Node) -> bool:
    return _entry(ACTIONS, node) is not None


def act(scope: Scope, node: Node) -> None:
    """Write the lines for an action or a drawing."""
    entry = _entry(ACTIONS, node) or _entry(DRAWINGS, node)
    if entry is None:
        raise Declined("only the plainest of R's graphics are translated")
    call = Call(scope, node, entry.formals)
    entry.rule(call)
    call.finish()


def value_of(scope: Scope, node: Node) -> Value:
    entry = _entry(VALUES, node)
    if entry is None:
        where = " inside an expression" if is_action(node) else ""
        raise Declined(f"{scope.text(node.parts[0])}(){where} is not covered")
    call = Call(scope, node, entry.formals)
    value: Value = entry.rule(call)
    call.finish()
    return value
