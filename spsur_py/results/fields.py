"""R's fields of a fit, under the names of both spellings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices, Sparse
from spsur_py.design.model import Model
from spsur_py.inference.information import with_sigma
from spsur_py.linalg import correlation, invert_positive
from spsur_py.resources import check_dense_fits
from spsur_py.results.base import Result
from spsur_py.results.call import Call
from spsur_py.results.estimates import Estimates
from spsur_py.results.notes import difference
from spsur_py.results.spelling import TYPES

_SHARED = ["call", "type", "G", "N", "Tm", "p", "Sigma", "R2", "BP", "LMM", "residuals"]
_SHARED += ["fitted.values", "df.residual", "Y", "X", "W", "deltas"]
_FIELDS = {
    "current": [
        *_SHARED,
        *("coefficients", "rest.se", "deltas.se", "resvar", "LL", "parameters", "interval"),
        *("Durbin", "method", "zero.policy", "listw_style"),
    ],
    "paper": [
        *_SHARED,
        *("betas", "se_betas", "se_deltas", "cov", "llsur", "Sigma_corr", "Sigma_inv", "demean"),
    ],
}


class FitFields(Result):
    """The fields. Each access builds a new object, so a fit cannot be changed by accident."""

    def __init__(self, call: Call, kind: str, model: Model, estimates: Estimates) -> None:
        self._call, self._kind, self._model, self._estimates = call, kind, model, estimates
        self._system = model.system

    def keys(self) -> list[str]:
        """The fields' names in this fit's spelling. The other spelling's work too."""
        instrumented = self._estimates.estimator != "ml"
        return [*_FIELDS[self.spelling], *["maxlagW"] * instrumented]

    # Positions in the vector of β, the G lags and the G errors.

    @property
    def _beta_positions(self) -> Indices:
        imposed = self._model.imposed
        if self._call.spelling.is_paper and imposed is not None and imposed.only_equalities:
            return self._model.listed[imposed.free]
        return self._model.listed

    @property
    def _delta_positions(self) -> Indices:
        present = self._estimates.structure.selector(self.G).any(axis=1)
        return len(self._estimates.beta) + np.flatnonzero(present)

    @property
    def _equation_order(self) -> Indices:
        """R's order for a three-stage covariance: each lag beside its β, then the errors."""
        betas, deltas = self._beta_positions, self._delta_positions
        lags, errors = np.split(deltas, [self.G * self._estimates.structure.lag])
        parts = [(lags, np.arange(len(lags))), (betas, self._system.equation_of[betas])]
        if self._estimates.estimator == "gs3sls":
            parts.reverse()
        positions, equations = np.hstack(parts)
        return np.concatenate([positions[np.argsort(equations, kind="stable")], errors])

    @property
    def _labels(self) -> Any:
        spelling = self._call.spelling
        deltas = [
            f"{name}_{g + 1}" for name in (spelling.lag, spelling.error) for g in range(self.G)
        ]
        return np.array([own.label for own in self._system.regressors] + deltas, dtype=object)

    @property
    def _values(self) -> Array:
        return np.concatenate([self._estimates.beta, self._estimates.lag, self._estimates.error])

    @property
    def _errors(self) -> Array | None:
        covariance = self._estimates.covariance
        return None if covariance is None else np.sqrt(np.maximum(np.diag(covariance), 0))

    def _series(self, values: Array | None, positions: Indices) -> Any:
        if values is None:
            return None
        return pd.Series(values[positions], index=list(self._labels[positions]), dtype=float)

    @property
    def _innovations(self) -> Array:
        estimates = self._estimates
        return self._system.residuals(estimates.beta, estimates.lag, estimates.error)

    @property
    def _sigma_count(self) -> int:
        return self.G if self._estimates.structure.diagonal else self.G * (self.G + 1) // 2

    @property
    def call(self) -> Call:
        """The call that made the fit."""
        return self._call

    @property
    def spelling(self) -> str:
        """'current' or 'paper': which of R's interfaces names the parameters."""
        return self._call.spelling.name

    @property
    def type(self) -> str:
        """The model type, such as 'slm'."""
        return self._kind

    @property
    def G(self) -> int:
        """The number of equations."""
        return self._system.size

    @property
    def N(self) -> int:
        """The number of units."""
        return self._system.units

    @property
    def Tm(self) -> int:
        """The number of periods in each equation."""
        return self._system.periods

    @property
    def p(self) -> Any:
        """The number of regressors in each equation."""
        return np.array([len(equation.regressors) for equation in self._system.equations])

    @property
    def coefficients(self) -> pd.Series:
        """β. The paper's name is `betas`."""
        return self._series(self._values, self._beta_positions)

    @property
    def rest_se(self) -> pd.Series | None:
        """The standard errors of β. The paper's name is `se_betas`."""
        return self._series(self._errors, self._beta_positions)

    @property
    def deltas(self) -> pd.Series | None:
        """The spatial lags, then the spatial errors, under this spelling's Greek names."""
        positions = self._delta_positions
        return self._series(self._values, positions) if len(positions) else None

    @property
    def deltas_se(self) -> pd.Series | None:
        """The standard errors of `deltas`. The paper's name is `se_deltas`."""
        positions = self._delta_positions
        return self._series(self._errors, positions) if len(positions) else None

    @property
    def spatial_lag(self) -> pd.Series | None:
        """The parameters on Wy, in either spelling."""
        positions = len(self._estimates.beta) + np.arange(self.G)
        return self._series(self._values, positions) if self._estimates.structure.lag else None

    @property
    def spatial_error(self) -> pd.Series | None:
        """The parameters of the error process, in either spelling."""
        positions = len(self._estimates.beta) + self.G + np.arange(self.G)
        return self._series(self._values, positions) if self._estimates.structure.error else None

    def _full_covariance(self, sigma_first: bool) -> pd.DataFrame | None:
        covariance, information = self._estimates.covariance, self._estimates.information
        if covariance is None:
            return None
        labels, sigmas = list(self._labels), np.arange(0)
        if information is not None and len(self._delta_positions):
            size, diagonal = len(labels) + self._sigma_count, self._estimates.structure.diagonal
            check_dense_fits(size, 6 * size, "The covariance with Σ's elements", "Use vcov().")
            covariance = with_sigma(
                covariance,
                self._estimates.sigma,
                information.mean_traces,
                self._system.rows,
                diagonal,
            )
            sigmas, gap = np.arange(len(labels), size), "_" if self.G > 9 else ""
            pairs = np.diag_indices(self.G) if diagonal else np.triu_indices(self.G)
            labels += [f"sigma{i + 1}{gap}{j + 1}" for i, j in zip(*pairs, strict=True)]
        parts = [self._beta_positions, self._delta_positions, sigmas]
        order = np.concatenate(parts[::-1] if sigma_first else parts)
        if self._estimates.estimator != "ml":
            order = self._equation_order
        names = [labels[at] for at in order]
        return pd.DataFrame(covariance[np.ix_(order, order)], index=names, columns=names)

    @property
    def resvar(self) -> pd.DataFrame | None:
        """The covariance of Σ's elements (spatial ML fits only), the deltas and β.

        Three-stage fits list them equation by equation, as R does.
        """
        return self._full_covariance(sigma_first=True)

    @property
    def cov(self) -> pd.DataFrame | None:
        """`resvar` in the paper's order: β, the deltas, Σ's elements."""
        return self._full_covariance(sigma_first=False)

    @property
    def LL(self) -> float | None:
        """The log-likelihood. The paper's name is `llsur`."""
        return self._estimates.loglik

    betas, se_betas, se_deltas, llsur = coefficients, rest_se, deltas_se, LL

    @property
    def parameters(self) -> int:
        """The number of free parameters: β, the deltas and Σ."""
        deltas = self._estimates.structure.selector(self.G).shape[1]
        return int(self._system.free_coefficients + deltas + self._sigma_count)

    @property
    def df_residual(self) -> int:
        """G·N·Tm less `parameters`: the degrees of freedom of the t ratios."""
        return self.G * self._system.rows - self.parameters

    def _by_equation(self, matrix: Array) -> pd.DataFrame:
        names = [equation.response for equation in self._system.equations]
        return pd.DataFrame(matrix, index=names, columns=names, copy=True)

    @property
    def Sigma(self) -> pd.DataFrame:
        """The covariance of the innovations across equations."""
        return self._by_equation(self._estimates.sigma)

    @property
    def Sigma_corr(self) -> pd.DataFrame:
        """`Sigma` as correlations."""
        return self._by_equation(correlation(self._estimates.sigma))

    @property
    def Sigma_inv(self) -> pd.DataFrame:
        """The inverse of `Sigma`."""
        return self._by_equation(invert_positive(self._estimates.sigma))

    @property
    def R2(self) -> pd.Series:
        """Squared correlations of the responses with the fitted values: pooled, then each."""
        y = self._system.y
        fitted = y - self._innovations
        pairs = [(y.ravel(), fitted.ravel()), *zip(y.T, fitted.T, strict=True)]
        names = ["R2_pool", *(f"R2_eq{g + 1}" for g in range(self.G))]
        return pd.Series([squared_correlation(*pair) for pair in pairs], index=names)

    @property
    def BP(self) -> float | None:
        """The Breusch-Pagan statistic for a diagonal Σ."""
        return self._estimates.breusch_pagan

    @property
    def LMM(self) -> float | None:
        """The LM statistic for the spatial term that the model leaves out."""
        return self._estimates.marginal

    @property
    def fitted_values(self) -> pd.Series:
        """Y less the residuals, stacked by period, then equation, then unit."""
        return pd.Series(self._system.stacked(self._system.y - self._innovations))

    @property
    def Y(self) -> pd.DataFrame:
        """The responses as one column, stacked by period, then equation, then unit."""
        return pd.DataFrame({"Y": self._system.stacked(self._system.y)})

    @property
    def X(self) -> pd.DataFrame:
        """The block-diagonal regressors, in the rows of `Y`."""
        system, model = self._system, self._model
        check_dense_fits(self.G * system.rows, len(model.listed), "X")
        blocks = np.zeros((self.Tm, self.G, self.N, len(model.listed)))
        for g, equation in enumerate(system.equations):
            own = model.slots[system.equation_of == g]
            blocks[:, g][:, :, own] = equation.x.reshape(self.Tm, self.N, len(own))
        values = blocks.reshape(self.G * system.rows, len(model.listed))
        return pd.DataFrame(values, columns=model.labels, copy=False)

    @property
    def W(self) -> Sparse:
        """The weights as they were used, as a SciPy sparse array."""
        return None if self._system.weights is None else self._system.weights.sparse

    @property
    def listw_style(self) -> str | None:
        """spdep's letter for the weights' style."""
        return None if self._system.weights is None else self._system.weights.style

    @property
    def interval(self) -> Any:
        """The interval in which the spatial parameters were sought."""
        settings, structure = self._estimates.settings, self._estimates.structure
        weights = self._system.weights if structure.lag else self._system.error_weights
        if settings is None or weights is None or not len(self._delta_positions):
            return None
        asked = settings.search.interval or (-np.inf, np.inf)
        operator = weights._operator
        within = -1 / operator.norm <= asked[0] and asked[1] <= 1 / operator.norm
        return np.array(asked) if within else np.clip(asked, *operator.stable_interval)

    @property
    def Durbin(self) -> bool | str:
        """Whether regressors are lagged, or the formula that says which."""
        return self._model.recipe.durbin if self._kind in TYPES else False

    @property
    def method(self) -> str:
        """The `method` argument."""
        return str(self._call.get("method", "eigen"))

    @property
    def maxlagW(self) -> int | None:
        """The highest power of W in a three-stage fit's instruments."""
        return self._estimates.highest_power

    @property
    def zero_policy(self) -> bool:
        """Whether units without neighbours were allowed."""
        return self._model.recipe.islands != "refuse"

    @property
    def demean(self) -> bool:
        """Whether each unit's mean over time was removed."""
        return self._model.recipe.demean

    @property
    def converged(self) -> bool:
        """Whether the search met its tolerance."""
        return self._estimates.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """The summary's closing notes: warnings, and where R prints something else."""
        return (*self._estimates.notes, *map(difference, self._estimates.defects))


def squared_correlation(observed: Array, fitted: Array) -> float:
    """R², as spsur defines it. Constant fitted values explain nothing."""
    a, b = observed - observed.mean(), fitted - fitted.mean()
    if b @ b <= 1e-24 * (fitted @ fitted):
        return 0.0
    return float((a @ b) ** 2 / ((a @ a) * (b @ b)))
