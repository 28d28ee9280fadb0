"""Simulated data, in each of R's layouts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices, Mask
from spsur_py.errors import counted, listing
from spsur_py.report import Line, Summary
from spsur_py.resources import check_dense_fits
from spsur_py.results.base import Result

LAYOUTS = {
    "matrix": ("X", "Y"),
    "df": ("df",),
    "panel": ("panel",),
    "all": ("X", "Y", "df", "panel"),
}


@dataclass(frozen=True)
class Regressors:
    """A block-diagonal X, without its zeros."""

    blocks: Sequence[Array]  # one an equation, period after period
    columns: Sequence[Indices]  # where each block's columns lie in X
    labels: Sequence[str]
    is_slope: Mask  # for each column of X: not an intercept

    def times(self, coefficients: Array) -> Array:
        """Xβ, one column an equation."""
        pairs = zip(self.blocks, self.columns, strict=True)
        return np.column_stack([block @ coefficients[columns] for block, columns in pairs])

    def slopes(self) -> list[Array]:
        """The blocks without their intercepts."""
        pairs = zip(self.blocks, self.columns, strict=True)
        return [block[:, self.is_slope[columns]] for block, columns in pairs]


class SimulatedData(Result):
    """What `dgp_spsur` returns: `Y` and `X`, `df` and `panel`, each built when it is asked for.

    `keys()` lists those that `type` named, so `spsurml(**data, G=..., listw=...)` works.
    """

    def __init__(
        self,
        y: Array,
        regressors: Regressors,
        units: int,
        ids: Any,
        layout: str,
        by_period: bool,
        description: Sequence[str],
    ) -> None:
        self._y, self._regressors, self._units, self._ids = y, regressors, units, ids
        self._layout, self._by_period, self._description = layout, by_period, tuple(description)
        self._periods, self._size = len(y) // units, y.shape[1]

    def keys(self) -> list[str]:
        """The fields that `type` asked for."""
        return list(LAYOUTS[self._layout])

    def summary(self) -> Summary:
        """The process and the sizes."""
        counts = ((self._size, "equation"), (self._units, "unit"), (self._periods, "period"))
        sizes = ", ".join(counted(*pair) for pair in counts)
        lines = [f"Simulated spatial SUR data: {sizes}", *self._description]
        return Summary(map(Line, [*lines, f"Fields: {listing(self.keys())}"]))

    @property
    def Y(self) -> pd.DataFrame:
        """The responses as one column, stacked by period, then equation, then unit."""
        blocks = self._y.reshape(self._periods, self._units, self._size)
        return pd.DataFrame({"Y": blocks.transpose(0, 2, 1).ravel()})

    @property
    def X(self) -> pd.DataFrame:
        """The block-diagonal regressors, in the rows of `Y`. The estimators add WX themselves."""
        regressors = self._regressors
        check_dense_fits(
            self._y.size, len(regressors.labels), "X", "Use the field df, which has no zeros."
        )
        values = np.zeros((self._periods, self._size, self._units, len(regressors.labels)))
        for g, (block, columns) in enumerate(
            zip(regressors.blocks, regressors.columns, strict=True)
        ):
            values[:, g][:, :, columns] = block.reshape(self._periods, self._units, -1)
        return pd.DataFrame(values.reshape(self._y.size, -1), columns=regressors.labels, copy=False)

    def _row_keys(self, ids: Any, repeats: int) -> dict[str, Any]:
        rows = np.arange(len(self._y)).repeat(repeats)
        keys = {"index_indiv": ids[rows % self._units]}
        return keys | ({"index_time": rows // self._units + 1} if self._periods > 1 else {})

    @property
    def df(self) -> pd.DataFrame:
        """One row a unit and period: Y_1, Y_2, …, and X_21 for equation 2's first regressor."""
        columns = self._row_keys(
            np.arange(1, self._units + 1) if self._ids is None else self._ids, 1
        )
        columns |= {f"Y_{g + 1}": y for g, y in enumerate(self._y.T)}
        slopes = self._regressors.slopes()
        # X_111 could be equation 1's eleventh regressor or equation 11's first.
        gap = "_" if self._size > 9 and max(x.shape[1] for x in slopes) > 9 else ""
        for g, block in enumerate(slopes):
            columns |= {f"X_{g + 1}{gap}{k + 1}": x for k, x in enumerate(block.T)}
        return pd.DataFrame(columns)

    @property
    def panel(self) -> pd.DataFrame | None:
        """One row a unit and equation, for `spsurtime`. None if the equations differ in size."""
        slopes = self._regressors.slopes()
        if len({block.shape[1] for block in slopes}) > 1:
            return None
        ids = _numbered("Indv", self._units) if self._ids is None else self._ids
        columns = self._row_keys(ids, self._size)
        name, prefix = ("year", "year") if self._by_period else ("equation", "eq")
        columns[name] = _numbered(prefix, self._size)[np.arange(self._y.size) % self._size]
        columns["Y"] = self._y.ravel()
        stacked = np.stack(slopes, axis=1).reshape(self._y.size, slopes[0].shape[1])
        return pd.DataFrame(columns | {f"X_{k + 1}": x for k, x in enumerate(stacked.T)})


def _numbered(prefix: str, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.arange(count), [f"{prefix}_{k + 1}" for k in range(count)])
