"""R's generic functions. Each calls its argument's method of the same name."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spsur_py.api.hypotheses.given_fits import title, why_not_comparable
from spsur_py.errors import DataError, listing

_GENERICS = (
    *("summary", "coef", "vcov", "confint", "fitted", "residuals", "logLik", "AIC", "BIC"),
    *("update", "plot", "predict"),
)


def _dispatch(name: str, obj: Any, *args: Any, **options: Any) -> Any:
    # A DataFrame has an `update` too, which would change it in place.
    is_result = any(kind.__module__.startswith("spsur_py.") for kind in type(obj).__mro__)
    if is_result and hasattr(type(obj), name):
        spelled = {key.replace(".", "_"): value for key, value in options.items()}
        return getattr(obj, name)(*args, **spelled)
    offered = [f"{other}()" for other in _GENERICS if is_result and hasattr(type(obj), other)]
    advice = f"It has {listing(offered, 12)}." if offered else "Give it a fit, as from spsurml()."
    raise TypeError(f"{name}() does not apply to an object of type {type(obj).__name__}. {advice}")


def _criterion(name: str, fits: tuple[Any, ...], **options: Any) -> Any:
    values = [_dispatch(name, fit, **options) for fit in fits]
    if len(fits) == 1:
        return values[0]
    obstacle = why_not_comparable(fits)
    if obstacle:
        raise DataError(obstacle)
    labels = [title(number, fit) for number, fit in enumerate(fits, 1)]
    return pd.DataFrame({"df": [logLik(fit).df for fit in fits], name: values}, index=labels)


def summary(obj: Any, /, *args: Any, **options: Any) -> Any:
    """The printout of a fit, of tests or of impacts.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> "Equation 2" in sp.summary(fit)
    True
    """
    return _dispatch("summary", obj, *args, **options)


def coef(obj: Any, /, *args: Any, **options: Any) -> Any:
    """The estimates, by name: the spatial parameters, then β.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> list(sp.coef(fit).index[:3])
    ['rho_1', 'rho_2', '(Intercept)_1']
    """
    return _dispatch("coef", obj, *args, **options)


def vcov(obj: Any, /, *args: Any, **options: Any) -> Any:
    """The covariance of `coef(obj)`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> sp.vcov(fit).shape
    (6, 6)
    """
    return _dispatch("vcov", obj, *args, **options)


def confint(obj: Any, /, *args: Any, **options: Any) -> Any:
    """Confidence intervals, for all parameters or those in `parm`, at `level`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> list(sp.confint(fit, "PS80_1", level=0.9))
    ['5 %', '95 %']
    """
    return _dispatch("confint", obj, *args, **options)


def fitted(obj: Any, /, *args: Any, **options: Any) -> Any:
    """The fitted values, one column an equation.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> sp.fitted(fit).shape
    (3085, 2)
    """
    return _dispatch("fitted", obj, *args, **options)


def residuals(obj: Any, /, *args: Any, **options: Any) -> Any:
    """The residuals, one column an equation. `type` is "filtered" (R's), "raw" or "reduced".

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> list(sp.residuals(fit, type="raw"))
    ['residuals_eq1', 'residuals_eq2']
    """
    return _dispatch("residuals", obj, *args, **options)


def logLik(obj: Any, /, *args: Any, **options: Any) -> Any:
    """The log-likelihood, with attributes `df` and `nobs`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> sp.logLik(fit).df
    9
    """
    return _dispatch("logLik", obj, *args, **options)


def update(obj: Any, /, *args: Any, **options: Any) -> Any:
    """Fit again with another formula, in which a dot is what stood there, or other arguments.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> sp.update(fit, ". ~ . + UE80", type="sem").p.tolist()
    [3, 3]
    """
    return _dispatch("update", obj, *args, **options)


def plot(obj: Any, /, *args: Any, **options: Any) -> Any:
    """The estimates or impacts with their intervals, as a matplotlib figure.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> len(sp.plot(fit, viewplot=False).lplbetas)
    2
    """
    return _dispatch("plot", obj, *args, **options)


def predict(obj: Any, /, *args: Any, **options: Any) -> Any:
    """The expected responses for `newdata`, or for the fit's own data.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> list(sp.predict(fit, data.assign(PS80=data["PS80"] + 1)))
    ['HR80', 'DV80']
    """
    return _dispatch("predict", obj, *args, **options)


def AIC(obj: Any, /, *others: Any, k: float = 2) -> Any:
    """−2·logLik + k·parameters. For several fits, a table with the columns df and AIC.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> sp.AIC(fit, sp.update(fit, type="sim"))["df"].tolist()
    [9, 7]
    """
    return _criterion("AIC", (obj, *others), k=k)


def BIC(obj: Any, /, *others: Any) -> Any:
    """`AIC` with k the logarithm of the number of observations, G·N·Tm.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80", data, listw=W, type="slm")
    >>> sp.BIC(fit) > sp.AIC(fit)
    True
    """
    return _criterion("BIC", (obj, *others))
