"""A fitted panel with random effects, serial correlation and spatial dependence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.model import Model
from spsur_py.errors import choose, counted, flag
from spsur_py.estimators.serial_likelihood import EFFECTS, ERROR, LAG, SERIAL
from spsur_py.estimators.serial_ml import SerialEstimates
from spsur_py.inference.distributions import critical_value
from spsur_py.results import report
from spsur_py.results.base import Result
from spsur_py.results.call import Call
from spsur_py.results.fit_parts import (
    InformationCriteria,
    LogLikelihood,
    Residuals,
    by_unit,
    interval_frame,
    regressor_kinds,
    tidy_frame,
)
from spsur_py.results.notes import sample_lines
from spsur_py.results.report import Block, Heading, Line, Summary
from spsur_py.results.spelling import SPLM_ARGUMENTS

if TYPE_CHECKING:
    from spsur_py.results.plots import EstimatesFigure

# In the order of the estimator's parameters.
MEANINGS = {
    "phi": "random effects",
    "psi": "serial correlation",
    "lambda": "spatial error",
    "rho": "spatial lag",
}
_NAMES = list(MEANINGS)
# From here up the likelihood is so flat in phi that splm's search tends to stall.
_PERSISTENT = 0.97
_FIELDS = (
    "coefficients rest.se arcoef errcomp vcov vcov.arcoef vcov.errcomp residuals fitted.values "
    "sigma2 sigma2_e sigma2_mu phi psi spatial_lag spatial_error type.des call errors logLik N Tm"
)


class _CallableLogLikelihood(LogLikelihood):
    """splm has both `fit$logLik` and `logLik(fit)`."""

    def __call__(self) -> _CallableLogLikelihood:
        return self


class _RawResiduals(Residuals):
    def __call__(self, type: Any = "raw") -> Any:
        return super().__call__(type)


class SpremlFit(Result, InformationCriteria):
    """A panel fitted by `spreml`. It has splm's fields, which `fit.keys()` lists.

    rho is the spatial lag and lambda the spatial error, the reverse of splm's names.

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(7, 7))
    >>> data = sp.dgp_spreml(W, 6, [1, 2], spatial_lag=0.3, psi=0.5, seed=1)
    >>> fit = sp.spreml("y ~ x1", data, ("unit", "time"), W, errors="sr", lag=True)
    >>> list(fit.tidy()["term"])
    ['(Intercept)', 'x1', 'psi', 'rho']
    """

    def __init__(
        self,
        call: Call,
        model: Model,
        errors: str,
        estimates: SerialEstimates,
        notes: Sequence[str],
    ) -> None:
        self._call, self._model, self._errors = call, model, errors
        self._estimates, self._notes = estimates, tuple(notes)

    def keys(self) -> list[str]:
        """The fields' names."""
        return _FIELDS.split()

    def __getitem__(self, name: Any) -> Any:
        if name == "vcov":
            names = self._regressors
            return pd.DataFrame(self._estimates.beta_covariance, names, names, copy=True)
        return super().__getitem__(name)

    @property
    def _regressors(self) -> list[str]:
        return [regressor.name for regressor in self._model.system.regressors]

    def _free(self, among: Sequence[int] = (EFFECTS, SERIAL, ERROR, LAG)) -> list[int]:
        return [at for at in among if self._estimates.components[at]]

    def _series(self, *among: int) -> pd.Series | None:
        free = self._free(among)
        values = self._estimates.parameters[free]
        return pd.Series(values, [_NAMES[at] for at in free]) if free else None

    def _block(self, *among: int) -> pd.DataFrame | None:
        free = self._free(among)
        names = [_NAMES[at] for at in free]
        block = self._estimates.parameter_covariance[np.ix_(free, free)]
        return pd.DataFrame(block, names, names) if free else None

    @property
    def call(self) -> Call:
        """The call that made this fit."""
        return self._call

    @property
    def errors(self) -> str:
        """The error structure, such as "semsrre"."""
        return self._errors

    @property
    def N(self) -> int:
        """The number of units."""
        return self._model.system.units

    @property
    def Tm(self) -> int:
        """The number of periods."""
        return self._model.system.periods

    @property
    def coefficients(self) -> pd.Series:
        """β."""
        return pd.Series(self._estimates.beta, self._regressors, copy=True)

    @property
    def rest_se(self) -> pd.Series:
        """β's standard errors, given the other parameters, as splm prints them."""
        return pd.Series(np.sqrt(np.diag(self._estimates.beta_covariance)), self._regressors)

    @property
    def errcomp(self) -> pd.Series | None:
        """Those of phi, psi and lambda (the spatial error) that the model has."""
        return self._series(EFFECTS, SERIAL, ERROR)

    @property
    def vcov_errcomp(self) -> pd.DataFrame | None:
        """The covariance of `errcomp`."""
        return self._block(EFFECTS, SERIAL, ERROR)

    @property
    def arcoef(self) -> pd.Series | None:
        """rho, the spatial lag, if the model has one."""
        return self._series(LAG)

    spatial_lag = arcoef

    @property
    def vcov_arcoef(self) -> pd.DataFrame | None:
        """The variance of `arcoef`."""
        return self._block(LAG)

    @property
    def spatial_error(self) -> pd.Series | None:
        """lambda, the spatial error, if the model has one."""
        return self._series(ERROR)

    @property
    def phi(self) -> float:
        """Var(μ)/Var(e); zero in a model without random effects."""
        return float(self._estimates.parameters[EFFECTS])

    @property
    def psi(self) -> float:
        """The serial correlation; zero in a model without it."""
        return float(self._estimates.parameters[SERIAL])

    @property
    def sigma2_e(self) -> float:
        """The variance of the innovations."""
        return self._estimates.variance

    @property
    def sigma2_mu(self) -> float:
        """The variance of the unit effects."""
        return self.phi * self.sigma2_e

    @property
    def sigma2(self) -> pd.Series:
        """The variances by splm's names: idios is Var(e), id is Var(μ), and one is their sum."""
        parts = {"idios": self.sigma2_e, "id": self.sigma2_mu}
        return pd.Series({"one": sum(parts.values()), **parts})

    @property
    def type_des(self) -> str:
        """The model in words."""
        parts = [MEANINGS[_NAMES[at]] for at in self._free((LAG, EFFECTS, SERIAL, ERROR))]
        covering = " (which covers the effects too)" * self._errors.startswith("sem2")
        return f"ML panel with {', '.join(parts) or 'independent errors'}{covering}"

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self._estimates.summit.converged

    @property
    def parameters(self) -> int:
        """The number of estimated parameters, Var(e) among them."""
        return len(self._estimates.beta) + len(self._free()) + 1

    @property
    def logLik(self) -> _CallableLogLikelihood:
        """The log-likelihood, with attributes `df` and `nobs`. `fit.logLik()` gives it too."""
        value = _CallableLogLikelihood(self._estimates.summit.loglik)
        value.df, value.nobs = self.parameters, self._model.system.rows
        return value

    def coef(self) -> pd.Series:
        """Those of phi, psi, lambda and rho that the model has, then β."""
        free, estimates = self._free(), self._estimates
        values = np.concatenate([estimates.parameters[free], estimates.beta])
        return pd.Series(values, [_NAMES[at] for at in free] + self._regressors)

    def _covariance(self, joint: bool = False) -> Array:
        free, estimates = self._free(), self._estimates
        own, count = estimates.parameter_covariance[np.ix_(free, free)], len(free)
        drift = np.vstack([np.eye(count), estimates.beta_drift[:, free] * joint])
        covariance: Array = drift @ np.nan_to_num(own) @ drift.T
        covariance[:count, :count] = own
        covariance[count:, count:] += estimates.beta_covariance
        return covariance

    def vcov(self, joint: bool = False) -> pd.DataFrame:
        """The covariance of `coef()`.

        As in splm, β's block takes the other parameters as known, which understates it in a model
        with a spatial lag. `joint=True` gives the inverse of the whole observed information.
        """
        names = self.coef().index
        return pd.DataFrame(self._covariance(flag("joint", joint)), names, names)

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Normal intervals for `coef()`, or for the names in `parm`."""
        margin = critical_value(level) * np.sqrt(np.diag(self._covariance()))
        return interval_frame(self.coef(), margin, level, parm)

    def _wald_block(self, kind: str) -> tuple[Array, Array, list[str], list[str]]:
        """The estimates, covariance, labels and bare names of the "betas" or the "deltas"."""
        part = slice(len(self._free()), None) if kind == "betas" else slice(len(self._free()))
        estimates = self.coef().iloc[part]
        names = list(estimates.index)
        return estimates.to_numpy(), self._covariance()[part, part], names, names

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row a parameter, with the columns of `SpsurFit.tidy`."""
        system, free, estimates = self._model.system, self._free(), self.coef()
        order: Indices = np.roll(np.arange(len(estimates)), -len(free))
        values, errors = estimates.to_numpy()[order], np.sqrt(np.diag(self._covariance()))[order]
        kinds = regressor_kinds(system) + [MEANINGS[_NAMES[at]] for at in free]
        return tidy_frame(
            system, 0 * order, list(estimates.index[order]), kinds, values, errors, level
        )

    def update(self, formula: str | None = None, **changes: Any) -> Any:
        """Fit again with other arguments, or a formula in which a dot is what stood there."""
        from spsur_py.api.update import refit

        changes = {SPLM_ARGUMENTS.get(name, name): value for name, value in changes.items()}
        return refit(self._call, self._model.codings, formula, changes)

    def plot(self, ci: float = 0.95, viewplot: bool = True, **options: Any) -> EstimatesFigure:
        """The estimates with their intervals. `which` and `intercept` are as in `SpsurFit.plot`."""
        from spsur_py.results.plots import plot_estimates

        return plot_estimates(self.tidy(ci), level=ci, viewplot=viewplot, **options)

    def _residuals(self, kind: str) -> Array:
        kinds = ("raw", "filtered", "reduced")
        kind = choose("type", "reduced" if kind == "reduced-form" else kind, kinds)
        system, estimates = self._model.system, self._estimates
        lag, error = estimates.parameters[[LAG]], estimates.parameters[[ERROR]]
        found = system.residuals(estimates.beta, lag, error * (kind == "filtered"))
        return (system.reduced_form(found, lag) if kind == "reduced" else found)[:, 0]

    def _labelled(self, values: Array, name: str) -> pd.Series:
        return by_unit(self._model, values, name).iloc[:, 0].rename(name)

    def _residual_series(self, kind: str) -> pd.Series:
        return self._labelled(self._residuals(kind), "residuals")

    @property
    def residuals(self) -> Residuals:
        """Ay − Xβ with A = I − rho·W, labelled by unit and period, period after period.

        Call it for another kind: `fit.residuals("filtered")` also applies I − lambda·W, and
        "reduced" is y − A⁻¹Xβ. All keep the unit effects and the serial correlation.
        """
        vector = _RawResiduals(self._residual_series("raw"))
        vector._table = self._residual_series
        return vector

    def fitted(self, type: str = "raw") -> pd.Series:
        """The response less `residuals(type)`."""
        y = self._model.system.equations[0].y
        return self._labelled(y - self._residuals(type), "fitted_values")

    @property
    def fitted_values(self) -> pd.Series:
        """rho·Wy + Xβ."""
        return self.fitted()

    @property
    def notes(self) -> tuple[str, ...]:
        """The printout's closing notes."""
        components, notes = self._estimates.components, list(self._notes)
        if components.effects and self.phi == 0:
            notes.append(
                "phi is estimated at zero, its limit, so it has no standard error and the others "
                "hold it there."
            )
        if components.effects and self.psi > _PERSISTENT:
            notes.append("With psi so near 1, R's splm can stop at another phi, short of the peak.")
        if components.lag or components.error:
            notes.append("R's splm swaps the names: its lambda is the lag and its rho the error.")
        if components.lag:
            notes.append(
                "As in splm, the coefficients' standard errors take the spatial lag as known; "
                "vcov(joint=True) allows for its estimation."
            )
            notes.append("splm gives other residuals and fitted values: it leaves out the lag.")
        return tuple(notes)

    def summary(self) -> Summary:
        """The estimates, as text or, in a notebook, as HTML."""
        return Summary([*self._blocks(), *report.note_lines(self.notes)])

    def _blocks(self) -> Iterator[Block]:
        table, count = self.tidy(), len(self._estimates.beta)
        yield Heading("Call:")
        yield Line(repr(self._call))
        yield Heading(self.type_des)
        yield Line(f"{counted(self.N, 'unit')}, {counted(self.Tm, 'period')}")
        yield from map(Line, sample_lines(self._model.sample))
        named = [f"{_NAMES[at]} ({MEANINGS[_NAMES[at]]})" for at in self._free()]
        for title, rows, labels in [
            (
                f"Coefficients: {self._model.system.equations[0].response}",
                table[:count],
                self._regressors,
            ),
            ("Dependence in space and time:", table[count:], named),
        ]:
            if labels:
                yield Heading(title)
                estimate, error, p = rows[["estimate", "std_error", "p_value"]].to_numpy().T
                yield report.coefficient_table(labels, estimate, error, p, "z")
        yield Line()
        yield Line(report.SIGNIFICANCE_CODES)
        yield Line()
        yield Line(f"Variance of the innovations: {report.number(self.sigma2_e, 5)}")
        if self._estimates.components.effects:
            shown = report.number(self.sigma2_mu, 5)
            yield Line(f"Variance of the random effects: {shown} (phi is the ratio of the two)")
        yield Line(
            f"Log-Likelihood: {self.logLik:.3f}  AIC: {self.AIC():.3f}  BIC: {self.BIC():.3f}"
        )
