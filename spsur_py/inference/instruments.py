"""Whether instruments are strong, and whether they agree with each other.

References
----------
Staiger and Stock (1997) and Sanderson and Windmeijer (2016), for the first stage.
Hansen (1982), for over-identification.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from spsur_py._types import Array
from spsur_py.design.system import System
from spsur_py.errors import Note, listing
from spsur_py.estimators.influence import Influence, Products
from spsur_py.estimators.iv.first_stage import COORDINATE_ROUNDING, FirstStage
from spsur_py.estimators.parameters import InstrumentChecks, Strength
from spsur_py.inference.distributions import Statistic, hotelling
from spsur_py.inference.leverage import Leverage
from spsur_py.inference.sandwiches import Meat
from spsur_py.linalg import correlation, orthonormal_basis, solve_positive

_WEAK = 10  # Staiger and Stock's (1997) rule of thumb
# A covariance for errors that are correlated between rows, as a function of the scores.
Sandwich = Callable[[Influence], Meat]


def check_instruments(
    system: System,
    stages: Sequence[FirstStage],
    residuals: Array,
    het: bool,
    sandwich: Sandwich | None = None,
) -> InstrumentChecks:
    """The strength of each endogenous term's instruments, and the over-identification tests."""
    labels = [regressor.label for regressor in system.regressors]
    labels += [f"Wy_{g + 1}" for g in range(system.size)]
    of_terms = [
        (labels[at], g, strength)
        for g, stage in enumerate(stages)
        for at, strength in zip(
            stage.positions[stage.exogenous.shape[1] :],
            strengths(stage, het, system.panel.rows - system.panel.observations, sandwich),
            strict=True,
        )
    ]
    parts = {"system": (stages, residuals)}
    parts |= {f"eq{g + 1}": ([stage], residuals[:, [g]]) for g, stage in enumerate(stages)}
    tests, denominators = [], {}
    for name, (among, errors) in parts.items():
        if sandwich is None:
            statistic, df = overidentification(among, errors, het)
            statistic *= system.panel.observations / system.panel.rows
        else:
            spare = linalg.block_diag(*map(_spare_directions, among))
            statistic, denominators[name] = _sandwich_f(among, errors, spare, sandwich)
            df = spare.shape[1]
        tests.append((name, statistic, df))
    return InstrumentChecks(het, of_terms, tests, denominators or None)


def _sandwich_f(
    stages: Sequence[FirstStage], values: Array, directions: Array, sandwich: Sandwich
) -> tuple[float, float]:
    """F, and its second degrees of freedom, for a regression of each column on its instruments.

    The null is that the coefficients on the stages' bases are zero along `directions`. Wald's
    statistic follows Hotelling's T² (Pustejovsky and Tipton 2018). NaN with too few groups.
    """
    count, nothing = directions.shape[1], (float("nan"), float("nan"))
    if not count:
        return nothing
    bases = [stage.basis.q for stage in stages]
    values = values / np.linalg.norm(values, axis=0)
    slopes = [q.T @ column for q, column in zip(bases, values.T, strict=True)]
    left = values - np.column_stack([q @ slope for q, slope in zip(bases, slopes, strict=True)])
    source = np.repeat(np.arange(len(stages)), list(map(len, slopes)))
    columns = np.hstack(bases)
    factors = Products(columns, left, source)
    influence = Influence(np.eye(len(source)), columns * left[:, source], products=factors)
    leverage = Leverage(sandwich(influence))
    df = leverage.joint_df(directions.T)
    if not df > count - 1:
        return nothing
    covariance = directions.T @ leverage.covariance() @ directions
    wald = _quadratic_form(covariance, np.concatenate(slopes) @ directions)
    f = hotelling(Statistic(wald, count), df)
    assert f.denominator_df is not None
    return f.value, f.denominator_df


def strengths(
    stage: FirstStage, heteroskedastic: bool, absorbed: int = 0, sandwich: Sandwich | None = None
) -> list[Strength]:
    """One for each endogenous column. `conditional` first takes out the other ones' fits."""
    excluded, left = stage.basis.q[:, stage.included :], stage.unexplained()
    explained = stage.coordinates[stage.included :, stage.exogenous.shape[1] :]
    (count, width), residual_df = explained.shape, len(left) - stage.basis.q.shape[1] - absorbed
    sizes = np.hypot(np.linalg.norm(explained, axis=0), np.linalg.norm(left, axis=0))
    explained, left = explained / sizes, left / sizes

    def f_test(combination: Array, df: int) -> tuple[float, float]:
        """F and its second degrees of freedom."""
        fit, noise = explained @ combination, left @ combination
        if df < 1 or residual_df < 1:
            return float("nan"), residual_df
        if sandwich is not None:
            tested = np.eye(stage.included + count)[:, stage.included :]
            f, second = _sandwich_f([stage], (excluded @ fit + noise)[:, None], tested, sandwich)
            return f * count / df, second
        if not heteroskedastic:
            return float(fit @ fit / df / (noise @ noise / residual_df)), residual_df
        scores = excluded * noise[:, None]
        return _quadratic_form(scores.T @ scores * len(left) / residual_df, fit) / df, residual_df

    of_columns = []
    for j, alone in enumerate(np.eye(width)):
        others, net = np.flatnonzero(alone == 0), alone.copy()
        net[others] = -np.linalg.lstsq(explained[:, others], explained[:, j], rcond=None)[0]
        share = float(explained[:, j] @ explained[:, j])
        statistic, second = f_test(alone, count)
        conditional = f_test(net, count - width + 1)[0] if width > 1 else statistic
        if sandwich is not None and np.isnan(conditional):
            # Too few groups for a test must not hide instruments that are weak even row by row.
            conditional = strengths(stage, True, absorbed)[j].conditional
        of_columns.append(Strength(share, statistic, count, second, conditional))
    return of_columns


def _quadratic_form(covariance: Array, values: Array) -> float:
    return float(values @ np.linalg.lstsq(covariance, values, rcond=None)[0])


def _spare_directions(stage: FirstStage) -> Array:
    """The combinations of an equation's moments that no choice of θ can change."""
    taken = orthonormal_basis(stage.coordinates, COORDINATE_ROUNDING).q
    return np.asarray(linalg.qr(taken)[0][:, taken.shape[1] :])


def overidentification(
    stages: Sequence[FirstStage], residuals: Array, heteroskedastic: bool
) -> tuple[float, int]:
    """Hansen's (1982) J for these equations, and its degrees of freedom.

    It is the least value of the efficient GMM criterion, with no restrictions. For one equation
    and a constant variance it is Sargan's statistic. It is NaN where it cannot be computed.
    """
    spare = [stage.basis.q @ _spare_directions(stage) for stage in stages]
    columns = np.hstack(spare)
    equation = np.repeat(np.arange(len(stages)), [part.shape[1] for part in spare])
    rows, df = columns.shape
    if not df or (heteroskedastic and df >= rows):
        return float("nan"), df
    scaled = residuals / np.sqrt((residuals**2).mean(axis=0))
    scores = columns * scaled[:, equation]
    if heteroskedastic:
        covariance = scores.T @ scores
    else:
        covariance = columns.T @ columns * correlation(scaled.T @ scaled)[equation][:, equation]
    moments = scores.sum(axis=0)
    try:
        return float(moments @ solve_positive(covariance, moments)), df
    except np.linalg.LinAlgError:
        return float("nan"), df


def weak_instruments(checks: InstrumentChecks) -> list[Note]:
    """A warning, if any endogenous term has them."""
    weak = [
        f"{label} ({strength.conditional:.3g})"
        for label, _, strength in checks.strengths
        if strength.conditional < _WEAK
    ]
    text = (
        f"The instruments are weak, with a first-stage F below {_WEAK}, for {listing(weak)}. "
        "The estimates may be biased and their intervals too narrow."
    )
    return [Note("weak-instruments", text, warns=True)] if weak else []
