"""The record of a call, for printing it and for repeating it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spsur_py.results.spelling import Spelling


@dataclass(frozen=True, repr=False, eq=False)
class Call:
    """A function's name and the arguments that it was given.

    Whatever the spelling, the formula is under "formula" and the weights are under "listw".
    """

    function: str
    arguments: Mapping[str, Any]
    spelling: Spelling

    def get(self, name: str, default: Any = None) -> Any:
        return self.arguments.get(name, default)

    def keywords(self) -> dict[str, Any]:
        """The arguments as the user spelled them."""
        own = {"formula": self.spelling.formula_argument, "listw": self.spelling.weights_argument}
        return {own.get(name, name): value for name, value in self.arguments.items()}

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(value)}" for name, value in self.keywords().items())
        return f"{self.function}({', '.join(shown)})"


def _brief(value: Any) -> str:
    shape = getattr(value, "shape", ())
    if not shape and (isinstance(value, str) or len(repr(value)) <= 70):
        return repr(value)
    return f"<{type(value).__name__}{' ' if shape else ''}{'x'.join(map(str, shape))}>"
