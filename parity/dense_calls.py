"""Each of R's functions that has a defect, as a dense calculation with the same fields."""

import itertools

import numpy as np

from parity.dense_model import build, columns_of, sides_of
from spsur_py.rcompat.dense import instruments, ml, on_fits

_FEW_UNITS = 100  # for which many starts are affordable


def is_three_stage(function, given):
    return function == "spsur3sls" or "3sls" in (given.get("method"), given.get("fit_method"))


def call(function, given, spelling, defects=()):
    """What the function should return. Fits among the arguments are this module's own."""
    if function in _ON_FITS:
        return _ON_FITS[function](**given)
    model = build(function, given, spelling)
    if function == "lmtestspsur":
        return ml.lm_tests(model)
    if function == "spsurgs3sls":
        return _generalised(model, given)
    if is_three_stage(function, given):
        usual = 3 if given["type"] == "sdm" and not spelling.is_paper else 2
        return instruments.three_stage(model, given.get("maxlagW", usual), "3sls-se" not in defects)
    roots = ml.eigenvalues(model.w)
    real = roots.real[np.abs(roots.imag) < 1e-10]
    interval = spelling.fixed_interval(given.get("method"))
    if interval is None or "false-bound" in defects:
        interval = 1 / real.min(), 1 / real.max()
    tolerance = given.get("control", {}).get("tol", spelling.tolerance)
    options = given.get("type", "sim"), interval, tolerance
    if "local-peak" not in defects or len(model.w) > _FEW_UNITS:
        return ml.fit(model, *options)
    starts = itertools.product([-0.8, 0.6], repeat=2 * len(model.y))
    fits = [ml.fit(model, *options, start=start, settle=True) for start in starts]
    return max(fits, key=lambda fit: fit["LL"])


def _generalised(model, given):
    (size, _, units), endogenous, outside = model.y.shape, [], []
    for g in range(size if "endog" in given else 0):
        named, own = (
            columns_of(sides_of(given[argument], size)[g], given["data"])
            for argument in ("endog", "instruments")
        )
        endogenous += [f"{name}_{g + 1}" for name in named]
        outside.append(np.reshape(list(own.values()), (len(own), units)).T)
    het = given.get("het", False)
    return instruments.generalised(model, given["type"], het, endogenous, outside)


def _wald_deltas(obj, R, b):
    return on_fits.wald(obj, "deltas", R, b) | {"method": "Wald test on spatial delta parameters"}


_ON_FITS = {
    "wald_deltas": _wald_deltas,
    "BIC": lambda object: on_fits.bic(object),
    "anova": lambda object, other: on_fits.anova(object, other),
    "fitted": lambda object: on_fits.by_equation(object, "fitted.values"),
    "residuals": lambda object: on_fits.by_equation(object, "residuals"),
    "impactspsur": lambda obj, listw: on_fits.impacts(obj),
    "impacts": lambda spsurfit, nsim: on_fits.drawn_impacts(spsurfit, nsim),
}
