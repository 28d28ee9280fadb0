"""A fitted spatial SUR model: R's generics, as methods."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.errors import SpsurError, choose, suggestion
from spsur_py.inference.distributions import critical_value, two_sided_p_value
from spsur_py.results.fields import FitFields
from spsur_py.results.report import Summary

if TYPE_CHECKING:
    from spsur_py.results.impacts import Impacts
    from spsur_py.results.plots import EstimatesFigure


class Residuals(pd.Series):  # type: ignore[misc]
    """R has both `fit$residuals` and `residuals(fit)`, so this vector can also be called."""

    _metadata = ["_name", "_table"]  # noqa: RUF012
    _table: Callable[[str], pd.DataFrame]

    def __call__(self, type: Any = "filtered") -> Any:
        if isinstance(type, pd.DataFrame | pd.Series):
            return pd.Series(self)  # pandas calls whatever is callable, as in frame.assign()
        return self._table(type)


class LogLikelihood(float):
    """A number that carries its degrees of freedom `df` and sample size `nobs`, as R's does."""

    df: int
    nobs: int


class SpsurFit(FitFields):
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
        from spsur_py.results.fit_summary import summarise

        return summarise(self)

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
        positions = positions[np.argsort(self._equation_of[positions], kind="stable")]
        estimate, equation = self._values[positions], self._equation_of[positions]
        errors = self._errors
        error = np.full(len(positions), np.nan) if errors is None else errors[positions]
        ratio = estimate / np.where(error > 0, error, np.nan)
        margin = critical_value(level, self._t_df) * error
        kinds = [
            "intercept"
            if r.is_intercept
            else "regressor"
            if r.lag_of is None
            else "lagged regressor"
            for r in self._system.regressors
        ]
        kinds += ["spatial lag"] * self.G + ["spatial error"] * self.G
        return pd.DataFrame(
            {
                "equation": equation + 1,
                "response": [self._system.equations[g].response for g in equation],
                "term": list(self._labels[positions]),
                "kind": [kinds[at] for at in positions],
                "estimate": estimate,
                "std_error": error,
                "statistic": ratio,
                "p_value": two_sided_p_value(ratio, self._t_df),
                "conf_low": estimate - margin,
                "conf_high": estimate + margin,
            }
        )

    def _by_unit(self, columns: Array, prefix: str) -> pd.DataFrame:
        """One column an equation; one row a unit, or a unit and period."""
        sample = self._model.sample
        units = sample.all_units if self._model.recipe.na_action == "exclude" else sample.units
        rows = units
        if self.Tm > 1:
            repeated = units[np.tile(np.arange(len(units)), self.Tm)]
            rows = pd.MultiIndex.from_arrays([repeated, sample.periods.repeat(len(units))])
        names = [f"{prefix}_eq{g + 1}" for g in range(self.G)]
        return pd.DataFrame(self._padded(columns).reshape(-1, self.G), index=rows, columns=names)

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
        return self._by_unit(self._residuals(kind), "residuals")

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
        return self._by_unit(self._system.y - self._residuals(type), "fitted_values")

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

    def AIC(self, k: float = 2) -> float:
        """−2·logLik + k·parameters."""
        return -2 * self.logLik() + k * self.parameters

    def BIC(self) -> float:
        """AIC with k = ln(G·N·Tm). R takes ln(G)."""
        return self.AIC(float(np.log(self.logLik().nobs)))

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


def interval_frame(estimates: pd.Series, margin: Array, level: float, parm: Any) -> pd.DataFrame:
    """R's confint() table, for all rows or those that `parm` names."""
    return limits_frame(estimates - margin, estimates + margin, level, parm)


def limits_frame(low: pd.Series, high: pd.Series, level: float, parm: Any) -> pd.DataFrame:
    """`interval_frame` for intervals that need not be symmetric."""
    tail = 100 * (1 - level) / 2
    table = pd.DataFrame({f"{tail:.4g} %": low, f"{100 - tail:.4g} %": high})
    if parm is None:
        return table
    if isinstance(parm, float):
        raise SpsurError(f"The first option, parm, names parameters. Write level={parm}.")
    names, known = list(parm) if np.ndim(parm) else [parm], table.index.unique(0)
    for name in names:
        if name not in known:
            raise SpsurError(f"There is no parameter {name!r}.{suggestion(name, known)}")
    return table.loc[names]
