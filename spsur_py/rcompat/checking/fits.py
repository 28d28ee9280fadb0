"""One fit against R's: which fields differ, and what explains that."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py.rcompat.checking.independent import dense_fit
from spsur_py.rcompat.comparing.compare import Comparison, Inexact, judge
from spsur_py.rcompat.comparing.defects import STOPPING
from spsur_py.rcompat.comparing.figures import Fields, fit_fields
from spsur_py.rcompat.comparing.tolerances import (
    DEFAULT,
    EARLY_STOP,
    FOLLOWING,
    SHARE_OF_SPREAD,
    tolerance_of,
)
from spsur_py.rcompat.dense.model import Answer

if TYPE_CHECKING:
    from spsur_py.results.fits.sur import SpsurFit

_EXACT_METHODS = ("eigen", "Matrix", "Matrix_J", "spam", "spam_update", "LU", "ml", "3sls")


@dataclass
class PairedFit:
    """Our fit and R's. `result` has R's fields under our names, or is None if R stopped."""

    fit: SpsurFit
    result: Mapping[str, Any] | None
    known_defects: Sequence[str]
    method: str = "eigen"  # R's, for the log-determinant

    @cached_property
    def theirs(self) -> Fields:
        found = fit_fields(self.result or {})
        if self.fit.rest_se is None:
            return {name: own for name, own in found.items() if name in self._ours(found)}
        return found

    @cached_property
    def defects(self) -> list[str]:
        """Those of R's defects that may show."""
        fit, loglik = self.fit, self._first("LL", "llsur")
        peaks = fit.spatial_lag is not None and fit.spatial_error is not None
        lower = loglik is not None and fit.LL and loglik[0] < fit.LL - tolerance_of("LL").absolute
        seen = ["local-peak"] if peaks and lower else []
        return list(dict.fromkeys([*self.known_defects, *seen]))

    @cached_property
    def dense(self) -> Answer | None:
        return dense_fit(self.fit, self.defects)

    @cached_property
    def inexact(self) -> Inexact | None:
        """Whether R's spatial parameters are ours, but for a small share of a standard error."""
        fit, deltas, loglik = self.fit, self._first("deltas"), self._first("LL", "llsur")
        if fit.LL is None or fit.deltas is None or loglik is None:
            return None
        if np.shape(deltas) != fit.deltas.shape:
            return None
        errors = 1 / np.sqrt(fit.N * fit.Tm) if fit.deltas_se is None else fit.deltas_se
        share = float(np.max(np.abs(deltas - fit.deltas) / errors))
        factor = FOLLOWING * share / SHARE_OF_SPREAD
        if self.method not in _EXACT_METHODS:
            return Inexact("R approximates", factor) if share < 1 else None
        level = abs(loglik[0] - fit.LL) <= tolerance_of("LL").absolute
        return Inexact("R stopped early", factor) if level and share < EARLY_STOP else None

    def compared(self, name: str, error: str | None = None) -> Comparison:
        """Every field's verdict. `error` is R's, if it stopped."""
        fit, defects = self.fit, list(self.defects)
        if error is not None:
            defects += ["crash"] * ("singular" in error and fit.LL is not None)
            if not any(defect in STOPPING for defect in defects):
                problem = "R stopped for a reason that is not a known defect"
                return Comparison(name, (), (problem,), error)
        theirs = None if error else self.theirs
        ours = self._ours(fit.keys() if theirs is None else theirs)
        checks = judge(ours, theirs, defects, inexact=self.inexact)
        if any(check.is_excused for check in checks) and self.dense is not None:
            independent = fit_fields(self.dense, ours)
            checks = judge(ours, theirs, defects, independent, self.inexact)
        return Comparison(name, checks, r_error=error)

    def _first(self, *names: str) -> Any:
        return next((self.theirs[name].values for name in names if name in self.theirs), None)

    def _ours(self, names: Any) -> Fields:
        """With a natural unit for the fields that are in the data's units."""
        fit = self.fit
        by_row = np.tile(np.repeat(np.sqrt(np.diag(fit.Sigma)), fit.N), fit.Tm)
        spreads = dict.fromkeys(["residuals", "fitted.values"], by_row)
        if fit.rest_se is not None:
            # A coefficient that a restriction fixes has no error, and keeps the usual limit.
            errors = fit.rest_se.where(fit.rest_se > 0, DEFAULT.absolute / SHARE_OF_SPREAD)
            spreads |= dict.fromkeys(
                ["coefficients", "betas", "rest.se", "se_betas"], errors.values
            )
        fields = fit_fields(fit, names)
        return {name: replace(own, spread=spreads.get(name)) for name, own in fields.items()}


def with_own_names(
    result: dict[str, Any], originals: Mapping[str, str], fit: SpsurFit
) -> dict[str, Any]:
    """R's result, with the user's names in place of their aliases."""
    alias = re.compile("|".join(map(re.escape, originals)) or "(?!)")
    renamed = dict(result)
    for name, value in result.items():
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.inferred_type == "string":
            labels = [alias.sub(lambda found: originals[found[0]], own) for own in value.index]
            # spsur 1.0.0.4 leaves the lag of an equation's only regressor without a name.
            unused = (label for label in fit.coefficients.index if label not in set(labels))
            renamed[name] = value.set_axis([label or next(unused, "") for label in labels])
    return renamed
