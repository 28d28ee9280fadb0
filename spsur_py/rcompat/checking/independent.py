"""A fit, calculated again by the dense textbook method if it is small enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from spsur_py.rcompat.dense import instruments, ml
from spsur_py.rcompat.dense.model import Answer, Model
from spsur_py.rcompat.spelling import TYPES

if TYPE_CHECKING:
    from spsur_py.results.fits.sur import SpsurFit

# These keep one calculation to about a minute and a gigabyte.
MOST_UNITS = 3500
MOST_SQUARES = 40_000_000  # G·N², since each equation has its own N × N inverses
_MOST_INSTRUMENTED = 1500  # G·N, since spsurgs3sls's arrays have a row and a column for each
MOST_CELLS = 3_000_000  # of the block-diagonal X


def dense_model(fit: SpsurFit) -> Model | None:
    """The fit's Y, X, W and restrictions. None if they are too large."""
    rows, imposed = fit.G * fit.N * fit.Tm, fit._model.imposed
    if fit.N > MOST_UNITS or fit.G * fit.N**2 > MOST_SQUARES:
        return None
    if rows * len(fit._model.labels) > MOST_CELLS:
        return None
    table, shape = fit.X, (fit.Tm, fit.G, fit.N)
    return Model(
        fit.Y.to_numpy().reshape(shape).swapaxes(0, 1),
        table.to_numpy().reshape(*shape, -1).swapaxes(0, 1),
        list(table.columns),
        np.zeros((fit.N, fit.N)) if fit.W is None else fit.W.toarray(),
        fit.call.spelling,
        None if imposed is None else imposed.matrix,
        None if imposed is None else imposed.value,
        fit.demean,
    )


def dense_fit(fit: SpsurFit, defects: Sequence[str]) -> Answer | None:
    """The same fields as the fit's. None if the dense method does not cover it."""
    model = dense_model(fit)
    if model is None:
        return None
    if any("durbin" in defect for defect in defects):
        model = _with_own_lags(model)
    try:
        if fit._options.estimator == "gs3sls":
            return _generalised(fit, model)
        if fit.LL is None:
            assert fit.maxlagW is not None
            return instruments.three_stage(model, fit.maxlagW, fit.vcov_type == "textbook")
        return _maximum_likelihood(fit, model)
    except np.linalg.LinAlgError:
        return None


def _with_own_lags(model: Model) -> Model:
    """Where R builds WX wrongly, ours is not taken on trust either."""
    x, prefix = model.x.copy(), model.spelling.lag_prefix
    for at, name in enumerate(model.names):
        source = name.removeprefix(prefix)
        if source != name and source in model.names:
            x[..., at] = model.lag(model.x[..., model.names.index(source)])
    return replace(model, x=x)


def _maximum_likelihood(fit: SpsurFit, model: Model) -> Answer | None:
    search, switches = fit._options.search, TYPES[fit.type]
    if search.exact:
        return None
    options = fit.type, fit.interval, search.tolerance, search.most_rounds
    ours = np.asarray(fit.deltas)
    if fit._estimates.details.left_lower_peak:
        return ml.fit(model, *options, start=ours, settle=True)
    found = ml.fit(model, *options)
    # With several peaks, two optimisers that start at zero need not climb the same one.
    if switches.lag and switches.error and not np.allclose(found["deltas"], ours, atol=1e-3):
        return ml.fit(model, *options, start=ours)
    return found


def _generalised(fit: SpsurFit, model: Model) -> Answer | None:
    if fit.G * fit.N > _MOST_INSTRUMENTED or fit.Tm > 1 or model.rows is not None:
        return None
    endog, outside = (fit._model.extras.get(name, ()) for name in ("endog", "instruments"))
    endogenous = [f"{name}_{g}" for g, own in enumerate(endog, 1) if own for name in own.names]
    columns = [np.empty((fit.N, 0)) if own is None else own.values for own in outside]
    if fit.call.get("lag_instr"):
        columns = [np.hstack([own, model.w @ own, model.w @ (model.w @ own)]) for own in columns]
    return instruments.generalised(model, fit.type, bool(fit.call.get("het")), endogenous, columns)
