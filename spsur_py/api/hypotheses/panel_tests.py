"""effectstest and pcdtest: are a panel's fixed effects needed, and are its units independent?"""

from __future__ import annotations

import numpy as np

from spsur_py.api.hypotheses.given_fits import given
from spsur_py.design.panel import is_rounding
from spsur_py.errors import SpsurError
from spsur_py.inference.diagnostics import pesaran_cd
from spsur_py.inference.fixed_effects import FixedEffects
from spsur_py.results.fits.fit import Fit
from spsur_py.results.hypothesis import HypothesisTest, HypothesisTests


def effectstest(fit: Fit) -> HypothesisTests:
    """Test whether each set of fixed effects is needed, over all equations at once.

    Each is a Wald test that the effects are all equal, in F form. For one equation without spatial
    terms it is the textbook F test. It takes the errors to be independent. After a
    robust covariance it lets the units' variances differ.

    Parameters
    ----------
    fit : SpsurFit
        A fit with `effects="unit"`, "time" or "twoways".

    Returns
    -------
    HypothesisTests
        "unit" and "time", as far as the fit has them. A small p-value says that the set is needed.

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(7, 7))
    >>> data = sp.dgp_panel(W, 6, spatial_lag=0.4, effects="unit", seed=1)
    >>> fit = sp.spsurml("y1 ~ x1", data, listw=W, index=("unit", "time"), type="slm",
    ...                  effects="twoways")
    >>> tests = sp.effectstest(fit)
    >>> tests["unit"].p_value < 0.05, tests["time"].p_value < 0.05
    (True, False)
    """
    model = given("effectstest", fit).model
    if model.effects in (None, "pooled"):
        raise SpsurError("effectstest() needs a fit with effects='unit', 'time' or 'twoways'.")
    estimates = fit._estimates
    covariance = (estimates.original or estimates).covariance
    if covariance is None:  # het=True has no classical one
        covariance = fit._covariance(np.arange(len(estimates.values))).to_numpy()
    effects, tests = FixedEffects(model, estimates), []
    for name in ("unit", "time"):
        if model.effects in (name, "twoways"):
            spread = _spread(fit) if name == "unit" and fit.vcov_type != "classical" else 1.0
            value, df, spare = effects.test(covariance, name == "unit", spread)
            null = f"no {name} effects"
            tests.append(HypothesisTest(name, value, df, null, "F", denominator_df=spare))
    return HypothesisTests("F tests for fixed effects", tests, heading="F")


def _spread(fit: Fit) -> float:
    """How unequal the units' variances are: 1, less sampling error, if they are all the same."""
    residuals = fit._residuals()
    squares = fit._model.panel.unit_means(
        (residuals @ np.linalg.inv(fit._estimates.sigma) * residuals).sum(axis=1)
    )
    return float(np.mean(squares**2) / squares.mean() ** 2 / (1 + 2 / (fit.G * (fit.Tm - 1))))


def pcdtest(fit: Fit) -> HypothesisTest | HypothesisTests:
    """Pesaran's CD test that the residuals of different units are uncorrelated.

    It averages the correlations over time of all pairs of units, so it needs no weights. It finds
    shocks that are common to many units, which time effects may take out. After time effects, or
    period dummies, it is Juodis and Reese's (2022) CD_W+, with signs seeded by the units' labels.

    Parameters
    ----------
    fit : Fit
        Any fit of a panel with three periods or more in each equation.

    Returns
    -------
    HypothesisTest, or HypothesisTests with one for each of several equations
        Each also has `mean_correlation`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(7, 7))
    >>> data = sp.dgp_panel(W, 10, effects="twoways", seed=1)
    >>> fit = sp.spsurml("y1 ~ x1", data, index=("unit", "time"), effects="unit")
    >>> sp.pcdtest(fit).p_value < 0.001
    True
    """
    panel = given("pcdtest", fit).model.panel
    if fit.Tm < 3 or fit.N < 2:
        raise SpsurError(
            "pcdtest() correlates the units over time, so it needs two units or more, and three "
            "periods or more in each equation. effects= keeps a panel's periods in one equation."
        )
    title, ranks, tests = "Pesaran's CD test", None, []
    if panel.time_effects or _follows_periods(fit):
        title = "Juodis and Reese's weighted CD test"
        # By label, so that the order of the rows does not matter.
        ranks = np.argsort(np.argsort(fit._model.sample.units.map(str).to_numpy(), kind="stable"))
    for response, column in zip(fit._responses, fit._residuals().T, strict=True):
        value, mean = pesaran_cd(column, panel, ranks)
        name, null = title if fit.G == 1 else response, "the units' errors are uncorrelated"
        details = {"mean_correlation": mean}
        tests.append(HypothesisTest(name, value, None, null, "normal", details=details))
    return tests[0] if fit.G == 1 else HypothesisTests(title, tests, heading="z")


def _follows_periods(fit: Fit) -> bool:
    """Whether enough regressors are the same for all units to act as time effects.

    k of them lower CD by k/√(2(T − 1)), which matters from a half.
    """
    panel = fit._model.panel
    counts = (
        (is_rounding(panel.across(eq.x), eq.x, 1e-11) & ~panel.time_invariant(eq.x)).sum()
        for eq in fit._system.equations
    )
    return bool(2 * max(counts) ** 2 > fit.Tm - 1)
