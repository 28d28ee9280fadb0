"""Tests that compare equations: equal spatial parameters, and uncorrelated errors.

References
----------
Mur, López and Herrera (2010): equations 23 to 30 for constancy, and 33 and 35 for diagonality.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from spsur_py.design.endogenous import is_recursive
from spsur_py.design.system import SpatialKind, System
from spsur_py.errors import SpsurError
from spsur_py.estimators.influence import Influence
from spsur_py.estimators.sur.fit import MLOptions
from spsur_py.estimators.sur.information import breusch_pagan
from spsur_py.inference.chosen_covariance import meat_of, need_classical
from spsur_py.inference.distributions import Statistic, hotelling
from spsur_py.inference.fitted import Fitted, need_likelihood
from spsur_py.inference.leverage import Leverage
from spsur_py.inference.wald_and_lr import check_testable, likelihood_ratio, wald_test
from spsur_py.linalg import correlation

_KINDS: dict[str, SpatialKind] = {"lag": "spatial lag", "error": "spatial error"}


def spatial_kinds(system: System) -> list[str]:
    """Which of "lag" and "error" it has, as the arguments `common` and `which` name them."""
    return [name for name, kind in _KINDS.items() if system.terms_of(kind)]


def constancy(fit: Fitted, statistic: str, tested: list[str]) -> Statistic:
    """The "lm", "lr" or "wald" test that the `tested` terms are the same in all equations."""
    tied = replace(fit.options.ties, **{f"common_{name}": True for name in tested})
    free = replace(fit.options.ties, **{f"common_{name}": False for name in tested})

    if statistic == "wald":
        if fit.estimates.loglik is not None:
            fit = fit.refitted("unrestricted", ties=free, covariance=True)
        identity = np.eye(len(fit.estimates.values))
        picked = (identity[fit.estimates.positions(_KINDS[name])] for name in tested)
        return wald_test(fit, np.vstack([np.diff(rows, axis=0) for rows in picked]))
    need_likelihood(fit, "use statistic='wald'")
    need_classical(fit.estimates, "Use statistic='wald'")
    fit = fit.classical
    small = fit.refitted("restricted", ties=tied, exact=True, covariance=statistic == "lm")
    if statistic == "lr":
        large = fit.refitted("unrestricted", ties=free, exact=True)
        return likelihood_ratio(small, large)
    value = small.options.constancy_score(small.model, small.estimates, free)
    return Statistic(value, len(tested) * (fit.model.system.size - 1), notes=tuple(small.notes))


def diagonality(fit: Fitted, statistic: str) -> Statistic:
    """The "lm" or "lr" test that Σ is diagonal. The first is Breusch and Pagan's."""
    need_likelihood(fit, "read the Breusch-Pagan statistic in fit.BP")
    if (
        statistic == "lm"
        and fit.estimates.covariance_kind != "classical"
        and isinstance(fit.options, MLOptions)
    ):
        return _robust_diagonality(fit)
    need_classical(fit.estimates, "Use statistic='lm' on a fit of spsurml()")
    fit = fit.classical
    ties = fit.options.ties
    small = fit.refitted("restricted", ties=replace(ties, diagonal=True), exact=True)
    if statistic == "lr":
        large = fit.refitted("unrestricted", ties=replace(ties, diagonal=False), exact=True)
        test = likelihood_ratio(small, large)
        return _without_bound(test, small, large) if fit.options.effects == "random" else test
    if is_recursive(fit.model, diagonal=False):
        raise SpsurError(
            "With another equation's response as a regressor, the residuals' correlation says "
            "too little of the errors'. Use statistic='lr'."
        )
    # The score has no means taken out. That matters only where residuals do not sum to zero.
    strata = small.options.residual_products(small.model, small.estimates)
    value = sum(breusch_pagan(correlation(products), count) for products, count in strata)
    size = fit.model.system.size
    df = len(strata) * size * (size - 1) // 2
    return Statistic(value, df, notes=tuple(small.notes))


def _robust_diagonality(fit: Fitted) -> Statistic:
    """That the products of two equations' residuals have mean zero, by the fit's sandwich."""
    small = fit.refitted("restricted", ties=replace(fit.options.ties, diagonal=True), exact=True)
    system, estimates = small.model.within, small.estimates
    residuals = system.residuals(estimates.beta, estimates.spatial)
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
    return hotelling(Statistic(statistic, len(means), notes=tuple(small.notes)), df)


def _without_bound(test: Statistic, small: Fitted, large: Fitted) -> Statistic:
    """A singular covariance of random effects holds the likelihood ratio below its χ².

    Wilks's ratio then stands in, which leaves the covariance of the unit means free.
    """
    roots = [linalg.eigvalsh(*fit.estimates.details[::-1]) for fit in (small, large)]
    if np.min(roots) > 1 + 1e-9:
        return test
    strata = small.options.residual_products(small.model, small.estimates)
    value = -sum(count * np.linalg.slogdet(correlation(products))[1] for products, count in strata)
    note = "Sigma_mu is singular, so this is Wilks's ratio for the residuals of the diagonal model."
    return replace(test, value=float(value), notes=(*test.notes, note))
