"""Help with rho and lambda, which R's two spellings swap."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pandas as pd

from spsur_py.errors import listing
from spsur_py.estimators.estimates import COEFFICIENTS, Parameter

if TYPE_CHECKING:
    from spsur_py.rcompat.spelling import Spelling

GREEK = re.compile(r"\b(?:rho|lambda)(?:_\d+)?\b")
SWAPPED = "W= and Form= choose R's older names. With listw=, rho and lambda swap meanings."


def meanings(parameters: Iterable[Parameter], spelling: Spelling) -> list[str]:
    """Sentences that say in words what these parameters are, coefficients apart."""
    named = {own.name: own.kind for own in parameters if own.kind not in COEFFICIENTS}
    if not named:
        return []
    words = {"random effects": "variance ratio of the random effects"}
    parts = [f"{name} is the {words.get(kind, kind)}" for name, kind in named.items()]
    return [f"Here {' and '.join(parts)}.", *[SWAPPED] * spelling.is_paper]


class Explained(pd.Series):  # type: ignore[misc]
    """Estimates that answer the wrong Greek letter with what the right one is."""

    _meanings: tuple[str, ...] = ()

    @classmethod
    def _of(cls, values: pd.Series, sentences: Iterable[str]) -> Explained:
        estimates = cls(values)
        estimates._meanings = tuple(sentences)
        return estimates

    def __getitem__(self, key: Any) -> Any:
        with self._explaining(key):
            return super().__getitem__(key)

    def xs(self, key: Any, *args: Any, **options: Any) -> Any:
        """`.loc` comes this way."""
        with self._explaining(key):
            return super().xs(key, *args, **options)

    @contextmanager
    def _explaining(self, key: Any) -> Iterator[None]:
        try:
            yield
        except KeyError:
            if not GREEK.search(str(key)):
                raise
            found = f"There is no {key!r} among {listing(self.index)}."
            raise KeyError(" ".join([found, *self._meanings])) from None

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.Series, (pd.Series(self),)
