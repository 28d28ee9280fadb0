"""The estimates of a dynamic panel whose bias-corrected scores have no root.

Near a unit root or in a short panel the score falls, levels out and rises again. Its mean is zero
at the truth, but a sample's may turn before it gets there. The estimate is then the point where it
is nearest zero (Dhaene and Jochmans 2016).
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from spsur_py._types import Array
from spsur_py.errors import DataError
from spsur_py.estimators.sur.adjusted import AdjustedScores, Evaluation

_CRITICAL = 1.96
_FLAT = 0.2  # a slope, as a share of the uncorrected score's


class _Standardised:
    """The scores in their standard deviations, against steps in plain ML's standard errors."""

    def __init__(self, scores: AdjustedScores, centre: Evaluation) -> None:
        self.scores, self.centre = scores, centre
        plain, corrected = (
            AdjustedScores(scores.likelihood, centre.theta, het=False, corrected=flag)
            for flag in (False, True)
        )
        try:
            self.spread = np.linalg.cholesky(corrected.normal_variance(corrected.at(centre.x)))
        except np.linalg.LinAlgError:
            raise DataError(
                "The bias of this dynamic model cannot be corrected: the series seem to explode. "
                "Fit their differences."
            ) from None
        self.steps = np.linalg.solve(plain.at(centre.x).jacobian, self.spread)

    def at(self, step: Array) -> Evaluation:
        # Σ only weights the equations. Holding it makes their Jacobian exact.
        return self.scores.at(self.centre.x + self.steps @ step, self.centre.sigma)

    def score(self, step: Array) -> Array:
        x = self.centre.x + self.steps @ step
        if not self.scores.is_stable(x[self.scores.moments.free :]):
            return np.full(len(step), np.inf)
        return np.asarray(np.linalg.solve(self.spread, self.at(step).score))

    def slope(self, step: Array) -> Array:
        return -np.linalg.solve(self.spread, self.at(step).jacobian @ self.steps)


def turning_point(scores: AdjustedScores) -> Evaluation:
    """The first minimum of the score statistic on the way from plain ML."""
    found = scores.at(scores.start)
    for _ in range(2):  # again, with Σ and the scores' variance from near the end
        around = _Standardised(scores, found)
        step = optimize.least_squares(around.score, 0 * found.x, around.slope, ftol=1e-12).x
        found = scores.at(around.at(step).x)
    return found


def secant_jacobian(scores: AdjustedScores, found: Evaluation) -> Array:
    """The Jacobian at a turning point, with a secant in each direction where it is flat.

    The secant runs back to where the score has risen by 1.96 standard deviations. So the usual 95%
    interval ends where the score test begins to reject.
    """
    around, origin = _Standardised(scores, found), 0 * found.x
    left, slopes, right = np.linalg.svd(-around.slope(origin))
    gains = [1.0 if column.role else column.gain for column in scores.moments.system.regressors]
    persistence = gains @ scores.slopes[: len(gains)] @ around.steps
    here = around.score(origin)
    for k in np.flatnonzero(slopes <= max(_FLAT, slopes[-1])):
        back, distance = -np.copysign(1, persistence @ right[k]) * right[k], 2.0
        for _ in range(6):  # the score is nearly a parabola there
            rise = abs(left[:, k] @ np.nan_to_num(around.score(distance * back) - here, posinf=1e9))
            distance *= np.clip(_CRITICAL / rise, 0.25, 4) ** 0.5
        slopes[k] = max(slopes[k], _CRITICAL / distance)
    return np.asarray(around.spread @ (left * slopes) @ right @ np.linalg.inv(around.steps))
