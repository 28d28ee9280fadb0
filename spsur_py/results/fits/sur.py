"""A spatial SUR fit, with R's fields under the names of both spellings."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices, Sparse
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.parameters import SurDetails, covariance_count
from spsur_py.estimators.sur.fit import MLOptions
from spsur_py.estimators.sur.information import with_sigma
from spsur_py.linalg import correlation, invert_positive
from spsur_py.report import Block
from spsur_py.resources import check_dense_fits
from spsur_py.results.fits.fit import Fit
from spsur_py.results.fits.panel_fields import PanelFields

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


class SpsurFit(PanelFields):
    """A spatial SUR model, fitted by `spsurml`, `spsur3sls`, `spsurtime` or `spsurgs3sls`.

    It is a `Fit` with R's fields. The names of spsur 1.0.0.4, such as `betas`, work too.
    `spatial_lag` and `spatial_error` mean the same in both of R's spellings.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80 + UE80", data, listw=W, type="slm")
    >>> fit.spatial_lag.round(2).to_dict()
    {'rho_1': 0.57, 'rho_2': 0.69}
    >>> fit.residuals().shape
    (3085, 2)
    """

    _estimates: Estimates[SurDetails]

    def keys(self) -> list[str]:
        """The fields' names in this fit's spelling. The other spelling's work too."""
        return [
            *_FIELDS[self.spelling],
            *["maxlagW"] * (self.maxlagW is not None),
            *self._panel_keys(),
        ]

    def _blocks(self) -> Iterator[Block]:
        from spsur_py.results.fits.summary import sur_blocks

        return sur_blocks(self)

    def _facts(self) -> dict[str, Any]:
        found = {"Type": self.type.upper(), "Unit effects": "demeaned" if self.demean else None}
        found["Effects"] = self.effects
        return found | ({"Breusch-Pagan": self.BP} if self.G > 1 else {})

    betas, se_betas, se_deltas, llsur = Fit.coefficients, Fit.rest_se, Fit.deltas_se, Fit.LL

    @property
    def spelling(self) -> str:
        """'current', or 'paper' for the older one: which of R's interfaces names the parameters."""
        return self._call.spelling.name

    @property
    def type(self) -> str:
        """The model type, such as 'slm'."""
        return self._options.type

    @property
    def p(self) -> Any:
        """The number of regressors in each equation."""
        return np.array(
            [sum(not own.role for own in eq.regressors) for eq in self._system.equations]
        )

    def _limits(self, positions: Indices, errors: Array, level: float) -> Array:
        stretched = self._estimates.joint_covariance
        if stretched is not None:
            errors = np.sqrt(np.abs(stretched.diagonal()))[positions]
        return super()._limits(positions, errors, level)

    def _by_equation_order(self) -> Indices:
        """R's order for a three-stage covariance: each lag beside its β, then the errors."""
        estimates, errors = self._estimates, self._estimates.positions("spatial error")
        parts = [np.setdiff1d(self._deltas, errors), self._betas]
        positions = np.concatenate(parts if estimates.details.instruments is None else parts[::-1])
        equations = [estimates.parameters[at].equation for at in positions]
        return np.concatenate([positions[np.argsort(equations, kind="stable")], errors])

    def _full_covariance(self, sigma_first: bool) -> pd.DataFrame | None:
        estimates, diagonal = self._estimates, self._options.ties.diagonal
        if estimates.covariance is None:
            return None
        if self._options.is_instrumental:
            return self._covariance(self._by_equation_order())
        covariance, count = estimates.covariance, len(estimates.values)
        labels, sigmas = self._labels(np.arange(count)), np.arange(0)
        if (
            estimates.details.mean_traces is not None
            and self.deltas is not None
            and not estimates.original
        ):
            size = count + covariance_count(self.G, diagonal)
            check_dense_fits(size, 6 * size, "The covariance with Σ's elements", "Use vcov().")
            equation, traces = (
                np.array([own.equation for own in estimates.parameters]),
                np.zeros(count),
            )
            lags, errors = np.split(estimates.details.mean_traces, 2)
            for at, own in (
                (estimates.positions("spatial lag"), lags),
                (estimates.positions("spatial error"), errors),
            ):
                traces[at] = own[equation[at]]
            rows = estimates.observations // self.G
            covariance = with_sigma(covariance, estimates.sigma, equation, traces, rows, diagonal)
            sigmas, gap = np.arange(count, size), "_" if self.G > 9 else ""
            pairs = np.diag_indices(self.G) if diagonal else np.triu_indices(self.G)
            labels += [f"sigma{i + 1}{gap}{j + 1}" for i, j in zip(*pairs, strict=True)]
        parts = [self._betas, self._deltas, sigmas]
        order = np.concatenate(parts[::-1] if sigma_first else parts)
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
        """`resvar` in the older spelling's order: β, the deltas, Σ's elements."""
        return self._full_covariance(sigma_first=False)

    @property
    def df_residual(self) -> int:
        """`nobs` less `parameters`."""
        return self.nobs - self.parameters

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
    def BP(self) -> float | None:
        """The Breusch-Pagan statistic for a diagonal Σ."""
        return self._estimates.details.breusch_pagan

    @property
    def LMM(self) -> float | None:
        """The LM statistic for the spatial term that the model leaves out."""
        return self._estimates.details.marginal

    @property
    def fitted_values(self) -> pd.Series:
        """Y less the residuals, stacked by period, then equation, then unit."""
        return pd.Series(self._system.stacked(self._system.y - self._residuals()))

    @property
    def Y(self) -> pd.DataFrame:
        """The responses as one column, stacked by period, then equation, then unit."""
        return pd.DataFrame({"Y": self._system.stacked(self._system.y)})

    @property
    def X(self) -> pd.DataFrame:
        """The block-diagonal regressors, in the rows of `Y`."""
        system, model = self._system, self._model
        check_dense_fits(self.G * system.panel.rows, len(model.listed), "X")
        blocks = np.zeros((self.Tm, self.G, self.N, len(model.listed)))
        for g, equation in enumerate(system.equations):
            slots = model.slots[system.equation_of == g]
            own = slots < len(model.listed)
            blocks[:, g][:, :, slots[own]] = system.panel.grid(equation.x[:, own])
        values = blocks.reshape(self.G * system.panel.rows, len(model.listed))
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
        """The interval of the search: R's own, unless an estimate lies beyond that."""
        options, system = self._options, self._system
        weights = system.lag_weights if system.has_lag else system.error_weights
        if not isinstance(options, MLOptions) or weights is None or self.deltas is None:
            return None
        asked = options.search.interval
        if asked is None and weights._is_row_standardised and "false-bound" not in self._defects:
            asked = self._call.spelling.fixed_interval(self._call.method)
        asked = asked or (-np.inf, np.inf)
        operator = weights._operator
        within = -1 / operator.norm <= asked[0] and asked[1] <= 1 / operator.norm
        return np.array(asked) if within else np.clip(asked, *operator.stable_interval)

    @property
    def Durbin(self) -> bool | str:
        """Whether regressors are lagged, or the formula that says which."""
        return self._model.recipe.durbin

    @property
    def method(self) -> str:
        """The `method` argument."""
        return self._call.method

    @property
    def maxlagW(self) -> int | None:
        """The highest power of W in a three-stage fit's instruments."""
        return getattr(self._options, "highest_power", None)

    @property
    def zero_policy(self) -> bool:
        """Whether units without neighbours were allowed."""
        return self._model.recipe.islands != "refuse"

    @property
    def het(self) -> bool:
        """Whether the estimates and their standard errors allow for heteroskedasticity."""
        return self._options.het

    @property
    def demean(self) -> bool:
        """Whether each unit's mean over time was removed."""
        return self._model.recipe.demean

    def check_against_r(self, r_lib: str | Path | None = None, r: str | Path | None = None) -> Any:
        """Fit the same model with R's spsur, and set its numbers beside this fit's.

        This needs R with spsur installed. `r_lib` is the R library that holds the package, if it
        is not one that R searches anyway. `r` is the R program or its home folder; by default the
        one that R_HOME names, or else the first on the PATH.
        """
        from spsur_py.api.scripts.fit_in_r import check_against_r

        return check_against_r(self, r_lib, r)

    def to_r_script(self, folder: str | Path) -> Path:
        """Write an R script that fits this model, with its data and weights, into `folder`.

        Returns the script's path. R need not be installed.
        """
        from spsur_py.api.scripts.fit_in_r import to_r_script

        return to_r_script(self, folder)
