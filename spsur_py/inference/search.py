"""The tests between the eight model types, and the sequence of them that chooses one.

References
----------
Mur, López and Herrera (2010), for the LM, constancy and diagonality tests.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spsur_py.design.durbin import with_lags
from spsur_py.design.endogenous import is_recursive
from spsur_py.design.model import Model
from spsur_py.design.system import has_uneven_rows
from spsur_py.errors import DataError, Note
from spsur_py.estimators.options import Options
from spsur_py.inference.distributions import Named, Statistic
from spsur_py.inference.fitted import Fitted, fitted
from spsur_py.inference.specification_tests import constancy, diagonality, lm_tests, spatial_kinds
from spsur_py.inference.wald_and_lr import is_common_factor, likelihood_ratio, wald_test
from spsur_py.rcompat.spelling import TYPES

_TERMS = {"lag": "spatial lag", "error": "spatial error", "durbin": "lagged regressors"}
# Without spatial terms, with a lag, with an error, with both.
_PLAIN = ("sim", "slm", "sem", "sarar")
_DURBIN = ("slx", "sdm", "sdem", "gnm")
_FINDINGS = (
    "Neither a spatial lag nor a spatial error is needed",
    "A spatial lag is needed, and a spatial error adds nothing to it",
    "A spatial error is needed, and a spatial lag adds nothing to it",
    "A spatial lag and a spatial error each add to the other",
)


def type_name(kind: str) -> str:
    """R's name for a type, such as SUR-SLM."""
    return f"SUR-{kind.upper()}"


class TypeFits:
    """The eight model types on one data set. `fits["slm"]` is fitted on first use."""

    def __init__(
        self, plain: Model, lagged: Callable[[], Model], options: Mapping[str, Options]
    ) -> None:
        self.plain, self._lagged, self._options = plain, lagged, options
        self._fits: dict[str, Fitted] = {}

    @cached_property
    def durbin(self) -> Model:
        """The model with lagged regressors. Building it may fail, so that waits until now."""
        return self._lagged()

    def model(self, kind: str) -> Model:
        switches = TYPES[kind]
        return (self.durbin if switches.durbin else self.plain).with_terms(
            switches.lag, switches.error
        )

    def __getitem__(self, kind: str) -> Fitted:
        if kind not in self._fits:
            self._fits[kind] = fitted(type_name(kind), self.model(kind), self._options[kind])
        return self._fits[kind]

    @property
    def is_robust(self) -> bool:
        """Whether the fits have a sandwich, which only Wald's tests can follow."""
        options = self._options["sim"]
        return options.het or options.covariance.kind not in (None, "classical")

    @cached_property
    def durbin_obstacle(self) -> str | None:
        """Why the regressors cannot be lagged, if they cannot."""
        try:
            if len(self.durbin.listed) == len(self.plain.listed):
                return "There is no regressor to lag."
            self["slx"]
        except DataError as error:
            return f"The regressors cannot be lagged. {error}"
        return None

    def test(self, small: str, large: str) -> Named:
        """The LR or Wald test of one type against another that has more terms."""
        absent = [
            words
            for term, words in _TERMS.items()
            if getattr(TYPES[large], term) and not getattr(TYPES[small], term)
        ]
        method, null = f"{type_name(small)} vs {type_name(large)}", "no " + " or ".join(absent)
        if TYPES[large].durbin and self.durbin_obstacle:
            return _untestable(method, null, self.durbin_obstacle)
        if not self.is_robust:
            return Named(method, null, likelihood_ratio(self[small], self[large]))
        kept = {parameter.label for parameter in self[small].estimates.parameters}
        added = [parameter.label not in kept for parameter in self[large].estimates.parameters]
        return Named(method, null, wald_test(self[large], np.eye(len(added))[added]))

    def common_factor(self) -> Named:
        """SEM against SDM, of which it is the case θ = −lag·β."""
        method, null = f"COMFAC: {type_name('sem')} vs {type_name('sdm')}", "common factor"
        if self.durbin_obstacle:
            return _untestable(method, null, self.durbin_obstacle)
        small, large = self["sem"], self["sdm"]
        notes: tuple[Note, ...] = ()
        system = self.durbin.system
        uneven = system.weights is not None and has_uneven_rows(system.weights)
        if uneven and system.restrictions is None and not is_common_factor(small, large):
            try:
                large = fitted(large.name, _with_lagged_intercepts(large.model), large.options)
            except DataError as error:
                return _untestable(method, null, f"The intercept cannot be lagged. {error}")
            notes = (
                Note(
                    "lagged-intercept",
                    "The weights' row sums differ, so the SDM of the common-factor test also lags "
                    "the intercept.",
                ),
            )
        if not is_common_factor(small, large):
            reason = (
                "SEM is a case of SDM only with one weights matrix, all regressors lagged, and "
                "coefficients of its own in each equation."
            )
            return _untestable(method, null, reason)
        ratio = likelihood_ratio(small, large)
        return Named(method, null, replace(ratio, notes=(*ratio.notes, *notes)))


def _with_lagged_intercepts(model: Model) -> Model:
    system = model.system
    assert system.weights is not None
    equations = tuple(
        with_lags(
            equation,
            [at for at, regressor in enumerate(equation.regressors) if regressor.is_intercept],
            system.weights,
            model.spec.lag_prefix,
        )
        for equation in system.equations
    )
    return model.with_equations(equations)


def _untestable(method: str, null: str, reason: str) -> Named:
    nothing = Statistic(
        np.nan, None, logliks=(np.nan, np.nan), notes=(Note("untestable", f"NA: {reason}"),)
    )
    return Named(method, null, nothing)


class Steps:
    """The steps of the search. Each records its tests and its conclusion."""

    def __init__(self, fits: TypeFits, alpha: float) -> None:
        self.fits, self.alpha = fits, alpha
        self.steps: list[tuple[str, list[Named], str]] = []

    def _rejects(self, test: Named) -> bool:
        return test.statistic.p_value < self.alpha

    def _record(self, name: str, tests: list[Named], conclusion: str) -> None:
        self.steps.append((name, tests, conclusion))

    def spatial_terms(self) -> str:
        """The type, among those without lagged regressors."""
        if self.fits.is_robust:
            return self._by_likelihood("Wald tests", _PLAIN)
        (lag, error, robust_lag, robust_error, joint), notes = lm_tests(self.fits.plain)
        plain = [lag._replace(statistic=replace(lag.statistic, notes=tuple(notes))), error, joint]
        if not any(map(self._rejects, plain)):
            self._record("LM tests", plain, "There is no sign of spatial dependence.")
            return "sim"
        self._record("LM tests", plain, "There is spatial dependence.")
        signs = {
            (True, False): "The dependence looks like a spatial lag.",
            (False, True): "The dependence looks like a spatial error.",
            (True, True): "There are signs of both a spatial lag and a spatial error.",
            (False, False): "These tests cannot tell a spatial lag from a spatial error.",
        }
        rejected = self._rejects(robust_lag), self._rejects(robust_error)
        self._record("Robust LM tests", [robust_lag, robust_error], signs[rejected])
        favoured = {(True, False): "slm", (False, True): "sem"}.get(rejected)
        return self._by_likelihood("LR tests", _PLAIN, favoured)

    def _by_likelihood(self, name: str, kinds: Sequence[str], favoured: str | None = None) -> str:
        neither, lag, error, both = kinds
        pairs = [(neither, lag), (neither, error), (neither, both), (lag, both), (error, both)]
        tests = [self.fits.test(*pair) for pair in pairs]
        *some, needs_error, needs_lag = map(self._rejects, tests)
        if any(some) and not (needs_lag or needs_error):
            kind = favoured or max(lag, error, key=lambda kind: self.fits[kind].loglik)
            reason = "The robust tests favour" if favoured else "The better fit is"
            finding = f"Either a spatial lag or a spatial error would do. {reason}"
        else:
            position = needs_lag + 2 * needs_error if any(some) else 0
            kind, finding = kinds[position], f"{_FINDINGS[position]}:"
        self._record(name, tests, f"{finding} {type_name(kind)}.")
        return kind

    def lagged_regressors(self, kind: str) -> str:
        """The type, once the regressors' lags have had their chance."""
        name, fits = "Durbin and common-factor tests", self.fits
        tests = [fits.test(kind, _DURBIN[_PLAIN.index(kind)])]
        if fits.durbin_obstacle:
            self._record(name, tests, f"These cannot be run, so {type_name(kind)} stands.")
            return kind
        if kind == "sem" and not fits.is_robust:
            tests.append(fits.common_factor())
        if not any(map(self._rejects, tests)):
            self._record(
                name, tests, f"Lagged regressors add nothing, so {type_name(kind)} stands."
            )
            return kind
        self._record(name, tests, f"Lagged regressors improve on {type_name(kind)}.")
        statistic = "Wald" if fits.is_robust else "LR"
        return self._by_likelihood(f"{statistic} tests with lagged regressors", _DURBIN)

    def common_parameters(self, fit: Fitted) -> str | None:
        """The value for `common=`."""
        present = spatial_kinds(fit.model.system)
        if not present:
            return None

        def test(terms: list[str]) -> Named:
            words, name = " and ".join(terms), "Wald" if self.fits.is_robust else "LM"
            statistic = constancy(fit, name.lower(), terms)
            return Named(f"{name} constancy, {words}", f"common {words}", statistic)

        tests = [test(present)]
        common = [] if self._rejects(tests[0]) else present
        if len(present) == 2 and not common:
            apart = {term: test([term]) for term in present}
            tests += apart.values()
            # Both cannot be common, so at most the likelier one is.
            likelier = max(present, key=lambda term: apart[term].statistic.p_value)
            common = [] if self._rejects(apart[likelier]) else [likelier]
        findings = (
            f"One spatial {term} serves all equations."
            if term in common
            else f"Each equation keeps its own spatial {term}."
            for term in present
        )
        self._record("Constancy test", tests, " ".join(findings))
        return "both" if len(common) == 2 else next(iter(common), None)

    def is_diagonal(self, kind: str, common: str | None) -> bool:
        """Whether to fit a diagonal Σ."""
        tied = {f"common_{term}": common in (term, "both") for term in ("lag", "error")}
        fit = self.fits[kind]
        fit = fit.refitted(ties=replace(fit.options.ties, diagonal=True, **tied))
        statistic = "lr" if is_recursive(fit.model, diagonal=False) else "lm"
        method = f"{statistic.upper()} diagonality"
        test = Named(method, "diagonal Sigma", diagonality(fit, statistic))
        diagonal = not self._rejects(test)
        conclusion = (
            "There is no sign of correlation between the equations' errors, so Sigma is diagonal."
            if diagonal
            else "The equations' errors are correlated, so Sigma stays free."
        )
        self._record("Diagonality test", [test], conclusion)
        return diagonal
