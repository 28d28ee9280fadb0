"""A fitted panel with random effects, serial correlation and spatial dependence."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spsur_py import report
from spsur_py._types import Array, Indices
from spsur_py.design.row_map import sample_lines
from spsur_py.errors import Note, counted
from spsur_py.estimators.estimates import Kind
from spsur_py.estimators.serial.serial_ml import MEANINGS, SerialOptions, profile_of
from spsur_py.inference.distributions import chi_bar_p_value
from spsur_py.report import Block, Heading, Line
from spsur_py.results.fits.fit import Fit
from spsur_py.results.fits.parts import LogLikelihood, Residuals, criteria_line, estimates_table

_ERROR_COMPONENTS: tuple[Kind, ...] = ("random effects", "serial correlation", "spatial error")
# From here up the likelihood is so flat in phi that splm's search tends to stall.
_PERSISTENT = 0.97
_SPLM_LIMIT = 0.999
_FIELDS = (
    "coefficients rest.se arcoef errcomp vcov vcov.arcoef vcov.errcomp residuals fitted.values "
    "sigma2 sigma2_e sigma2_mu phi psi spatial_lag spatial_error type.des call errors logLik N Tm"
)


class SpremlFit(Fit):
    """A panel fitted by `spreml`. It is a `Fit` with splm's fields.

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

    _options: SerialOptions
    _instead_of_lm_tests = (
        "For a panel with these errors, use bsjktest(formula, data, index, listw)."
    )
    _usual_residuals = "raw"

    def keys(self) -> list[str]:
        """The fields' names."""
        return _FIELDS.split()

    def __getitem__(self, name: Any) -> Any:
        return self._covariance(self._betas) if name == "vcov" else super().__getitem__(name)

    def _block(self, *kinds: Kind) -> pd.DataFrame | None:
        positions = self._estimates.positions(*kinds)
        return self._covariance(positions) if len(positions) else None

    @property
    def _title(self) -> str:
        return f"{self.errors} with lag" if self._system.has_lag else self.errors

    def _facts(self) -> dict[str, Any]:
        lag = " + lag" if self._system.has_lag else ""
        return {"Type": self.errors + lag, "Unit effects": self._options.effects}

    @property
    def errors(self) -> str:
        """The error structure, such as "semsrre"."""
        return self._options.type

    @property
    def errcomp(self) -> pd.Series | None:
        """Those of phi, psi and lambda (the spatial error) that the model has."""
        return self._of_kind(*_ERROR_COMPONENTS)

    @property
    def vcov_errcomp(self) -> pd.DataFrame | None:
        """The covariance of `errcomp`."""
        return self._block(*_ERROR_COMPONENTS)

    arcoef = Fit.spatial_lag

    @property
    def vcov_arcoef(self) -> pd.DataFrame | None:
        """The variance of `arcoef`, the spatial lag."""
        return self._block("spatial lag")

    @property
    def phi(self) -> float:
        """Var(μ)/Var(e); zero in a model without random effects."""
        return float(self._estimates.by_equation("random effects")[0])

    @property
    def psi(self) -> float:
        """The serial correlation; zero in a model without it."""
        return float(self._estimates.by_equation("serial correlation")[0])

    @property
    def sigma2_e(self) -> float:
        """The variance of the innovations."""
        return float(self._estimates.sigma[0, 0])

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
        kinds: tuple[Kind, ...] = ("spatial lag", *_ERROR_COMPONENTS)
        parts = [kind for kind in kinds if len(self._estimates.positions(kind))]
        covering = " (which covers the effects too)" if self._options.filtered_effects else ""
        return f"ML panel with {', '.join(parts) or 'independent errors'}{covering}"

    @property
    def logLik(self) -> LogLikelihood:
        """The log-likelihood, with attributes `df` and `nobs`. `fit.logLik()` gives it too."""
        return self._log_likelihood()

    @property
    def _profiled(self) -> list[Kind]:
        """The parameters whose intervals come from the likelihood ratio."""
        panel = self._options
        kinds: list[Kind] = []
        if panel.joint and self.vcov_type == "classical":
            if panel.effects == "random":
                kinds += ["random effects", "serial correlation"]
            if self._system.has_lag and self._system.has_error:
                kinds += ["spatial error", "spatial lag"]
        return kinds

    def _p_values(self, positions: Indices, ratios: Array) -> Array:
        p_values = super()._p_values(positions, ratios)
        is_phi = np.isin(positions, self._estimates.positions("random effects"))
        if self._profiled and is_phi.any():
            root = profile_of(self._model, self._options, self._estimates).root_at_zero
            p_values[is_phi] = chi_bar_p_value(root**2, 1)
        return p_values

    def _limits(self, positions: Indices, errors: Array, level: float) -> Array:
        limits = super()._limits(positions, errors, level)
        columns = np.flatnonzero(np.isin(positions, self._estimates.positions(*self._profiled)))
        if len(columns):
            profile = profile_of(self._model, self._options, self._estimates)
            for column in columns:
                at = list(MEANINGS.values()).index(
                    self._estimates.parameters[positions[column]].kind
                )
                limits[:, column] = profile.interval(at, level, errors[column])
        return limits

    def _labelled(self, columns: Array, name: str) -> pd.Series:
        return super()._labelled(columns, name).iloc[:, 0].rename(name)

    @property
    def residuals(self) -> Residuals:
        """Ay − Xβ with A = I − rho·W, labelled by unit and period, period after period.

        Call it for another kind: `fit.residuals("filtered")` also applies I − lambda·W, and
        "reduced" is y − A⁻¹Xβ. All keep the unit effects and the serial correlation.
        """
        return Residuals._of(self._residual_table(None), self._residual_table)

    def fitted(self, type: str = "raw") -> pd.Series:
        """The response less `residuals(type)`."""
        return super().fitted(type)

    @property
    def fitted_values(self) -> pd.Series:
        """rho·Wy + Xβ."""
        return self.fitted()

    def _remarks(self) -> list[Note]:
        random, notes = self._options.effects == "random", []
        if random and self.phi == 0:
            text = "phi is estimated at zero, its limit, so it has no standard error."
            notes.append(Note("no-effects", text))
        elif random and self._profiled:
            text = (
                "phi's p-value is from the one-sided likelihood ratio; R's splm prints that of z."
            )
            notes.append(Note("one-sided", text))
        if random and self.psi > _PERSISTENT:
            text = "With psi so near 1, R's splm can stop at another phi, short of the peak."
            notes.append(Note("splm-differs", text))
        dependence = self._estimates.positions("serial correlation", "spatial error", "spatial lag")
        if (np.abs(self._estimates.values[dependence]) > _SPLM_LIMIT).any():
            text = f"R's splm prints other estimates: its search stops at ±{_SPLM_LIMIT}."
            notes.append(Note("splm-differs", text))
        if self._system.has_lag and self.vcov_type == "classical":
            if self._options.joint:
                text = (
                    "R's splm prints smaller standard errors for the coefficients: it takes the "
                    "spatial lag as known. [splm-se]"
                )
                notes.append(Note("splm-differs", text, defect="splm-se"))
            else:
                text = (
                    "With joint=False, as in splm, the coefficients' standard errors take the "
                    "spatial lag as known, and are too small."
                )
                notes.append(Note("small-errors", text))
        return notes

    def _blocks(self) -> Iterator[Block]:
        yield Heading(self.type_des)
        yield Line(f"{counted(self.N, 'unit')}, {counted(self.Tm, 'period')}")
        yield from map(Line, sample_lines(self._model.row_map))
        if self._model.imposed is not None:
            yield Line(f"Under {counted(self._model.imposed.count, 'linear restriction')}")
        others = self._table(self._deltas, None)
        others["term"] = [f"{row.term} ({row.kind})" for row in others.itertuples()]
        for title, rows in [
            (f"Coefficients: {self._responses[0]}", self._table(self._betas, None)),
            ("Dependence in space and time:", others),
        ]:
            if len(rows):
                yield from (Heading(title), estimates_table(rows, self._ratio_name))
        yield from (Line(), Line(report.SIGNIFICANCE_CODES), Line())
        yield Line(f"Variance of the innovations: {report.number(self.sigma2_e, 5)}")
        if self._options.effects == "random":
            shown = report.number(self.sigma2_mu, 5)
            yield Line(f"Variance of the random effects: {shown} (phi is the ratio of the two)")
        yield criteria_line(self)
