"""The tree of an R expression, and questions about it that need no values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

ASSIGNMENTS = ("<-", "=")
SUBSCRIPTS = ("[", "[[", "$")


@dataclass(frozen=True, eq=False)
class Node:
    """`kind` is name, number, string, constant, empty, call, or the operator or keyword itself.

    A call's function and a subscript's object are `parts[0]`. A function's body is `parts[-1]`.
    `labels` has the argument's name, or "", for each part.
    """

    kind: str
    text: str = ""
    parts: tuple[Node, ...] = ()
    labels: tuple[str, ...] = ()
    start: int = 0
    end: int = 0
    line: int = 0

    @property
    def name(self) -> str:
        """The text of a bare name, or ""."""
        return self.text if self.kind == "name" else ""

    @property
    def function(self) -> str:
        """The name of the function that is called, without its package, or ""."""
        if self.kind != "call":
            return ""
        head = self.parts[0]
        return head.parts[1].text if head.kind == "::" else head.name

    @property
    def arguments(self) -> list[tuple[str, Node]]:
        return list(zip(self.labels[1:], self.parts[1:], strict=True))

    def walk(self, into_functions: bool = True) -> Iterator[Node]:
        """This node and all below it."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            if into_functions or node.kind != "function":
                waiting.extend(reversed(node.parts))


def name_node(text: str) -> Node:
    return Node("name", text)


def call_node(head: Node, *arguments: tuple[str, Node]) -> Node:
    parts = (head, *(node for _, node in arguments))
    return replace(head, kind="call", parts=parts, labels=("", *(name for name, _ in arguments)))


def unwrapped(node: Node) -> Node:
    """Without the brackets around a single expression."""
    while node.kind in ("(", "{") and len(node.parts) == 1:
        node = node.parts[0]
    return node


def root_of(target: Node) -> str:
    """The variable that an assignment changes: x in names(x$a)[2]."""
    while target.kind in (*SUBSCRIPTS, "@") or (target.kind == "call" and target.arguments):
        target = target.parts[target.kind == "call"]
    return target.text


def assigned(node: Node) -> list[str]:
    """The variables that running this would set."""
    kinds = (*ASSIGNMENTS, "<<-", "%<>%", "for")
    return list(dict.fromkeys(root_of(n.parts[0]) for n in node.walk(False) if n.kind in kinds))


def mentioned(node: Node) -> list[str]:
    """Every name, of a variable or a function."""
    return list(dict.fromkeys(part.text for part in node.walk() if part.kind == "name"))


def changed_in_place(node: Node) -> set[str]:
    """The variables that have a part assigned to."""
    targets = (part.parts[0] for part in node.walk() if part.kind in ASSIGNMENTS)
    return {root_of(target) for target in targets if target.parts}
