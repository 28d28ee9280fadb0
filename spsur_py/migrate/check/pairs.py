"""Our fit or test beside R's, with the dense calculation as the referee."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import spsur_py as sp
from spsur_py.errors import Note
from spsur_py.estimators.iv.gs3sls import Gs3slsOptions
from spsur_py.estimators.sur.sur_ml import MLOptions
from spsur_py.migrate.check import dense
from spsur_py.migrate.check.compare import (
    DEFAULT,
    EARLY_STOP,
    FIELDS_OF,
    FOLLOWING,
    READERS,
    SHARE_OF_SPREAD,
    STOPPING,
    Comparison,
    Fields,
    Figures,
    Inexact,
    fit_fields,
    judge,
    tolerance_of,
)
from spsur_py.migrate.check.dense import Answer, Model
from spsur_py.migrate.check.recording import RecordedCall, by_position
from spsur_py.rcompat.defects import DIFFERS
from spsur_py.rcompat.spelling import TYPES, nearest_release
from spsur_py.results.fits.sur import SpsurFit

# A fit, calculated again by the dense textbook method if it is small enough.


# These keep one calculation to about a minute and a gigabyte.
MOST_UNITS = 3500
MOST_SQUARES = 40_000_000  # G·N², since each equation has its own N × N inverses
_MOST_INSTRUMENTED = 1500  # G·N, since spsurgs3sls's arrays have a row and a column for each
MOST_CELLS = 3_000_000  # of the block-diagonal X


def dense_model(fit: SpsurFit) -> Model | None:
    """The fit's Y, X, W and restrictions. None if they are too large."""
    rows, imposed = fit.G * fit.N * fit.Tm, fit._model.imposed
    if fit.N > MOST_UNITS or fit.G * fit.N**2 > MOST_SQUARES:
        return None
    if rows * len(fit._model.labels) > MOST_CELLS:
        return None
    table, shape = fit.X, (fit.Tm, fit.G, fit.N)
    return Model(
        fit.Y.to_numpy().reshape(shape).swapaxes(0, 1),
        table.to_numpy().reshape(*shape, -1).swapaxes(0, 1),
        list(table.columns),
        np.zeros((fit.N, fit.N)) if fit.W is None else fit.W.toarray(),
        fit.call.spelling,
        None if imposed is None else imposed.matrix,
        None if imposed is None else imposed.value,
        fit.demean,
    )


def dense_fit(fit: SpsurFit, defects: Sequence[str]) -> Answer | None:
    """The same fields as the fit's. None if the dense method does not cover it."""
    model = dense_model(fit)
    if model is None:
        return None
    if any("durbin" in defect for defect in defects):
        model = _with_dense_lags(model)
    try:
        if isinstance(fit._options, Gs3slsOptions):
            return _generalised(fit, model)
        if fit.LL is None:
            assert fit.maxlagW is not None
            return dense.three_stage(model, fit.maxlagW, fit.vcov_type == "textbook")
        return _maximum_likelihood(fit, model)
    except np.linalg.LinAlgError:
        return None


def _with_dense_lags(model: Model) -> Model:
    """Where R builds WX wrongly, ours is not taken on trust either."""
    x, prefix = model.x.copy(), model.spelling.lag_prefix
    for at, name in enumerate(model.names):
        source = name.removeprefix(prefix)
        if source != name and source in model.names:
            x[..., at] = model.lag(model.x[..., model.names.index(source)])
    return replace(model, x=x)


def _maximum_likelihood(fit: SpsurFit, model: Model) -> Answer | None:
    assert isinstance(fit._options, MLOptions)
    search, switches = fit._options.search, TYPES[fit.type]
    if search.exact:
        return None
    options = fit.type, fit.interval, search.tolerance, search.most_rounds
    our_deltas = np.asarray(fit.deltas)
    if fit._estimates.details.left_lower_peak:
        return dense.maximum_likelihood(model, *options, start=our_deltas, settle=True)
    from_zero = dense.maximum_likelihood(model, *options)
    # With several peaks, two optimisers that start at zero need not climb the same one.
    if (
        switches.lag
        and switches.error
        and not np.allclose(from_zero["deltas"], our_deltas, atol=1e-3)
    ):
        return dense.maximum_likelihood(model, *options, start=our_deltas)
    return from_zero


def _generalised(fit: SpsurFit, model: Model) -> Answer | None:
    if fit.G * fit.N > _MOST_INSTRUMENTED or fit.Tm > 1 or model.rows is not None:
        return None
    endog, outside = (fit._model.extras.get(name, ()) for name in ("endog", "instruments"))
    endogenous = [
        f"{name}_{g}" for g, matrix in enumerate(endog, 1) if matrix for name in matrix.names
    ]
    columns = [np.empty((fit.N, 0)) if matrix is None else matrix.values for matrix in outside]
    if fit.call.get("lag_instr"):
        columns = [
            np.hstack([block, model.w @ block, model.w @ (model.w @ block)]) for block in columns
        ]
    return dense.generalised(model, fit.type, bool(fit.call.get("het")), endogenous, columns)


# One fit against R's: which fields differ, and what explains that.


_EXACT_METHODS = ("eigen", "Matrix", "Matrix_J", "spam", "spam_update", "LU", "ml", "3sls")


@dataclass
class PairedFit:
    """Our fit and R's. `result` has R's fields under our names, or is None if R stopped."""

    fit: SpsurFit
    result: Mapping[str, Any] | None
    known_defects: Sequence[str]
    method: str = "eigen"  # R's, for the log-determinant

    @cached_property
    def r_fields(self) -> Fields:
        fields = fit_fields(self.result or {})
        if self.fit.rest_se is None:
            return {
                name: figures
                for name, figures in fields.items()
                if name in self._our_fields(fields)
            }
        return fields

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
            if "singular" in error and fit.LL is not None:
                defects.append("crash")
            if not any(defect in STOPPING for defect in defects):
                problem = "R stopped for a reason that is not a known defect"
                return Comparison(name, (), (problem,), error)
        r_fields = None if error else self.r_fields
        our_fields = self._our_fields(fit.keys() if r_fields is None else r_fields)
        checks = judge(our_fields, r_fields, defects, inexact=self.inexact)
        if any(check.is_excused for check in checks) and self.dense is not None:
            independent = fit_fields(self.dense, our_fields)
            checks = judge(our_fields, r_fields, defects, independent, self.inexact)
        return Comparison(name, checks, r_error=error)

    def _first(self, *names: str) -> Any:
        return next((self.r_fields[name].values for name in names if name in self.r_fields), None)

    def _our_fields(self, names: Any) -> Fields:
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
        return {
            name: replace(figures, spread=spreads.get(name)) for name, figures in fields.items()
        }


def with_users_names(
    result: dict[str, Any], originals: Mapping[str, str], fit: SpsurFit
) -> dict[str, Any]:
    """R's result, with the user's names in place of their aliases."""
    alias = re.compile("|".join(map(re.escape, originals)) or "(?!)")
    renamed = dict(result)
    for name, value in result.items():
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.inferred_type == "string":
            labels = [alias.sub(lambda match: originals[match[0]], label) for label in value.index]
            # spsur 1.0.0.4 leaves the lag of an equation's only regressor without a name.
            unused = (label for label in fit.coefficients.index if label not in set(labels))
            renamed[name] = value.set_axis([label or next(unused, "") for label in labels])
    return renamed


# A test, a table or impacts against R's. What R got wrong in a fit carries over to them.


R_STOPPED = "R stopped, though spsur_py does not"
_ALWAYS = {"anova": ["bic"], "impacts": ["sim-tot-eff"]}
_MOST_UNITS_TO_DRAW = 200  # Each draw inverts a matrix.
_LIKELIHOOD_RATIOS = ("lr_betas", "lr_betas_spsur", "lrtestspsur")


def defects_named_by(result: Any) -> list[str]:
    """The defects that a result's notes name."""
    notes = getattr(result, "notes", ())
    named = [n.values["defect"] for n in notes if isinstance(n, Note) and n.code == DIFFERS]
    return [defect for defect in named if defect in FIELDS_OF]


def _comparable(figures: Figures) -> Figures:
    """Without backticks, or the impacts that R gives to the intercepts of a matrix."""
    if figures.names is None:
        return figures
    kept = [at for at, name in enumerate(figures.names) if not name.startswith("Intercep_")]
    names = tuple(figures.names[at].replace("`", "") for at in kept)
    errors = None if figures.errors is None else figures.errors[kept]
    return Figures(figures.values[kept], names, errors)


@dataclass(frozen=True)
class LaterCall:
    """R's call, our arguments for it, the fits among those, and our result."""

    call: RecordedCall
    given: Mapping[str, Any]
    fits: Sequence[PairedFit]
    result: Any

    def compared(self, name: str) -> Comparison:
        if self.call.answer.error is not None:
            return Comparison(name, (), (), self.call.answer.error, skipped=R_STOPPED)
        our_fields, r_fields = self._fields(self.result), self._fields(self.call.answer.result)
        defects, inexact = self._defects(), self._inexact()
        checks = judge(our_fields, r_fields, defects, inexact=inexact)
        answer = self._dense() if any(check.is_excused for check in checks) else None
        if answer is not None:
            independent = self._fields(answer)
            if inexact and inexact.verdict == "R approximates":
                inexact = replace(inexact, factor=np.inf)
            covered = {
                field: figures for field, figures in r_fields.items() if field in independent
            }
            again = {c.field: c for c in judge(our_fields, covered, defects, independent, inexact)}
            checks = tuple(again.get(check.field, check) for check in checks)
        return Comparison(name, checks)

    def _fields(self, result: Any) -> Fields:
        fields = READERS[self.call.name](result, nearest_release(self.call.version).is_paper)
        return {name: _comparable(figures) for name, figures in fields.items()}

    def _defects(self) -> list[str]:
        defects = [*defects_named_by(self.result), *_ALWAYS.get(self.call.name, ())]
        if self.call.name in ("fitted", "residuals") and self.fits[0].fit.Tm > 1:
            defects.append("fitted-split")
        if self.call.name == "impactspsur" and "tr" not in self.call.arguments:
            # A rounded matrix gets no note in our printout, but can differ in the fifth digit.
            sums = self.fits[0].fit.W.sum(axis=1)
            if np.abs(sums - 1).max() > 1e-9:
                defects.append("impact-rows")
        return defects + [defect for paired in self.fits for defect in paired.defects]

    def _inexact(self) -> Inexact | None:
        reasons = [paired.inexact for paired in self.fits if paired.inexact]
        if "tr" in self.call.arguments:  # R then sums a short series, perhaps of sampled traces.
            reasons.append(Inexact("R approximates", FOLLOWING * EARLY_STOP / SHARE_OF_SPREAD))
        if self.call.name in _LIKELIHOOD_RATIOS:  # These fit again, and inherit a fit's tolerance.
            reasons.append(
                Inexact("R stopped early", tolerance_of("LL").absolute / DEFAULT.absolute)
            )
        return max(reasons, key=lambda reason: reason.factor, default=None)

    def _dense(self) -> Any:
        """The dense calculation's result, where it has one."""
        name, given = self.call.name, self.given
        if name == "lmtestspsur":
            return self._dense_lm_tests() if "Form" in given or "W" in given else None
        fits = [paired.dense for paired in self.fits if paired.dense is not None]
        if not fits or len(fits) < len(self.fits):
            return None
        if name == "anova":
            return dense.anova(*fits)
        if name == "impactspsur":
            return dense.impacts(fits[0])
        if name == "impacts" and fits[0]["N"] <= _MOST_UNITS_TO_DRAW:
            return dense.drawn_impacts(fits[0], 1000)
        if name in ("fitted", "residuals"):
            return dense.by_equation(fits[0], "fitted.values" if name == "fitted" else name)
        if name in ("wald_betas", "wald_deltas"):
            field = "deltas" if name == "wald_deltas" else "coefficients"
            test = dense.wald(fits[0], field, given["R"], given.get("b", 0))
            return test | {"method": self.result.method}
        if name == "lr_betas" and "R" not in self.fits[0].fit.call.arguments:
            small = self.fits[0].fit.update(R=given["R"], b=given.get("b"))
            if (restricted := dense_fit(small, self.fits[0].defects)) is not None:
                return dense.likelihood_ratio(restricted, fits[0]) | {"method": self.result.method}
        return None

    def _dense_lm_tests(self) -> Any:
        fitter = sp.spsurtime if "time" in self.given else sp.spsurml
        sizes = ("G", "N", "Tm") if "time" in self.given else ()
        keywords = {
            k: argument for k, argument in by_position(self.given).items() if k not in sizes
        }
        model = dense_model(fitter(**keywords))
        return None if model is None else dense.lm_tests(model)
