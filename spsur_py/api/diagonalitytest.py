"""diagonalitytest: are the equations' errors uncorrelated?"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from spsur_py.api.comparison import likelihood_ratio, ml_fit, several_equations, sur_fit, warn_of
from spsur_py.errors import choose
from spsur_py.inference.lm import breusch_pagan
from spsur_py.linalg import correlation
from spsur_py.results.fit import SpsurFit
from spsur_py.results.hypothesis import HypothesisTest

_NULL = "the errors of different equations are uncorrelated"


def diagonalitytest(fit: SpsurFit, statistic: Literal["lm", "lr"] = "lm") -> HypothesisTest:
    """Test whether Σ is diagonal, so that the equations' errors are uncorrelated.

    From Mur, López and Herrera (2010), equations 33 and 35, with G(G − 1)/2 degrees of freedom.
    Spatial dependence that the model leaves out makes it reject too often, so choose the type
    first.

    Parameters
    ----------
    fit : SpsurFit
        A maximum-likelihood fit of any type, with or without `diagonal=True`. Whatever else the
        test needs is fitted here, at the exact maximum and with the same restrictions.
    statistic : {"lm", "lr"}
        "lm" is Breusch and Pagan's, from the residuals of the model with a diagonal Σ; `fit.BP`
        is the same sum for the fit's own residuals. "lr" is twice the gain in log-likelihood.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | HR90 ~ RD80 + PS80 | RD90 + PS90", data, listw=W, type="sem")
    >>> test = sp.diagonalitytest(fit)
    >>> test.df, test.p_value < 0.001
    (1, True)
    """
    statistic = choose("statistic", statistic, ("lm", "lr"))
    several_equations("diagonalitytest", sur_fit("diagonalitytest", fit))
    test = diagonality(fit, statistic)
    warn_of(test.notes)
    return test


def diagonality(fit: SpsurFit, statistic: str) -> HypothesisTest:
    """The test on checked arguments, with any doubts about a maximum left in its notes."""
    given = ml_fit("diagonalitytest", fit, "read the Breusch-Pagan statistic in fit.BP")
    structure, method = fit._estimates.structure, f"{statistic.upper()} test for a diagonal Sigma"
    small = given.refitted("restricted", structure=replace(structure, diagonal=True), exact=True)
    if statistic == "lr":
        full = replace(structure, diagonal=False)
        large = given.refitted("unrestricted", structure=full, exact=True)
        return likelihood_ratio(method, _NULL, small, large)
    # The score has no means taken out. That matters only where residuals do not sum to zero.
    residuals = small.fit._innovations
    value = breusch_pagan(correlation(residuals.T @ residuals), len(residuals))
    return HypothesisTest(method, value, fit.G * (fit.G - 1) // 2, _NULL, notes=tuple(small.notes))
