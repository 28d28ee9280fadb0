"""The conventions of each release of R's spsur."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Spelling:
    """What differs between spsur today and 1.0.0.4, the version of its introductory paper."""

    name: Literal["paper", "current"]
    version: str
    formula_argument: str
    weights_argument: str
    lag: str
    error: str
    lag_prefix: str
    tolerance: float

    @property
    def is_paper(self) -> bool:
        return self.name == "paper"

    @property
    def projects_sigma(self) -> bool:
        """Whether 3SLS takes Σ from y − Ẑθ, and not from y − Zθ."""
        return self.version <= "1.0.1.6"

    @property
    def lists_tied_once(self) -> bool:
        """Whether a fit lists only the first of the coefficients that an equality ties."""
        return self.version <= "1.0.1.3"

    def fixed_interval(self, method: str | None) -> tuple[float, float] | None:
        """Where R looks for the spatial parameters if it does not take W's eigenvalues."""
        if self.is_paper:
            return -1.0, 1.0
        return None if method in (None, "eigen", "ml") else (-1.0, 0.999)

    def same_conventions(self, other: Spelling) -> bool:
        traits, other_traits = (
            (s.name, s.projects_sigma, s.lists_tied_once) for s in (self, other)
        )
        return traits == other_traits

    @staticmethod
    def of_version(version: str) -> Spelling:
        return VERSIONS[version]


PAPER = Spelling("paper", "1.0.0.4", "Form", "W", "lambda", "rho", "W_", 0.05)
CURRENT = Spelling("current", "1.0.2.6", "formula", "listw", "rho", "lambda", "lag.", 0.001)
# Every release. Each part of a number is one digit, so they compare as text.
VERSIONS = {
    **{f"1.0.0.{last}": replace(PAPER, version=f"1.0.0.{last}") for last in (2, 3)},
    PAPER.version: PAPER,
    **{f"1.0.1.{last}": replace(CURRENT, version=f"1.0.1.{last}") for last in range(3, 10)},
    **{f"1.0.2.{last}": replace(CURRENT, version=f"1.0.2.{last}") for last in (0, 1, 2, 4, 5)},
    CURRENT.version: CURRENT,
}


def nearest_release(version: str) -> Spelling:
    """The conventions of any spsur that R has: those of the last release that is not newer."""
    parts = [int(part) for part in re.findall(r"[0-9]+", version)]
    earlier = [
        spelling for name, spelling in VERSIONS.items() if list(map(int, name.split("."))) <= parts
    ]
    return earlier[-1] if earlier else PAPER


# The panel functions also take splm's names for the weights.
SPLM_ARGUMENTS = {"w": "listw", "w2": "listw2"}


@dataclass(frozen=True)
class ModelType:
    """The three switches behind R's `type`."""

    lag: bool
    error: bool
    durbin: bool


TYPES = {
    "sim": ModelType(False, False, False),
    "slx": ModelType(False, False, True),
    "slm": ModelType(True, False, False),
    "sem": ModelType(False, True, False),
    "sdm": ModelType(True, False, True),
    "sdem": ModelType(False, True, True),
    "sarar": ModelType(True, True, False),
    "gnm": ModelType(True, True, True),
}
