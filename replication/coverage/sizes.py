"""The tests that came with effects and robust errors, each where its null is true."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import spsur_py as sp
from replication.coverage.design import Design, nearest_weights, rejected
from replication.coverage.robust import by_neighbours

_INDEX = "unit", "time"


def _panel_tests() -> Design:
    """A lag model with no effects, and then with random effects, for Hausman's test."""
    weights = nearest_weights(100)[0]
    spread = np.linalg.inv(np.eye(weights.n) - 0.4 * weights.toarray())

    def generate(rng: np.random.Generator) -> Any:
        data = sp.dgp_panel(weights, 8, spatial_lag=0.4, effects="pooled", seed=rng)
        return data.assign(y2=data["y1"] + np.tile(spread @ rng.standard_normal(weights.n), 8))

    def judge(data: Any) -> dict[str, dict[str, float]]:
        model: dict[str, Any] = {"listw": weights, "index": _INDEX, "type": "slm"}
        effects = sp.effectstest(sp.spsurml("y1 ~ x1", data, effects="twoways", **model))
        fixed = sp.spsurml("y2 ~ x1", data, effects="unit", **model)
        tests = {f"{name} effects": effects[name] for name in ("unit", "time")}
        tests |= {"Hausman": sp.hausmantest(fixed), "CD": sp.pcdtest(fixed)}
        return {"rejects": rejected(tests)}

    return Design("`effectstest`, `hausmantest`, `pcdtest`", "T = 8", generate, judge)


def _lm_tests() -> Design:
    weights, draw = by_neighbours(500)

    def generate(rng: np.random.Generator) -> Any:
        x, errors = (own[0] for own in draw(rng, (1, weights.n, 2)))
        y = x + errors + errors[:, ::-1] / 2
        return pd.DataFrame(np.hstack([y, x]), columns=["y1", "y2", "x1", "x2"])

    def judge(data: Any) -> dict[str, dict[str, float]]:
        tests = sp.lmtestspsur("y1 | y2 ~ x1 | x2", data, listw=weights, het=True)
        return {"rejects": rejected({test.method: test for test in tests})}

    return Design("`lmtestspsur(het=True)`", "Variance grows with the neighbours", generate, judge)


DESIGNS = {"panel-tests": _panel_tests, "lm-tests": _lm_tests}
