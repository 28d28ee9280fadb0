"""The fields that every fit has."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.formula.outside import table_of
from spsur_py.design.model import Model
from spsur_py.errors import SpsurError, choose
from spsur_py.estimators.estimates import Estimates, Kind
from spsur_py.estimators.options import Options
from spsur_py.inference.fitted import Fitted
from spsur_py.rcompat.notes import difference, fit_defects
from spsur_py.results.base import Result
from spsur_py.results.call import Call
from spsur_py.results.fits.greek import Explained, meanings


class FitFields(Result):
    """Each access builds a new object, so a fit cannot be changed by accident."""

    def __init__(
        self, call: Call, model: Model, options: Options, estimates: Estimates[Any]
    ) -> None:
        if "env" in call.arguments:
            # The recipe has copies of the entries in use, which later edits cannot reach.
            call = call.changed(env={**call.arguments["env"], **(model.recipe.env or {})})
        self._call, self._model, self._options, self._estimates = call, model, options, estimates
        self._system = model.system

    def __deepcopy__(self, memo: Any = None) -> FitFields:
        """A fit never changes, and a copy by way of its stored form would lose columns."""
        return self

    __copy__ = __deepcopy__

    @property
    def _data(self) -> pd.DataFrame:
        """The fit's table. With `env` alone it has rows and no columns."""
        return table_of(self._call.formula, self._call.data, self._model.recipe.env)

    @property
    def record(self) -> Fitted:
        """The model, options and estimates, for the package's own tests and impacts."""
        return Fitted("given", self._model, self._options, self._estimates)

    @property
    def _betas(self) -> Indices:
        return self.record.beta_positions(self._call.spelling.lists_tied_once)

    @property
    def _deltas(self) -> Indices:
        return self.record.delta_positions

    def _labels(self, positions: Indices) -> list[str]:
        return [self._estimates.parameters[at].label for at in positions]

    def _series(self, values: Array | None, positions: Indices) -> Any:
        if values is None:
            return None
        series = pd.Series(values[positions], index=self._labels(positions), dtype=float)
        spatial = np.isin(positions, self._estimates.positions("spatial lag", "spatial error"))
        if spatial.any() and (spatial.all() or self._call.spelling.is_paper):
            return Explained._of(series, meanings(self._estimates.parameters, self._call.spelling))
        return series

    def _of_kind(self, *kinds: Kind, errors: bool = False) -> pd.Series | None:
        """The estimates of these kinds, or their standard errors. None if there are none."""
        estimates = self._estimates
        positions = estimates.positions(*kinds)
        values = estimates.std_errors if errors else estimates.values
        return self._series(values, positions) if len(positions) else None

    def _covariance(self, positions: Indices, joint: bool = False) -> pd.DataFrame:
        covariance = self._estimates.full_covariance if joint else self._estimates.covariance
        if covariance is None:
            raise SpsurError("This fit has no standard errors. Fit it again with cov=True.")
        labels = self._labels(positions)
        return pd.DataFrame(covariance[np.ix_(positions, positions)], labels, labels)

    @property
    def _responses(self) -> list[str]:
        return [equation.response for equation in self._system.equations]

    def _by_equation(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(matrix, self._responses, self._responses, copy=True)

    def _residuals(self, kind: str = "filtered") -> Array:
        system, estimates = self._model.within, self._estimates
        kind = choose(
            "type", "reduced" if kind == "reduced-form" else kind, ("filtered", "raw", "reduced")
        )

        found = system.residuals(estimates.beta, estimates.spatial, kind == "filtered")
        return system.reduced_form(found, estimates.lag) if kind == "reduced" else found

    @property
    def call(self) -> Call:
        """The call that made the fit."""
        return self._call

    @property
    def G(self) -> int:
        """The number of equations."""
        return self._system.size

    @property
    def N(self) -> int:
        """The number of units."""
        return self._system.panel.units

    @property
    def Tm(self) -> int:
        """The number of periods in each equation."""
        return self._system.panel.periods

    @property
    def nobs(self) -> int:
        """The number of observations that the likelihood counts: G·N·Tm, less any it gives up."""
        return self._estimates.observations

    @property
    def coefficients(self) -> pd.Series:
        """β."""
        return self._series(self._estimates.values, self._betas)

    @property
    def rest_se(self) -> pd.Series | None:
        """The standard errors of β."""
        return self._series(self._estimates.std_errors, self._betas)

    @property
    def deltas(self) -> pd.Series | None:
        """The spatial parameters, under this spelling's Greek names."""
        return self._of_kind("spatial lag", "spatial error")

    @property
    def deltas_se(self) -> pd.Series | None:
        """The standard errors of `deltas`; NaN where the notes say that there is none."""
        return self._of_kind("spatial lag", "spatial error", errors=True)

    @property
    def spatial_lag(self) -> pd.Series | None:
        """The parameters on Wy, whatever they are called."""
        return self._of_kind("spatial lag")

    @property
    def spatial_error(self) -> pd.Series | None:
        """The parameters of the spatial error process, whatever they are called."""
        return self._of_kind("spatial error")

    @property
    def vcov_type(self) -> str:
        """The covariance behind every standard error, as `vcov=` names it."""
        return self._estimates.covariance_kind

    @property
    def LL(self) -> float | None:
        """The log-likelihood, if the estimator has one."""
        return self._estimates.loglik

    @property
    def parameters(self) -> int:
        """The number of free parameters, variances among them, without any fixed effects."""
        return int(self._estimates.free)

    @property
    def R2(self) -> pd.Series:
        """Squared correlations of the responses with the fitted values: pooled, then each."""
        return self._r_squared(self._system.y)

    def _r_squared(self, y: Array) -> pd.Series:
        fitted = y - self._residuals()
        pairs = [(y.ravel(), fitted.ravel()), *zip(y.T, fitted.T, strict=True)]
        names = ["R2_pool", *(f"R2_eq{g + 1}" for g in range(self.G))]
        return pd.Series([squared_correlation(*pair) for pair in pairs], index=names)

    @property
    def converged(self) -> bool:
        """Whether the search met its tolerance."""
        return self._estimates.converged

    @property
    def _defects(self) -> tuple[str, ...]:
        return fit_defects(self._call, self._model, self._options, self._estimates)

    def _remarks(self) -> list[str]:
        """What to know when reading this kind of fit."""
        return [difference(defect) for defect in self._defects if defect != "crash"]

    @property
    def notes(self) -> tuple[str, ...]:
        """The summary's closing notes: warnings, and where R prints something else."""
        return (*map(str, self._estimates.notes), *self._remarks())


def squared_correlation(observed: Array, fitted: Array) -> float:
    """R², as spsur defines it. Constant fitted values explain nothing."""
    a, b = observed - observed.mean(), fitted - fitted.mean()
    if b @ b <= 1e-24 * (fitted @ fitted):
        return 0.0
    return float((a @ b) ** 2 / ((a @ a) * (b @ b)))
