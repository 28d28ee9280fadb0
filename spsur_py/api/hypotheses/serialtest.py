"""serialtest: Millo's tests for serial correlation in a spatial panel with unit effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spsur_py.api.calls import r_call
from spsur_py.api.serial_panel import check_periods, panel_model
from spsur_py.api.specify import (
    read_recipe,
)
from spsur_py.design.effects import without_unit_effects
from spsur_py.design.sample import sample_lines
from spsur_py.errors import choose, flag, listing, warn_of
from spsur_py.estimators.serial.fit import SerialOptions, fit_serial
from spsur_py.inference.serial_scores import demeaned_variance_ratio
from spsur_py.results.call import Call
from spsur_py.results.fits.serial import SpremlFit
from spsur_py.results.hypothesis import HypothesisTest

_TRANSFORMS = {"od": "forward orthogonal deviations", "fe": "deviations from unit means"}
# With fewer periods, the Hessian's standard error leaves AR_FE a size under 3% at the 5% level.
_FEWEST_FOR_HESSIAN = 5


@r_call()
def serialtest(
    call: Call,
    /,
    formula: str,
    data: Any,
    index: str | Sequence[str] | None = None,
    listw: Any = None,
    transform: str = "od",
    lag: bool = False,
    intercept: bool = True,
    *,
    listw2: Any = None,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    w: Any = None,
    w2: Any = None,
    order: str | Sequence[str] | None = None,
    env: Mapping[str, Any] | None = None,
) -> HypothesisTest:
    """Test for serial correlation, allowing for fixed or random unit effects and a spatial error.

    The unit effects are swept out, and a pooled model with AR(1) and spatial errors is fitted.
    Without serial correlation its psi is 0 after orthogonal deviations (AR_OD), and −1/(T − 1)
    after taking out unit means (AR_FE). The statistic is psi's distance from that value, in
    standard errors.

    Parameters
    ----------
    formula, data, index, listw, listw2, na_action, zero_policy, w, w2
        As for `spreml`. The panel needs three periods or more.
    transform : {"od", "fe"}
    lag : bool
        Allow for a spatial lag of the response too.
    intercept : bool
        Give the transformed model an intercept, as Millo's tables do.
    order, env : optional
        As in `spsurml`.

    Returns
    -------
    HypothesisTest
        With the further fields `psi`, `std_error`, `psi_null`, `fit` (the transformed model) and
        `dropped` (regressors that the transformation made zero or collinear).

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(7, 7))
    >>> data = sp.dgp_spreml(W, 10, [1, 2], spatial_error=0.5, psi=0.4, sigma2_mu=1, seed=1)
    >>> sp.serialtest("y ~ x1", data, ("unit", "time"), W, transform="od").p_value < 0.01
    True
    """
    transform = choose("transform", str(transform).lower(), _TRANSFORMS)
    lag = flag("lag", lag)
    options = SerialOptions("semsr", serial=True)
    name, forward = f"AR_{transform.upper()}", transform == "od"
    recipe = read_recipe(call, listw, listw2, zero_policy, index, order, na_action, env)
    model = panel_model(call, formula, data, recipe)
    model = model.with_terms(lag, error=True)
    check_periods(model, 3, True, name)
    system, dropped = without_unit_effects(model.system, forward, flag("intercept", intercept))
    kept = slice(system.panel.periods)
    sample = replace(model.sample, rows=model.sample.rows[kept], periods=model.sample.periods[kept])
    swept = replace(model, system=system, sample=sample, slots=np.arange(len(system.regressors)))
    estimates = fit_serial(swept, options)
    warn_of(estimates.notes)
    remarks = [f"The data are in {_TRANSFORMS[transform]}.", *estimates.notes]
    if dropped:
        remarks.append(f"Left out, being then zero or collinear: {listing(dropped)}.")
    fit = SpremlFit(call, swept, options, replace(estimates, notes=tuple(remarks)))

    psi, error = fit.psi, float(fit.bse["psi"])
    expected = 0.0 if forward else -1 / (system.panel.periods - 1)
    if not forward and system.panel.periods < _FEWEST_FOR_HESSIAN:
        error *= demeaned_variance_ratio(system.panel.periods) ** 0.5
        remarks.append("In so short a panel the standard error is a sandwich, and not Millo's.")
    found = f"The serial correlation is psi = {psi:.4g} (standard error {error:.4g}), "
    found += f"against {expected:.4g} under the null."
    spatial = ", a spatial error and a spatial lag" if lag else " and a spatial error"
    return HypothesisTest(
        f"Millo's {name} test for serial correlation",
        (psi - expected) / error,
        None,
        f"no serial correlation, allowing unit effects{spatial}",
        distribution="normal",
        details={
            "psi": psi,
            "std_error": error,
            "psi_null": expected,
            "fit": fit,
            "dropped": dropped,
        },
        notes=(found, *remarks, *sample_lines(model.sample)),
    )
