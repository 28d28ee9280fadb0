"""A fitted SUR panel with spatial error components."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd

from spsur_py import report
from spsur_py._types import Array
from spsur_py.design.row_map import sample_lines
from spsur_py.errors import Note, choose, counted, option
from spsur_py.estimators.components.strata import ErrorProcess
from spsur_py.estimators.components.sur_panel import ComponentsOptions, unit_effects
from spsur_py.estimators.estimates import Estimates
from spsur_py.report import Block, Heading, Line
from spsur_py.results.fits.fit import Fit
from spsur_py.results.fits.parts import criteria_line, equation_tables, sizes_line
from spsur_py.results.hypothesis import HypothesisTest

_FIELDS = [
    *("call", "effects", "errors", "method", "G", "N", "Tm", "coefficients", "rest.se"),
    *("spatial_error", "deltas", "deltas.se", "Sigma_mu", "Sigma_v", "unit_effects", "residuals"),
    *("LL", "parameters", "converged", "notes"),
]
_EFFECTS = {
    "random": "random effects",
    "fixed": "fixed effects",
    "pooled": "pooled, without unit effects",
    "averaged": "the mean of one fit a period",
}
_PROCESSES = {
    "sar": "autoregressive (SAR): u = lambda·Wu + e",
    "sma": "a moving average (SMA): u = e + lambda·We",
}


class SurPanelFit(Fit):
    """A SUR panel with spatial error components, fitted by `spsurpanel`.

    It is a `Fit` whose tests and intervals use the normal distribution, or with fixed effects the
    t of `spsurml`. In `residuals(type)`, "composite" is y − Xβ, "raw" is that less the unit
    effects, and "filtered" (the default) is H⁻¹ times the raw ones: the estimate of v.

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(10, 10))
    >>> data = sp.dgp_spsurpanel(W, Tm=5, spatial_error=0.4, seed=1)
    >>> fit = sp.spsurpanel("y1 | y2 ~ x1 | x2", data, ("unit", "time"), W)
    >>> fit.Sigma_mu.shape, fit.unit_effects.shape, fit.residuals().shape
    ((2, 2), (100, 2), (500, 2))
    """

    _instead_of_lm_tests = (
        f"For a panel, use lmtestspsur(formula, data, listw=W, {option('index')}..., "
        f"{option('effects')}...)."
    )
    _options: ComponentsOptions
    _estimates: Estimates[Array]

    def keys(self) -> list[str]:
        """The fields' names."""
        return list(_FIELDS)

    def _facts(self) -> dict[str, Any]:
        process = self.errors and self.errors.upper()
        return {"Type": "SUR panel", "Unit effects": self.effects, "Error process": process}

    @property
    def _process(self) -> ErrorProcess:
        return self._options.error_process(self._model)

    @cached_property
    def _unit_effects(self) -> Array:
        return unit_effects(self._model, self._options, self._estimates)

    @property
    def effects(self) -> str:
        """'random', 'fixed', 'pooled' or 'averaged'."""
        return self._options.effects

    @property
    def errors(self) -> str | None:
        """'sar', 'sma' or None."""
        return self._process.kind

    @property
    def method(self) -> str:
        """'ml' or 'gm'."""
        return self._options.method.lower()

    @property
    def Sigma_v(self) -> pd.DataFrame:
        """The covariance of the remainders across equations; without effects, of the errors."""
        return self._by_equation(self._estimates.sigma)

    @property
    def Sigma_mu(self) -> pd.DataFrame | None:
        """The covariance of the random effects across equations."""
        if self.effects != "random":
            return None
        remainder, between = self._estimates.details
        return self._by_equation((between - remainder) / self.Tm)

    @property
    def unit_effects(self) -> pd.DataFrame | None:
        """What each unit adds to Xβ: its own intercept if fixed, or the BLUP of Hμ if random."""
        if self.effects not in ("random", "fixed"):
            return None
        units = self._model.row_map.units
        return pd.DataFrame(self._unit_effects, units, self._responses, copy=True)

    def _residuals(self, kind: str = "filtered") -> Array:
        kind = choose("type", kind, ("filtered", "raw", "composite"))
        if kind == "filtered":
            return self.record.residuals
        system = self._model.system
        composite: Array = system.y - system.linear_part(self._estimates.beta)
        if kind == "composite":
            return composite
        raw: Array = composite - self._model.panel.repeat_units(self._unit_effects)
        return raw

    def predict(self, newdata: Any = None) -> pd.DataFrame:  # type: ignore[override]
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
        from spsur_py.api.predict import predict_components

        return predict_components(self, newdata)

    def _no_likelihood(self) -> str:
        return (
            f"This fit has no likelihood: that needs {option('method', 'ml')}, and effects other "
            "than 'averaged'. wald_betas() and wald_deltas() work without one."
        )

    def hausmantest(self) -> HypothesisTest:
        """Random against fixed effects. See `hausmantest`."""
        from spsur_py.api.hypotheses.panel import hausmantest

        return hausmantest(self)

    def _remarks(self) -> list[Note]:
        notes, options = [], self._options
        classical = self.vcov_type == "classical"
        if options.effects == "fixed" and classical:
            shortfall = f"about {1 - (1 - 1 / self.Tm) ** 0.5:.1%}"
            if not options.lee_yu:
                text = f"{option('LeeYu', False)} makes the standard errors {shortfall} too small."
                notes.append(Note("small-errors", text))
            elif self.G == 1 and self.errors == "sar":
                text = (
                    f"R's splm prints standard errors {shortfall} smaller: it does not count "
                    "the period lost to the unit means. [splm-se]"
                )
                notes.append(Note("splm-differs", text, defect="splm-se"))
        if options.effects == "fixed" and options.moments != "initial":
            text = "Fixed effects leave no between moments, so the initial ones are used."
            notes.append(Note("initial-moments", text))
        if options.effects in ("pooled", "averaged") and self.Tm > 1 and classical:
            text = (
                "The standard errors take the periods as independent. If there are unit "
                "effects, they are too small."
            )
            notes.append(Note("small-errors", text))
        return notes

    def _blocks(self) -> Iterator[Block]:
        method = "maximum likelihood" if self.method == "ml" else "feasible GLS"
        if self.method == "gm" and self.errors:
            method = f"generalised moments ({self._options.moments}) and {method}"
        yield from (Heading(f"SUR panel: {_EFFECTS[self.effects]}"), sizes_line(self, method))
        yield from map(Line, sample_lines(self._model.row_map))
        if self.errors:
            yield Line(f"lambda is the spatial error, which is {_PROCESSES[self.errors]}")
        else:
            yield Line("There is no spatial error")
        if self._model.imposed is not None:
            yield Line(f"Under {counted(self._model.imposed.count, 'linear restriction')}")
        if self._options.ties.diagonal and self.G > 1:
            yield Line("The equations are taken as uncorrelated")
        yield from equation_tables(self, self._ratio_name)
        remainder = "remainders" if self.effects in ("random", "fixed") else "errors"
        for what, matrix in [
            ("unit effects (Sigma_mu)", self.Sigma_mu),
            (f"{remainder} (Sigma_v)", self.Sigma_v),
        ]:
            if matrix is not None:
                yield Heading(f"Covariance of the {what}:")
                yield report.matrix_table(matrix.to_numpy(), list(matrix), digits=5)
        if self.LL is not None:
            yield Line()
            yield criteria_line(self, " of the demeaned data" if self.effects == "fixed" else "")
