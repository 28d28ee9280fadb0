"""wald_betas and wald_deltas: Wald tests of linear restrictions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spsur_py.design.restrictions import in_words, read_restrictions, restricting
from spsur_py.errors import RestrictionError, SpsurError, counted, listing
from spsur_py.inference.comparison import Fitted
from spsur_py.inference.wald import wald_statistic
from spsur_py.inference.wald_on_fits import hotelling, sandwich_df
from spsur_py.rcompat.notes import difference
from spsur_py.results.fits.fit import Fit
from spsur_py.results.fits.greek import GREEK, meanings
from spsur_py.results.hypothesis import HypothesisTest

# R's faults in the standard errors, which carry over to its Wald tests.
_DEFECTS = {"betas": ("sarar-se", "fdhess-se"), "deltas": ("sarar-se", "fdhess-se", "error-se")}
_METHODS = {
    "betas": "Wald test on beta parameters",
    "deltas": "Wald test on spatial delta parameters",
}


def wald_betas(
    obj: Any = None, R: Any = None, b: Any = None, *, results: Any = None
) -> HypothesisTest:
    """Wald test of linear restrictions Rβ = b on the regression coefficients.

    Parameters
    ----------
    obj : fit
        Any fit with standard errors: ML, 3SLS or panel.
    R : matrix or str
        One row a restriction and one column for each of `obj.coefficients`, or text such as
        "x_1 = x_2, z_1 + 2*z_2 = 1" or "equal(x)". Redundant rows do not count. Text about the
        spatial parameters is passed to `wald_deltas`.
    b : vector, optional
        The right-hand sides for a matrix R; zero by default.
    results : fit
        The older name for `obj`.

    Returns
    -------
    HypothesisTest
        Also with `R`, `b` and `discr`, which is Rβ − b.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80 + UE80", data, listw=W, type="slm")
    >>> test = sp.wald_betas(fit, "equal(PS80)")
    >>> test.null, test.df
    ('PS80_1 = PS80_2', 1)
    """
    fit = _the_fit("wald_betas", obj, results)
    return _wald(fit, _block(fit, "betas", R, b), R, b)


def wald_deltas(
    obj: Any = None, R: Any = None, b: Any = None, *, results: Any = None
) -> HypothesisTest:
    """Wald test of linear restrictions on the spatial parameters.

    Parameters
    ----------
    obj : fit
        Any spatial fit with standard errors: ML, 3SLS or panel.
    R : matrix or str
        One row a restriction and one column for each of `obj.deltas`, or text in the fit's own
        spelling, such as "rho_1 = rho_2" or "equal(rho)". Text may also name a dynamic model's
        tau and eta. Redundant rows do not count.
    b : vector, optional
        The right-hand sides for a matrix R; zero by default.
    results : fit
        The older name for `obj`.

    Returns
    -------
    HypothesisTest
        Also with `R`, `b` and `discr`, which is Rδ − b.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80 + UE80", data, listw=W, type="slm")
    >>> test = sp.wald_deltas(fit, R=[[1, -1]], b=[0])
    >>> test.null, test.p_value < 0.001
    ('rho_1 = rho_2', True)
    """
    fit = _the_fit("wald_deltas", obj, results)
    return _wald(fit, _block(fit, "deltas", R, b), R, b)


def _the_fit(function: str, obj: Any, results: Any) -> Fit:
    if (obj is None) == (results is None):
        raise TypeError(
            f"{function}() needs one fit: {function}(obj, R, b), or in the older spelling "
            f"{function}(results=..., R=..., b=...)."
        )
    fit = results if obj is None else obj
    if not isinstance(fit, Fit):
        raise SpsurError(
            f"{function}() needs a fitted model, such as spsurml() gives, not {type(fit).__name__}."
        )
    return fit


def _block(fit: Fit, asked: str, given: Any, b: Any) -> str:
    """The "betas" or the "deltas": whichever the restrictions name, and by preference `asked`."""
    if not all(
        isinstance(row, str) for row in (given if isinstance(given, list | tuple) else [given])
    ):
        return asked
    refusals = []
    if not all(fit._wald_block(block)[2] for block in _METHODS):
        return asked
    for block in sorted(_METHODS, key=lambda own: own != asked):
        try:
            read_restrictions(given, b, *fit._wald_block(block)[2:])
        except RestrictionError as error:
            refusals.append(error)
        else:
            return block
    legend = meanings(fit._estimates.parameters, fit.call.spelling)
    if not (legend and GREEK.search(str(given))):
        return asked
    apart = "Test them with wald_deltas(), and the other coefficients with wald_betas()."
    known = {own.label for own in fit._estimates.parameters}
    mixed = known.issuperset(GREEK.findall(str(given))) and any(
        label in str(given) for label in fit.coefficients.index
    )
    cause = "One Wald test cannot mix coefficients with the other parameters."
    raise RestrictionError(
        " ".join([cause if mixed else str(refusals[asked == "betas"]), *legend, apart])
    )


def _width(given: Any) -> int | None:
    if isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple):
        return len(given[0])
    if isinstance(given, list | tuple):
        return None if any(isinstance(own, str) for own in given) else len(given)
    return (None, *getattr(given, "shape", ()))[-1]


def _wald(fit: Fit, block: str, given: Any, b: Any) -> HypothesisTest:
    estimates, covariance, labels, names = fit._wald_block(block)
    if not labels:
        what = "spatial parameters" if block == "deltas" else "coefficients"
        raise SpsurError(f"This model has no {what} to test.")
    if block == "deltas" and fit.deltas is not None and _width(given) == len(fit.deltas):
        # A matrix may leave out the time lags, which `deltas` does not list.
        count = len(fit.deltas)
        estimates, covariance = estimates[:count], covariance[:count, :count]
        labels, names = labels[:count], names[:count]
    matrix, value = read_restrictions(given, b, labels, names)
    independent = restricting(matrix, value)
    used = independent.matrix.any(axis=0)
    unknown = np.flatnonzero(used & ~np.isfinite(np.diag(covariance))).tolist()
    if unknown:
        raise SpsurError(
            f"This test needs a standard error for {listing(np.array(labels)[used])}. The fit has "
            f"no standard error for {listing(labels[at] for at in unknown)}; its summary says why."
        )
    contrasts = np.zeros((len(independent.matrix), len(fit._estimates.values)))
    contrasts[:, (fit._betas if block == "betas" else fit._deltas)[: len(labels)]] = (
        independent.matrix
    )
    denominator = sandwich_df(Fitted("given", fit._model, fit._options, fit._estimates), contrasts)
    statistic, df = wald_statistic(
        estimates[used], covariance[used][:, used], independent.matrix[:, used], independent.value
    )
    tested = [own for own in fit._estimates.parameters if own.label in np.array(labels)[used]]
    notes = meanings(tested, fit.call.spelling) if block == "deltas" else []
    notes += [difference(name) for name in _DEFECTS[block] if name in fit._defects]
    if df < len(value):
        notes.append(
            f"Not counted: {counted(len(value) - df, 'restriction')} that the others, or the "
            "fit's own, already imply."
        )
    gap = matrix @ estimates - value
    details = {
        "R": pd.DataFrame(matrix, columns=labels),
        "b": value,
        "discr": float(gap[0]) if len(gap) == 1 else gap,
    }
    null = in_words(independent, labels)
    test = HypothesisTest(_METHODS[block], statistic, df, null, details=details, notes=tuple(notes))
    return hotelling(test, denominator)
