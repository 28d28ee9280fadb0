"""The options of a SUR panel (Baltagi and Pirotte 2010), and its spatial error process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from spsur_py._types import Array
from spsur_py.errors import WeightsError, counted
from spsur_py.estimators.options import ProcessKind, UnitEffects
from spsur_py.weights.matrix import Weights

Method = Literal["ml", "gm"]
MomentSet = Literal["initial", "weights", "fullweights", "anova", "averaged"]

# The share of the invertible interval that a search may use. At its ends the filter is singular.
USABLE_SHARE = 0.999


@dataclass(frozen=True)
class Specification:
    """Which estimator, of which model."""

    effects: UnitEffects
    process: ProcessKind | None
    method: Method
    moments: MomentSet = "initial"
    diagonal: bool = False
    lee_yu: bool = False  # whether removing the unit means costs a period
    common: bool = False  # one spatial parameter for all equations; by likelihood only


@dataclass(frozen=True)
class ErrorProcess:
    """Each equation's H: (I − aW)⁻¹ if autoregressive, I + aW if a moving average, or I."""

    kind: ProcessKind | None
    weights: tuple[Weights, ...]  # one an equation

    @property
    def sign(self) -> int:
        """H or its inverse is I − sign·a·W."""
        return -1 if self.kind == "sma" else 1

    def spread(self, values: Array, error: Array) -> Array:
        """H times each period's block, one column an equation."""
        return self._apply(values, error, solve=self.kind == "sar")

    def filtered(self, values: Array, error: Array) -> Array:
        """H⁻¹ times each period's block, one column an equation."""
        return self._apply(values, error, solve=self.kind == "sma")

    def _apply(self, values: Array, error: Array, solve: bool) -> Array:
        if self.kind is None:
            return values
        columns = [
            weights._operator.solve(a, column) if solve else column - a * weights._lag(column)
            for weights, a, column in zip(self.weights, self.sign * error, values.T, strict=True)
        ]
        return np.column_stack(columns)

    def logdet(self, error: Array) -> Array:
        """Rows: ln|H⁻¹|, its slope and its curvature. One column an equation."""
        if self.kind is None:
            return np.zeros((3, len(error)))
        rows = np.empty((3, len(error)))
        for weights in dict.fromkeys(self.weights):
            users = [g for g, own in enumerate(self.weights) if own is weights]
            rows[:, users] = weights._operator.logdet(self.sign * error[users])
        rows[::2] *= self.sign
        return rows

    def bounds(self, wide: bool) -> Array:
        """Lower and upper ends of the search. Only `wide` ones may cost extreme eigenvalues."""
        operators = [weights._operator for weights in self.weights]
        ends = np.array([w.full_interval if wide else w.safe_interval for w in operators])
        # An autoregression's likelihood falls away towards the ends; a moving average's need not.
        return np.sort(ends if self.kind == "sar" else -USABLE_SHARE * ends, axis=1).T


def one_each(weights: tuple[Weights, ...], size: int) -> tuple[Weights, ...]:
    """The weights of each of `size` equations."""
    if len(weights) not in (0, 1, size):
        raise WeightsError(
            f"listw holds {len(weights)} weights matrices for {counted(size, 'equation')}. Give "
            "one for each, or a single one for all."
        )
    return weights * size if len(weights) == 1 else weights
