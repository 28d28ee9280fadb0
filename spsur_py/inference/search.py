"""The sequence of tests that chooses a model's type."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from spsur_py.api.settings import structure_for
from spsur_py.design.endogenous import is_recursive
from spsur_py.inference.across_equations import constancy, diagonality
from spsur_py.inference.comparison import Fitted
from spsur_py.inference.lm_tests import lm_tests
from spsur_py.inference.model_types import TypeFits, title
from spsur_py.results.call import Call
from spsur_py.results.hypothesis import HypothesisTest
from spsur_py.results.search import Step

# Without spatial terms, with a lag, with an error, with both.
_PLAIN = ("sim", "slm", "sem", "sarar")
_DURBIN = ("slx", "sdm", "sdem", "gnm")
_FINDINGS = (
    "Neither a spatial lag nor a spatial error is needed",
    "A spatial lag is needed, and a spatial error adds nothing to it",
    "A spatial error is needed, and a spatial lag adds nothing to it",
    "A spatial lag and a spatial error each add to the other",
)


class Steps:
    """The steps of the search. Each records its tests and its conclusion."""

    def __init__(self, call: Call, fits: TypeFits, alpha: float) -> None:
        self.call, self.fits, self.alpha = call, fits, alpha
        self.steps: list[Step] = []
        self._statistic = "Wald" if fits.is_robust else "LR"

    def _rejects(self, test: HypothesisTest) -> bool:
        return test.p_value < self.alpha

    def _record(self, name: str, tests: Sequence[HypothesisTest], conclusion: str) -> None:
        self.steps.append(Step(name, tuple(tests), conclusion))

    def spatial_terms(self) -> str:
        """The type, among those without lagged regressors."""
        if self.fits.is_robust:
            return self._by_likelihood("Wald tests", _PLAIN)
        tests = lm_tests(self.call, self.fits.plain)
        lag, error, robust_lag, robust_error, joint = tests
        plain = [replace(lag, notes=tests.notes), error, joint]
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
            position = (needs_lag + 2 * needs_error) * any(some)
            kind, finding = kinds[position], f"{_FINDINGS[position]}:"
        self._record(name, tests, f"{finding} {title(kind)}.")
        return kind

    def lagged_regressors(self, kind: str) -> str:
        """The type, once the regressors' lags have had their chance."""
        name, fits = "Durbin and common-factor tests", self.fits
        tests = [fits.test(kind, _DURBIN[_PLAIN.index(kind)])]
        if fits.durbin_obstacle:
            self._record(name, tests, f"These cannot be run, so {title(kind)} stands.")
            return kind
        if kind == "sem" and not fits.is_robust:
            tests.append(fits.common_factor())
        if not any(map(self._rejects, tests)):
            self._record(name, tests, f"Lagged regressors add nothing, so {title(kind)} stands.")
            return kind
        self._record(name, tests, f"Lagged regressors improve on {title(kind)}.")
        return self._by_likelihood(f"{self._statistic} tests with lagged regressors", _DURBIN)

    def common_parameters(self, fit: Fitted) -> str | None:
        """The value for `common=`."""
        present = [term for term in ("lag", "error") if getattr(fit.options.structure, term)]
        if not present:
            return None

        def test(terms: list[str]) -> HypothesisTest:
            words = " and ".join(terms)
            name = "Wald" if self.fits.is_robust else "LM"
            found = constancy(fit, name.lower(), terms)
            return replace(found, method=f"{name} constancy, {words}", null=f"common {words}")

        tests = [test(present)]
        common = [] if self._rejects(tests[0]) else present
        if len(present) == 2 and not common:
            apart = {term: test([term]) for term in present}
            tests += apart.values()
            # Both cannot be common, so at most the likelier one is.
            likelier = max(present, key=lambda term: apart[term].p_value)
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
        fit = self.fits[kind].refitted(structure=structure_for(kind, common, diagonal=True))
        statistic = "lr" if is_recursive(fit.model, diagonal=False) else "lm"
        method = f"{statistic.upper()} diagonality"
        test = replace(diagonality(fit, statistic), method=method, null="diagonal Sigma")
        diagonal = not self._rejects(test)
        conclusion = (
            "There is no sign of correlation between the equations' errors, so Sigma is diagonal."
            if diagonal
            else "The equations' errors are correlated, so Sigma stays free."
        )
        self._record("Diagonality test", [test], conclusion)
        return diagonal
