"""lrtestspsur: likelihood ratio tests between the types of spatial SUR model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from spsur_py.api.calls import r_call
from spsur_py.api.settings import (
    read_control,
    search_interval,
)
from spsur_py.api.specify import (
    build_model,
    read_panel,
    read_recipe,
)
from spsur_py.design.model import Model
from spsur_py.errors import warn_of
from spsur_py.inference.lm_tests import model_lines
from spsur_py.inference.model_types import TypeFits, title
from spsur_py.rcompat.notes import difference
from spsur_py.results.call import Call
from spsur_py.results.hypothesis import HypothesisTests

_PAIRS = ("sim_slm", "sim_sem", "sim_sarar", "slm_sarar", "sem_sarar", "slm_sdm")


@r_call()
def lrtestspsur(
    call: Call,
    /,
    formula: str | None = None,
    data: Any = None,
    *,
    listw: Any = None,
    time: Any = None,
    index: str | Sequence[str] | None = None,
    Tm: int | None = None,
    demean: bool = False,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    listw2: Any = None,
    interval: Sequence[float] | None = None,
    control: Mapping[str, Any] | None = None,
    Y: Any = None,
    X: Any = None,
    G: int | None = None,
    N: int | None = None,
    p: int | Sequence[int] | None = None,
    Form: str | None = None,
    W: Any = None,
    order: str | Sequence[str] | None = None,
    env: Mapping[str, Any] | None = None,
    spsur_version: str | None = None,
    effects: str | None = None,
    LeeYu: bool = True,
) -> HypothesisTests:
    """Fit SIM, SLM, SEM, SARAR and SDM, and test each against those that contain it.

    The last test, COMFAC, asks whether the SDM reduces to the SEM: whether the coefficients of
    WX are minus the spatial lag times those of X.

    Parameters
    ----------
    formula, data, listw, index, Tm, demean, na_action, zero_policy, listw2, interval, control
        As for `spsurml`.
    time : str or vector, optional
        The periods. With one equation they become the equations, as in `spsurtime`.
    Y, X, G, N, p, Form, W
        Matrix input and the older spelling, as for `spsurml`.
    order, env, spsur_version : optional
        As in `spsurml`.
    effects, LeeYu : optional
        Fixed effects, as in `spsurml`.

    Returns
    -------
    HypothesisTests
        Seven tests. Also with R's fields `lr_sim_slm`, `pval_lr_sim_slm` and so on, up to
        `lr_slm_sdm` and `lr_sem_sdm`, and with each model's `logLik`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> tests = sp.lrtestspsur("HR80 | DV80 ~ PS80 + UE80", data, listw=W)
    >>> tests.df.tolist(), tests["pval_lr_sim_slm"] < 0.001
    ([2, 2, 4, 2, 2, 4, 4], True)
    """
    panel = read_panel(effects, LeeYu)
    recipe = read_recipe(
        call, listw, listw2, zero_policy, index, order, na_action, env, Tm, demean, time
    )

    def model_with(durbin: bool | str) -> Model:
        return build_model(
            call, formula, data, replace(recipe, durbin=durbin), panel, Y, X, G, N, p
        )

    fits = TypeFits(
        model_with,
        call.spelling,
        read_control(control, exact=effects is not None),
        search_interval(interval),
    )
    tests = {pair: fits.test(*pair.split("_")) for pair in _PAIRS}
    tests["sem_sdm"] = fits.common_factor()
    details: dict[str, Any] = {}
    for pair, test in tests.items():
        details |= {f"lr_{pair}": test.statistic, f"pval_lr_{pair}": test.p_value}
    kinds = ["sim", "slm", "sem", "sarar", *([] if fits.durbin_obstacle else ["sdm"])]
    logliks = details["logLik"] = pd.Series({kind: fits[kind].loglik for kind in kinds})
    listed = ", ".join(f"{title(kind)} {value:.3f}" for kind, value in logliks.items())
    notes = [f"Log-likelihoods: {listed}.", *model_lines(fits.plain)]
    if effects is None and tests["slm_sdm"].parameter not in (None, fits.plain.system.size):
        notes.append(difference("lr-sdm-df"))
    result = HypothesisTests(
        "LR tests between model types", list(tests.values()), notes, details, "LR-Stat."
    )
    warn_of(result.notes)
    return result
