"""The record of a call, for printing it and for repeating it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spsur_py._printing import printable
from spsur_py.design.from_formula import saved_inputs
from spsur_py.design.model import Model
from spsur_py.rcompat.spelling import Spelling
from spsur_py.storage import Stored, reduced


@dataclass(frozen=True, repr=False, eq=False)
class Call(Stored):
    """A function's name and the arguments that it was given.

    Whatever the spelling, the formula is under "formula" and the weights are under "listw".
    """

    function: str
    arguments: Mapping[str, Any]
    spelling: Spelling
    left_out: int = 0  # columns of the data that were not saved with the fit

    def get(self, name: str, default: Any = None) -> Any:
        """An argument as it was given, for repeating the call here or in R."""
        return self.arguments.get(name, default)

    @property
    def formula(self) -> str | None:
        return self.arguments.get("formula")

    @property
    def data(self) -> Any:
        """The copy of the user's table that the call keeps, or None."""
        return self.arguments.get("data")

    @property
    def X(self) -> Any:
        return self.arguments.get("X")

    @property
    def method(self) -> str:
        """How R was to take log-determinants. It changes nothing here, and a fit only shows it."""
        return str(self.arguments.get("method", "eigen"))

    def changed(self, **changes: Any) -> Call:
        """The call with some arguments changed. None removes one."""
        arguments = {**self.arguments, **changes}
        return replace(self, arguments={k: v for k, v in arguments.items() if v is not None})

    def for_saving(self, model: Model | None = None) -> Call:
        """The call without the values that its model does not use."""
        saved = self.changed(**saved_inputs(self.arguments, model))
        if saved.data is None:
            return saved
        left_out = self.data.shape[1] - saved.data.shape[1]
        return replace(saved, left_out=self.left_out + left_out)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return reduced(self.for_saving())

    def keywords(self) -> dict[str, Any]:
        """The arguments as the user spelled them."""
        spelled = {
            "formula": self.spelling.formula_argument,
            "listw": self.spelling.weights_argument,
        }
        return {spelled.get(name, name): value for name, value in self.arguments.items()}

    def __repr__(self) -> str:
        return printable(self._text())

    def _text(self) -> str:
        shown = (
            f"{name}={_brief(value, self.left_out if name == 'data' else 0)}"
            for name, value in self.keywords().items()
        )
        return f"{self.function}({', '.join(shown)})"


def _brief(value: Any, left_out: int) -> str:
    shape = (len(value), value.shape[1] + left_out) if left_out else getattr(value, "shape", ())
    if isinstance(value, Mapping) and not all(map(np.isscalar, value.values())):
        return "<dict>"  # env= may be all of the user's variables
    if not shape and (isinstance(value, str) or len(repr(value)) <= 70):
        return repr(value)
    return f"<{type(value).__name__}{' ' if shape else ''}{'x'.join(map(str, shape))}>"
