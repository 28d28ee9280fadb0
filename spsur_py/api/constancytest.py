"""constancytest: are the spatial parameters the same in all equations?"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from scipy import linalg

from spsur_py.api.comparison import (
    Fitted,
    likelihood_ratio,
    ml_fit,
    several_equations,
    sur_fit,
    warn_of,
)
from spsur_py.errors import SpsurError, choose
from spsur_py.estimators.likelihood import Structure
from spsur_py.inference.lm import constancy_test
from spsur_py.inference.wald import wald_statistic
from spsur_py.results.fit import SpsurFit
from spsur_py.results.hypothesis import HypothesisTest

_STATISTICS = {"lm": "LM", "lr": "LR", "wald": "Wald"}


def constancytest(
    fit: SpsurFit,
    statistic: Literal["lm", "lr", "wald"] = "lm",
    *,
    which: Literal["lag", "error", "both"] | None = None,
) -> HypothesisTest:
    """Test whether the spatial parameters are the same in all equations.

    From Mur, López and Herrera (2010), equations 23 to 30. There are G − 1 degrees of freedom for
    the lag and as many for the error.

    Parameters
    ----------
    fit : SpsurFit
        A model with a spatial lag or error, fitted with or without `common=`. Whatever else the
        test needs is fitted here, with the same restrictions on β and Σ.
    statistic : {"lm", "lr", "wald"}
        "lm" and "lr" are taken at the exact maxima, as with `control={"mle": True}`. "wald" uses
        the fit's own estimates and covariance, so it also serves 3SLS fits.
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
    several_equations("constancytest", sur_fit("constancytest", fit))
    test = constancy(fit, statistic, _tested(fit, which))
    warn_of(test.notes)
    return test


def _tested(fit: SpsurFit, which: str | None) -> list[str]:
    structure = fit._estimates.structure
    present = [name for name in ("lag", "error") if getattr(structure, name)]
    if not present:
        raise SpsurError(
            f"constancytest() needs a spatial lag or error, and type={fit.type!r} has neither."
        )
    if which is None:
        return [name for name in present if getattr(structure, f"common_{name}")] or present
    choose("which", which, ("lag", "error", "both"))
    tested = ["lag", "error"] if which == "both" else [which]
    for name in tested:
        if name not in present:
            raise SpsurError(
                f"which={which!r} needs a spatial {name}, and type={fit.type!r} has none."
            )
    return tested


def constancy(fit: SpsurFit, statistic: str, tested: list[str]) -> HypothesisTest:
    """The test on checked arguments, with any doubts about a maximum left in its notes."""
    structure = fit._estimates.structure
    tied = replace(structure, **{f"common_{name}": True for name in tested})
    free = replace(structure, **{f"common_{name}": False for name in tested})
    method = f"{_STATISTICS[statistic]} test for constant spatial parameters"
    spelled = (f"the spatial {name} ({getattr(fit._call.spelling, name)})" for name in tested)
    verb = "is" if len(tested) == 1 else "are each"
    null = f"{' and '.join(spelled)} {verb} the same in all equations"
    df = len(tested) * (fit.G - 1)

    if statistic == "wald":
        used = Fitted("given", fit)
        if fit._estimates.settings is not None:
            used = used.refitted("unrestricted", structure=free, covariance=True)
        value = _wald(used.fit, tied, free)
        return HypothesisTest(method, value, df, null, notes=tuple(used.notes))
    given = ml_fit("constancytest", fit, "use statistic='wald'")
    small = given.refitted("restricted", structure=tied, exact=True, covariance=statistic == "lm")
    if statistic == "lr":
        large = given.refitted("unrestricted", structure=free, exact=True)
        return likelihood_ratio(method, null, small, large)
    information = small.fit._estimates.information
    assert information is not None
    assert information.deltas is not None
    value = constancy_test(information.deltas, tied, free)
    return HypothesisTest(method, value, df, null, notes=tuple(small.notes))


def _wald(fit: SpsurFit, tied: Structure, free: Structure) -> float:
    estimates, covariance, _, _ = fit._wald_block("deltas")
    selector = free.selector(fit.G)
    contrasts = selector @ linalg.null_space(tied.selector(fit.G).T @ selector)
    matrix = contrasts[selector.any(axis=1)].T
    return wald_statistic(estimates, covariance, matrix, 0 * matrix[:, 0])[0]
