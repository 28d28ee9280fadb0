"""A call of one of R's functions, with its arguments matched as R matches them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from spsur_py.rcompat.translate import casts
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

Rule = TypeVar("Rule", bound=Callable[["Call"], Any])


def matched(call: Node, formals: Sequence[str]) -> tuple[dict[str, Node], list[tuple[str, Node]]]:
    """By whole names, then by the start of names, then by position. The rest go to the dots."""
    has_dots = "..." in formals
    leading = list(formals[: formals.index("...")] if has_dots else formals)
    labels = [label for label, _ in call.arguments]
    places = {at: label for at, label in enumerate(labels) if label in formals}
    for at, label in enumerate(labels):
        longer = [name for name in leading if name.startswith(label) and name not in labels]
        if label and at not in places and len(longer) == 1:
            places[at] = longer[0]
    free = [name for name in leading if name not in places.values()]
    places |= zip((at for at, label in enumerate(labels) if not label), free, strict=False)
    if len(set(places.values())) < len(places):
        raise Declined(f"{call.function}() is given an argument twice")
    dots = [argument for at, argument in enumerate(call.arguments) if at not in places]
    if dots and not has_dots:
        which = f"the argument {dots[0][0]}" if dots[0][0] else "so many arguments"
        raise Declined(f"{call.function}() with {which} is not covered")
    given = {places[at]: call.parts[at + 1] for at in sorted(places)}
    return {name: node for name, node in given.items() if node.kind != "empty"}, dots


class Call:
    """An argument that a rule does not read makes the statement decline, so none is lost."""

    def __init__(self, scope: Scope, node: Node, formals: str) -> None:
        self.scope, self.node, self.name = scope, node, node.function
        self._values: dict[Node, Value] = {}
        self.match(formals)

    def match(self, formals: str) -> None:
        self.given, self._dots = matched(self.node, formals.split())
        self._unread = {*self.given, "..."} if self._dots else set(self.given)

    def __contains__(self, name: str) -> bool:
        node = self.given.get(name)
        if node is not None and (node.kind, node.text) == ("constant", "NULL"):
            self.ignore(name)
            return False
        return node is not None

    def syntax(self, name: str) -> Node:
        if name not in self.given:
            raise Declined(f"{self.name}() without the argument {name} is not covered")
        self.ignore(name)
        return self.given[name]

    def __getitem__(self, name: str) -> Value:
        return self._value(self.syntax(name))

    def _value(self, node: Node) -> Value:
        if node not in self._values:
            self._values[node] = self.scope.value(node)
        return self._values[node]

    def get(self, name: str, default: bool | float | str) -> Value:
        return self[name] if name in self else v.constant(default)

    def fixed(self, name: str, default: Any) -> Any:
        """An option that the script must settle without running."""
        if name not in self:
            return default
        constant = self[name].constant
        if constant is None:
            raise Declined(f"the value of {name} in {self.name}() is not known without running")
        return constant

    def count(self, name: str) -> Value:
        return casts.whole(casts.scalar(self[name]))

    def size(self, number: Value) -> v.Size:
        return casts.as_size(number, self.scope.symbol(""))

    def dots(self) -> list[tuple[str, Node]]:
        self.ignore("...")
        return self._dots

    def items(self) -> list[Value]:
        """The values of the dots, which must have no names."""
        for label, _ in self._dots:
            if label:
                raise self.uncovered(f"with the argument {label}")
        return [self._value(node) for _, node in self.dots()]

    def ignore(self, *names: str) -> None:
        self._unread -= set(names)

    def uncovered(self, case: str) -> Declined:
        return Declined(f"{self.name}() {case} is not covered")

    def finish(self) -> None:
        for name in sorted(self._unread):
            label = self._dots[0][0] if name == "..." else name
            raise self.uncovered(
                f"with the argument {label}" if label else "with so many arguments"
            )


@dataclass(frozen=True)
class Entry:
    rule: Callable[[Call], Any]
    formals: str


VALUES: dict[str, Entry] = {}
ACTIONS: dict[str, Entry] = {}
DRAWINGS: dict[str, Entry] = {}


def _register(table: dict[str, Entry], names: str, formals: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        table.update(dict.fromkeys(names.split(), Entry(rule, formals)))
        return rule

    return register


def function(names: str, formals: str) -> Callable[[Rule], Rule]:
    """Register the rule that translates these functions. `formals` are in R's order."""
    return _register(VALUES, names, formals)


def action(names: str, formals: str) -> Callable[[Rule], Rule]:
    """The same for functions that are called for their effect, as statements."""
    return _register(ACTIONS, names, formals)


def drawing(names: str, formals: str) -> Callable[[Rule], Rule]:
    """The same for graphics, which are left out where the rule declines."""
    return _register(DRAWINGS, names, formals)
