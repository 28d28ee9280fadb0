"""A fitted spatial SUR model: R's generics, as methods."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.errors import SpsurError, choose
from spsur_py.inference.distributions import critical_value
from spsur_py.results.fields import FitFields
from spsur_py.results.fit_parts import (
    InformationCriteria,
    LogLikelihood,
    Residuals,
    by_unit,
    interval_frame,
    regressor_kinds,
    tidy_frame,
)
from spsur_py.results.report import Summary

if TYPE_CHECKING:
    from spsur_py.results.impacts import Impacts
    from spsur_py.results.plots import EstimatesFigure


class SpsurFit(FitFields, InformationCriteria):
    """A spatial SUR model, fitted by `spsurml`, `spsur3sls`, `spsurtime` or `spsurgs3sls`.

    `fit["rest.se"]` and `fit.rest_se` give R's `fit$rest.se`; `fit.keys()` lists the fields.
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

    def summary(self) -> Summary:
        """The estimates in R's layout, as text or, in a notebook, as HTML."""
        from spsur_py.results.fit_summary import FitSummary

        return FitSummary(self)

    @property
    def _positions(self) -> Indices:
        """As R's coef() orders them."""
        return np.concatenate([self._delta_positions, self._beta_positions])

    @property
    def _equation_of(self) -> Indices:
        return np.concatenate([self._system.equation_of, np.tile(np.arange(self.G), 2)])

    @property
    def _t_df(self) -> int | None:
        """Many equations can leave no degrees of freedom; the normal then stands in for t."""
        return self.df_residual if self.df_residual > 0 else None

    def _need_covariance(self) -> Array:
        if self._estimates.covariance is None:
            raise SpsurError("This fit has no standard errors. Fit it again with cov=True.")
        return self._estimates.covariance

    def _wald_block(self, kind: str) -> tuple[Array, Array, list[str], list[str]]:
        """The estimates, covariance, labels and bare names of the "betas" or the "deltas"."""
        positions = self._beta_positions if kind == "betas" else self._delta_positions
        spelling = self._call.spelling
        names = [own.name for own in self._system.regressors]
        names += [spelling.lag] * self.G + [spelling.error] * self.G
        covariance = self._need_covariance()[np.ix_(positions, positions)]
        labels = list(self._labels[positions])
        return self._values[positions], covariance, labels, [names[at] for at in positions]

    def coef(self) -> pd.Series:
        """The spatial parameters, then β."""
        return self._series(self._values, self._positions)

    def vcov(self) -> pd.DataFrame:
        """The covariance of `coef()`."""
        positions, names = self._positions, self.coef().index
        covariance = self._need_covariance()[np.ix_(positions, positions)]
        return pd.DataFrame(covariance, index=names, columns=names)

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Intervals for `coef()`, or for the names in `parm`, from the summary's t distribution."""
        estimates = self.coef()
        margin = critical_value(level, self._t_df) * np.sqrt(np.diag(self.vcov()))
        return interval_frame(estimates, margin, level, parm)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row a parameter, equation by equation.

        The columns are equation, response, term (R's name), kind, estimate, std_error,
        statistic, p_value, conf_low and conf_high.
        """
        positions = np.concatenate([self._beta_positions, self._delta_positions])
        errors = np.full(len(self._values), np.nan) if self._errors is None else self._errors
        kinds = (
            regressor_kinds(self._system) + ["spatial lag"] * self.G + ["spatial error"] * self.G
        )
        columns = self._equation_of, self._labels, np.array(kinds), self._values, errors
        equation, terms, own_kinds, values, errors = (column[positions] for column in columns)
        return tidy_frame(
            self._system,
            equation,
            list(terms),
            own_kinds.tolist(),
            values,
            errors,
            level,
            self._t_df,
        )

    def _residuals(self, kind: str) -> Array:
        system, estimates = self._system, self._estimates
        kind = choose(
            "type", "reduced" if kind == "reduced-form" else kind, ("filtered", "raw", "reduced")
        )
        if kind == "filtered":
            return self._innovations
        raw = system.residuals(estimates.beta, estimates.lag, 0 * estimates.error)
        return raw if kind == "raw" else system.reduced_form(raw, estimates.lag)

    def _residual_table(self, kind: str) -> pd.DataFrame:
        return by_unit(self._model, self._residuals(kind), "residuals")

    @property
    def residuals(self) -> Residuals:
        """R's vector, stacked by period, then equation, then unit. Call it for a labelled table.

        `fit.residuals(type)` has one column an equation. With A = I − lag·W and B = I − error·W,
        "filtered" (the default, and R's) is B(Ay − Xβ), "raw" is Ay − Xβ, and "reduced" is
        y − A⁻¹Xβ.
        """
        vector = Residuals(self._system.stacked(self._innovations))
        vector._table = self._residual_table
        return vector

    def fitted(self, type: str = "filtered") -> pd.DataFrame:
        """The responses less `residuals(type)`, one column an equation, with unit labels."""
        return by_unit(self._model, self._system.y - self._residuals(type), "fitted_values")

    def logLik(self) -> LogLikelihood:
        """The log-likelihood, with attributes `df` and `nobs`."""
        if self.LL is None:
            raise SpsurError(
                f"A {self._estimates.estimator.upper()} fit has no likelihood. Fit the model by "
                "maximum likelihood, or use wald_betas() and wald_deltas()."
            )
        value = LogLikelihood(self.LL)
        value.df, value.nobs = self.parameters, self.G * self._system.rows
        return value

    def update(self, formula: str | None = None, **changes: Any) -> SpsurFit:
        """Fit the model again with another formula or other arguments.

        In `formula` a dot is what stood there before: ". ~ . + x" adds x to every equation, and
        ". ~ . | . - z" takes z out of the second. An argument set to None returns to its default.
        The new fit keeps this one's spelling.
        """
        from spsur_py.api.update import refit

        fit: SpsurFit = refit(self._call, self._model.codings, formula, changes)
        return fit

    def predict(
        self,
        newdata: Any = None,
        listw: Any = None,
        *,
        type: str = "reduced",
        index: Any = None,
        time: Any = None,
        zero_policy: bool | None = None,
    ) -> pd.DataFrame:
        """The expected responses, given the regressors alone.

        Parameters
        ----------
        newdata : DataFrame, optional
            The regressors of every unit, matched to the weights as the fit's data was. By default
            the fit's own. For a fit from matrices, a new X.
        listw : weights, optional
            Other weights, for other units or other links among the same units.
        type : {"reduced", "trend"}
            (I − lag·W)⁻¹(Xβ + WXθ), or Xβ + WXθ without the feedback through Wy.
        index, time, zero_policy : optional
            For `newdata` and `listw`, where the fit's settings do not suit them.

        Returns
        -------
        DataFrame
            One column an equation, with the rows and row labels of the data. Where periods are
            the equations, one row a unit, in the order in which the data first has them.
        """
        from spsur_py.results.prediction import predictions

        return predictions(self, newdata, listw, type, index, time, zero_policy)

    def impacts(self, R: int | None = None, **options: Any) -> Impacts:
        """Direct, indirect and total impacts, with `R` draws. See `impactspsur` for the options."""
        from spsur_py.api.impacts import impactspsur

        return impactspsur(self, R=R, **options)

    def plot(
        self,
        ci: float = 0.95,
        viewplot: bool = True,
        *,
        which: str = "all",
        by: str | None = None,
        intercept: bool = False,
    ) -> EstimatesFigure:
        """The estimates with their intervals, as a matplotlib figure.

        As in R, its `lplbetas` is a list with a figure for each equation, and its `pldeltas` a
        figure of the spatial parameters.

        Parameters
        ----------
        ci : float
            The intervals' level.
        viewplot : bool
            Hand the figure to pyplot, so that `plt.show()` and notebooks show it.
        which : {"all", "betas", "deltas"}
            Everything, the coefficients, or the spatial parameters.
        by : {"equation", "term"}, optional
            One panel an equation, or one a regressor, which is the default for many equations
            that share their regressors.
        intercept : bool
            Show the intercepts too.
        """
        from spsur_py.results.plots import plot_estimates

        return plot_estimates(
            self.tidy(ci), level=ci, which=which, by=by, intercept=intercept, viewplot=viewplot
        )

    def check_against_r(self, r_lib: str | Path | None = None, r: str | Path | None = None) -> Any:
        """Fit the same model with R's spsur, and set its numbers beside this fit's.

        This needs R with spsur installed. `r_lib` is the R library that holds the package, if it
        is not one that R searches anyway. `r` is the R program or its home folder; by default the
        one that R_HOME names, or else the first on the PATH.
        """
        from spsur_py.rcheck.check import check_against_r

        return check_against_r(self, r_lib, r)

    def to_r_script(self, folder: str | Path) -> Path:
        """Write an R script that fits this model, with its data and weights, into `folder`.

        Returns the script's path. R need not be installed.
        """
        from spsur_py.rcheck.script import to_r_script

        return to_r_script(self, folder)
