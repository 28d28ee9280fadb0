"""A fitted SUR panel: R's generics, as methods."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.model_matrix import replay
from spsur_py.design.sample import as_frame, index_names, key_column
from spsur_py.errors import DataError, SpsurError, choose, counted, listing
from spsur_py.inference.distributions import critical_value
from spsur_py.results.fit_parts import (
    InformationCriteria,
    LogLikelihood,
    Residuals,
    by_unit,
    interval_frame,
    regressor_kinds,
    tidy_frame,
)
from spsur_py.results.hypothesis import HypothesisTest
from spsur_py.results.report import Summary
from spsur_py.results.surpanel_fields import SurPanelFields
from spsur_py.results.surpanel_summary import summarise
from spsur_py.weights.ids import match_ids

if TYPE_CHECKING:
    from spsur_py.results.plots import EstimatesFigure


class SurPanelFit(SurPanelFields, InformationCriteria):
    """A SUR panel with spatial error components, fitted by `spsurpanel`.

    `fit.keys()` lists the fields. Tests and intervals use the normal distribution.

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(10, 10))
    >>> data = sp.dgp_spsurpanel(W, Tm=5, spatial_error=0.4, seed=1)
    >>> fit = sp.spsurpanel("y1 | y2 ~ x1 | x2", data, ("unit", "time"), W)
    >>> fit.Sigma_mu.shape, fit.unit_effects.shape, fit.residuals().shape
    ((2, 2), (100, 2), (500, 2))
    """

    def summary(self) -> Summary:
        """The estimates, as text or, in a notebook, as HTML."""
        return summarise(self)

    def _wald_block(self, kind: str) -> tuple[Array, Array, list[str], list[str]]:
        """The estimates, covariance, labels and bare names of the "betas" or the "deltas"."""
        estimates = self._estimates
        if kind == "betas":
            return estimates.beta, estimates.beta_covariance, self._model.labels, self._model.names
        values, covariance = self._deltas
        unknown = np.array(self._delta_labels)[np.isnan(np.diag(covariance))]
        if len(unknown):
            raise SpsurError(
                f"A Wald test needs a standard error for {listing(unknown)}, and this fit has "
                "none: see the notes of its summary."
            )
        return values, covariance, self._delta_labels, ["lambda"] * len(values)

    def coef(self) -> pd.Series:
        """The spatial parameters, then β."""
        values = np.concatenate([self._deltas[0], self._estimates.beta])
        return pd.Series(values, index=self._delta_labels + self._model.labels)

    def vcov(self) -> pd.DataFrame:
        """The covariance of `coef()`. In large samples β and lambda are uncorrelated."""
        names, count = self.coef().index, len(self._delta_labels)
        covariance = np.zeros((len(names),) * 2)
        covariance[:count, :count] = self._deltas[1]
        covariance[count:, count:] = self._estimates.beta_covariance
        return pd.DataFrame(covariance, index=names, columns=names)

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Intervals for `coef()`, or for the names in `parm`."""
        margin = critical_value(level) * np.sqrt(np.diag(self.vcov()))
        return interval_frame(self.coef(), margin, level, parm)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row a parameter, equation by equation, with the columns of `SpsurFit.tidy`."""
        system, (deltas, covariance) = self._model.system, self._deltas
        owners = np.concatenate([system.equation_of, np.arange(len(deltas))])
        kinds = regressor_kinds(system) + ["spatial error"] * len(deltas)
        values = np.concatenate([self._estimates.beta, deltas])
        errors = np.sqrt(np.r_[np.diag(self._estimates.beta_covariance), np.diag(covariance)])
        labels = self._model.labels + self._delta_labels
        return tidy_frame(system, owners, labels, kinds, values, errors, level)

    def _residuals(self, kind: str) -> Array:
        kind = choose("type", kind, ("filtered", "raw", "composite"))
        system = self._model.system
        composite = system.y - system.linear_part(self._estimates.beta)
        if kind == "composite":
            return composite
        raw: Array = composite - np.tile(self._unit_effects, (self.Tm, 1))
        return raw if kind == "raw" else self._process.filtered(raw, self._estimates.error)

    def _residual_table(self, kind: str) -> pd.DataFrame:
        return by_unit(self._model, self._residuals(kind), "residuals")

    @property
    def residuals(self) -> Residuals:
        """The vector stacked by period, then equation, then unit. Call it for a labelled table.

        In `fit.residuals(type)`, "composite" is y − Xβ, "raw" is that less the unit effects, and
        "filtered" (the default) is H⁻¹ times the raw ones: the estimate of v.
        """
        vector = Residuals(self._model.system.stacked(self._residuals("filtered")))
        vector._table = self._residual_table
        return vector

    def fitted(self, type: str = "filtered") -> pd.DataFrame:
        """The responses less `residuals(type)`. With "raw" these are the values of `predict()`."""
        return by_unit(self._model, self._model.system.y - self._residuals(type), "fitted_values")

    def predict(self, newdata: Any = None) -> pd.DataFrame:
        """Xβ plus the unit's effect: under random effects, the best linear unbiased predictor.

        Parameters
        ----------
        newdata : DataFrame, optional
            The unit column and the regressors, for any of the fit's units in any order. By default
            the fit's own data, where the rows of dropped units are NaN.

        Returns
        -------
        DataFrame
            One column an equation, with the rows and row labels of the data.
        """
        system, beta = self._model.system, self._estimates.beta
        frame = self._call.get("data") if newdata is None else as_frame(newdata)
        values = np.full((len(frame), self.G), np.nan)
        if newdata is None:
            values[self._model.sample.rows.ravel()] = system.y - self._residuals("raw")
            return pd.DataFrame(values, index=frame.index, columns=self._responses)
        values[:] = self._unit_effects[self._positions_of_units(frame)]
        for g, coding in enumerate(self._model.codings):
            x, own = (
                replay(coding, frame, np.arange(len(frame))).values,
                beta[system.equation_of == g],
            )
            # An intercept comes first, and fixed effects have taken its place.
            values[:, g] += x[:, x.shape[1] - len(own) :] @ own
        return pd.DataFrame(values, index=frame.index, columns=self._responses)

    def _positions_of_units(self, frame: pd.DataFrame) -> Indices:
        sample = self._model.sample
        column = key_column(frame, index_names(self._model.recipe.index)[0], "newdata")
        codes, labels = pd.factorize(column)
        found = match_ids(labels, sample.units)
        unseen = labels[found < 0]
        if len(unseen):
            dropped = len(sample.dropped) and (match_ids(unseen, sample.dropped) >= 0).any()
            raise DataError(
                f"newdata has {counted(len(unseen), 'unit')} that the fit has not seen: "
                f"{listing(unseen)}."
                + " Units with missing values were left out of the fit."
                * bool(dropped)
            )
        positions: Indices = found[codes]
        return positions

    def logLik(self) -> LogLikelihood:
        """The log-likelihood, with `df` and `nobs`. With fixed effects, of the demeaned data."""
        if self.LL is None:
            raise SpsurError(
                "This fit has no likelihood: that needs method='ml', and effects other than "
                "'averaged'. wald_betas() and wald_deltas() work without one."
            )
        value = LogLikelihood(self.LL)
        value.df = self.parameters
        value.nobs = self.G * self.N * (self.Tm - self._options.lee_yu)
        return value

    def hausmantest(self) -> HypothesisTest:
        """Random against fixed effects. See `hausmantest`."""
        from spsur_py.api.hausmantest import hausmantest

        return hausmantest(self)

    def update(self, formula: str | None = None, **changes: Any) -> SurPanelFit:
        """Fit again with another formula, in which a dot is what stood there, or other arguments.

        An argument set to None returns to its default, but errors=None drops the spatial error.
        """
        from spsur_py.api.update import refit

        if changes.get("errors", "") is None:
            changes["errors"] = "none"
        fit: SurPanelFit = refit(self._call, self._model.codings, formula, changes)
        return fit

    def plot(self, ci: float = 0.95, viewplot: bool = True, **options: Any) -> EstimatesFigure:
        """The estimates with their intervals. The options are those of `SpsurFit.plot`."""
        from spsur_py.results.plots import plot_estimates

        return plot_estimates(self.tidy(ci), level=ci, viewplot=viewplot, **options)
