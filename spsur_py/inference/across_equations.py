"""Tests that compare equations: equal spatial parameters, and uncorrelated errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from spsur_py._types import Array
from spsur_py.design.endogenous import is_recursive
from spsur_py.errors import SpsurError
from spsur_py.estimators.estimates import Kind
from spsur_py.estimators.influence import Influence
from spsur_py.inference.chosen_covariance import meat_of, need_classical
from spsur_py.inference.comparison import (
    Fitted,
    likelihood_ratio,
    need_likelihood,
)
from spsur_py.inference.estimate import family_of
from spsur_py.inference.leverage import Leverage
from spsur_py.inference.lm import breusch_pagan
from spsur_py.inference.wald_on_fits import check_testable, hotelling, wald_test
from spsur_py.linalg import correlation
from spsur_py.results.hypothesis import HypothesisTest

_STATISTICS = {"lm": "LM", "lr": "LR", "wald": "Wald"}
_KINDS: dict[str, Kind] = {"lag": "spatial lag", "error": "spatial error"}
_UNCORRELATED = "the errors of different equations are uncorrelated"


def constancy(fit: Fitted, statistic: str, tested: list[str]) -> HypothesisTest:
    """The test on checked arguments, with any doubts about a maximum left in its notes."""
    structure = fit.options.structure
    corrected = fit.model.is_dynamic and fit.model.panel.unit_effects
    if statistic == "lm" and (corrected or fit.estimates.covariance_kind != "classical"):
        statistic = "wald"  # which follows the sandwich, and the bias correction
    tied = replace(structure, **{f"common_{name}": True for name in tested})
    free = replace(structure, **{f"common_{name}": False for name in tested})
    method = f"{_STATISTICS[statistic]} test for constant spatial parameters"
    spelled = (f"the spatial {name} ({getattr(fit.options.symbols, name)})" for name in tested)
    verb = "is" if len(tested) == 1 else "are each"
    null = f"{' and '.join(spelled)} {verb} the same in all equations"
    df = len(tested) * (fit.model.system.size - 1)

    if statistic == "wald":
        if fit.estimates.loglik is not None:
            fit = fit.refitted("unrestricted", structure=free, covariance=True)
        return wald_test(method, null, fit, _differences(fit, tested))
    need_likelihood(fit, "use statistic='wald'")
    need_classical(fit.estimates, "Use statistic='wald'")
    fit = fit.classical
    small = fit.refitted("restricted", structure=tied, exact=True, covariance=statistic == "lm")
    if statistic == "lr":
        large = fit.refitted("unrestricted", structure=free, exact=True)
        return likelihood_ratio(method, null, small, large)
    value = family_of(small.options).constancy_score(
        small.model, small.options, small.estimates, free
    )
    return HypothesisTest(method, value, df, null, notes=tuple(small.notes))


def _differences(fit: Fitted, tested: list[str]) -> Array:
    """Between the spatial parameters of successive equations."""
    identity = np.eye(len(fit.estimates.values))
    picked = (identity[fit.estimates.positions(_KINDS[name])] for name in tested)
    return np.vstack([np.diff(rows, axis=0) for rows in picked])


def _robust_diagonality(fit: Fitted) -> HypothesisTest:
    """That the products of two equations' residuals have mean zero, by the fit's sandwich."""
    small = fit.refitted(
        "restricted", structure=replace(fit.options.structure, diagonal=True), exact=True
    )
    system, estimates = small.model.within, small.estimates
    residuals = system.residuals(estimates.beta, estimates.lag, estimates.error)
    residuals /= residuals.std(axis=0)
    first, second = np.triu_indices(system.size, 1)
    products = residuals[:, first] * residuals[:, second]
    means, identity = products.mean(axis=0), np.eye(len(first))
    by_unit = system.panel.unit_effects or fit.model.recipe.demean
    influence = Influence(identity / system.panel.rows, products - means, by_unit=by_unit)
    leverage = Leverage(meat_of(influence, system, fit.options))
    covariance, df = leverage.covariance(), leverage.joint_df(identity)
    check_testable(fit, df, len(means))
    statistic = float(means @ np.linalg.lstsq(covariance, means, rcond=None)[0])
    method = "Robust LM test for a diagonal Sigma"
    test = HypothesisTest(method, statistic, len(means), _UNCORRELATED, notes=tuple(small.notes))
    return hotelling(test, df)


def diagonality(fit: Fitted, statistic: str) -> HypothesisTest:
    """The test on checked arguments, with any doubts about a maximum left in its notes."""
    need_likelihood(fit, "read the Breusch-Pagan statistic in fit.BP")
    if (
        statistic == "lm"
        and fit.estimates.covariance_kind != "classical"
        and fit.options.estimator == "ml"
    ):
        return _robust_diagonality(fit)
    need_classical(fit.estimates, "Use statistic='lm' on a fit of spsurml()")
    fit = fit.classical
    structure, method = fit.options.structure, f"{statistic.upper()} test for a diagonal Sigma"
    small = fit.refitted("restricted", structure=replace(structure, diagonal=True), exact=True)
    if statistic == "lr":
        large = fit.refitted(
            "unrestricted", structure=replace(structure, diagonal=False), exact=True
        )
        test = likelihood_ratio(method, _UNCORRELATED, small, large)
        return _without_bound(test, small, large) if fit.options.panel.effects == "random" else test
    if is_recursive(fit.model, diagonal=False):
        raise SpsurError(
            "With another equation's response as a regressor, the residuals' correlation says "
            "too little of the errors'. Use statistic='lr'."
        )
    # The score has no means taken out. That matters only where residuals do not sum to zero.
    strata = family_of(small.options).residual_products(small.model, small.options, small.estimates)
    value = sum(breusch_pagan(correlation(products), count) for products, count in strata)
    size = fit.model.system.size
    df = len(strata) * size * (size - 1) // 2
    return HypothesisTest(method, value, df, _UNCORRELATED, notes=tuple(small.notes))


def _without_bound(test: HypothesisTest, small: Fitted, large: Fitted) -> HypothesisTest:
    """A singular covariance of random effects holds the likelihood ratio below its χ².

    Wilks's ratio then stands in, which leaves the covariance of the unit means free.
    """
    roots = [linalg.eigvalsh(*fit.estimates.details[::-1]) for fit in (small, large)]
    if np.min(roots) > 1 + 1e-9:
        return test
    strata = family_of(small.options).residual_products(small.model, small.options, small.estimates)
    value = -sum(count * np.linalg.slogdet(correlation(products))[1] for products, count in strata)
    note = "Sigma_mu is singular, so this is Wilks's ratio for the residuals of the diagonal model."
    return replace(test, statistic=float(value), notes=(*test.notes, note))
