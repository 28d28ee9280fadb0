"""diagonalitytest: are the equations' errors uncorrelated?"""

from __future__ import annotations

from typing import Literal

from spsur_py.errors import choose, warn_of
from spsur_py.inference.across_equations import diagonality
from spsur_py.inference.comparison import given, need_equations
from spsur_py.results.fits.fit import Fit
from spsur_py.results.hypothesis import HypothesisTest


def diagonalitytest(fit: Fit, statistic: Literal["lm", "lr"] = "lm") -> HypothesisTest:
    """Test whether Σ is diagonal, so that the equations' errors are uncorrelated.

    From Mur, López and Herrera (2010), equations 33 and 35, with G(G − 1)/2 degrees of freedom.
    Under random effects it tests their covariance too, with twice as many.
    Spatial dependence that the model leaves out makes it reject too often, so choose the type
    first.

    Parameters
    ----------
    fit : Fit
        A maximum-likelihood fit of any type, with or without `diagonal=True`. Whatever else the
        test needs is fitted here, at the exact maximum and with the same restrictions.
    statistic : {"lm", "lr"}
        "lm" is Breusch and Pagan's, from the residuals of the model with a diagonal Σ; `fit.BP`
        is the same sum for the fit's own residuals. "lr" is twice the gain in log-likelihood.
        On a fit with a robust covariance, "lm" follows it, as an F test.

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
    model = given("diagonalitytest", fit)
    need_equations("diagonalitytest", model)
    test = diagonality(model, statistic)
    warn_of(test.notes)
    return test
