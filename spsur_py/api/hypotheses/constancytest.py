"""constancytest: are the spatial parameters the same in all equations?"""

from __future__ import annotations

from typing import Literal

from spsur_py.errors import SpsurError, choose, warn_of
from spsur_py.estimators.options import Options
from spsur_py.inference.across_equations import constancy
from spsur_py.inference.comparison import given, need_equations
from spsur_py.results.fits.fit import Fit
from spsur_py.results.hypothesis import HypothesisTest


def constancytest(
    fit: Fit,
    statistic: Literal["lm", "lr", "wald"] = "lm",
    *,
    which: Literal["lag", "error", "both"] | None = None,
) -> HypothesisTest:
    """Test whether the spatial parameters are the same in all equations.

    From Mur, López and Herrera (2010), equations 23 to 30. There are G − 1 degrees of freedom for
    the lag and as many for the error.

    Parameters
    ----------
    fit : Fit
        A model with a spatial lag or error, fitted with or without `common=`. Whatever else the
        test needs is fitted here, with the same restrictions on β and Σ.
    statistic : {"lm", "lr", "wald"}
        "lm" and "lr" are taken at the exact maxima, as with `control={"mle": True}`. "wald" uses
        the fit's own estimates and covariance, so it also serves 3SLS and GM fits. It takes the
        place of "lm" under a robust covariance, and in a dynamic model with unit effects.
    which : {"lag", "error", "both"}, optional
        The parameters to test. By default those that the fit holds common, or else all that it
        has. One that is not tested stays free or common, as it is in the fit.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | HR90 ~ RD80 + PS80 | RD90 + PS90", data, listw=W, type="sem")
    >>> test = sp.constancytest(fit)
    >>> test.null, test.df
    ('the spatial error (lambda) is the same in all equations', 1)
    """
    statistic = choose("statistic", statistic, ("lm", "lr", "wald"))
    model = given("constancytest", fit)
    need_equations("constancytest", model)
    test = constancy(model, statistic, _tested(model.options, which))
    warn_of(test.notes)
    return test


def _tested(options: Options, which: str | None) -> list[str]:
    structure = options.structure
    present = [name for name in ("lag", "error") if getattr(structure, name)]
    if not present:
        raise SpsurError(
            f"constancytest() needs a spatial lag or error, and type={options.type!r} has neither."
        )
    if which is None:
        return [name for name in present if getattr(structure, f"common_{name}")] or present
    choose("which", which, ("lag", "error", "both"))
    tested = ["lag", "error"] if which == "both" else [which]
    for name in tested:
        if name not in present:
            raise SpsurError(
                f"which={which!r} needs a spatial {name}, and type={options.type!r} has none."
            )
    return tested
