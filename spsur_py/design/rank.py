"""Say what is wrong, in the user's terms, when regressors or residuals are linearly dependent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spsur_py._types import Array
from spsur_py.design.system import Equation, System
from spsur_py.errors import DataError, counted, listing
from spsur_py.linalg import Basis, correlation, invert_positive

# An equation's residuals are dependent if this share of their variance, or less, is their own.
_SINGULAR = 1e-11


class DependentResidualsError(DataError):
    """The equations' residuals are linearly dependent."""


def collinearity_error(system: System, equation: int, basis: Basis) -> DataError:
    """For an equation whose `basis` left out a column."""
    regressors = system.equations[equation].regressors
    where = system.describe(equation)
    if len(regressors) >= system.panel.rows:
        return DataError(
            f"There are {counted(len(regressors), 'regressor')} in {where} but only "
            f"{counted(system.panel.rows, 'observation')}."
        )
    findings, advice = [], "Take one of them out of the formula."
    for column in basis.dependent:
        others = [regressors[at].name for at in basis.combination(int(column))]
        verdict = f"a combination of {listing(others)}" if others else "always zero"
        findings.append(f"{regressors[column].name} is {verdict}")
        if regressors[column].lag_of is not None:
            advice = "Choose the regressors to lag with Durbin='~ x1 + x2'."
    return DataError(f"The columns of {where} are collinear: {'; '.join(findings[:5])}. {advice}")


def precision_of(covariance: Array, system: System) -> Array:
    """Σ⁻¹, or an error that says why there is none."""
    try:
        precision = invert_positive(covariance)
        if (np.diag(precision) * np.diag(covariance)).max() < 1 / _SINGULAR:
            return precision
    except np.linalg.LinAlgError:
        pass
    widest = max(len(equation.regressors) for equation in system.equations)
    if system.panel.rows < system.size + max(widest, 1):
        raise DataError(
            f"There are too many equations for the data: {counted(system.size, 'equation')} with "
            f"up to {counted(widest, 'regressor')} need at least {system.size + max(widest, 1)} "
            f"observations each, and there are "
            f"{system.panel.rows} ({counted(system.panel.units, 'unit')})."
        )
    if not (np.diag(covariance) > 0).all():
        raise exact_fit_error(system, int(np.argmin(np.diag(covariance))))
    direction = np.abs(np.linalg.eigh(correlation(covariance))[1][:, 0])
    involved = np.flatnonzero(direction > 1e-3 * direction.max())
    raise DependentResidualsError(
        f"The residuals of {listing(system.describe(int(g)) for g in involved)} are linearly "
        "dependent, so Σ has no inverse. Either one response is a combination of the others, as "
        "with shares that sum to one, or there are too few units for so many "
        "equations and regressors. Drop an equation."
    )


def exact_fit_error(system: System, equation: int) -> DataError:
    """For a response that its regressors explain without error."""
    return DataError(
        f"The regressors explain {system.describe(equation)} exactly, so there is no error to "
        "model. Is the response constant, or among the regressors, or are there too few units?"
    )


def refuse_shares(equations: Sequence[Equation]) -> None:
    """Shares that sum to one but for rounding leave Σ all but singular, and the fit unsound."""
    shares = [eq for eq in equations if 0 <= eq.y.min() < eq.y.max() <= 100]
    if len(shares) < 2 or len(shares[0].y) <= len(shares):
        return
    y = np.column_stack([eq.y for eq in shares])
    covariance = np.cov(y.T)
    spread = np.sqrt(np.diag(covariance))
    if not spread.all():
        return
    # The combination that varies least weighs the shares alike, and other responses hardly at all.
    direction = np.abs(np.linalg.eigh(correlation(covariance))[1][:, 0]) / spread
    for among in (direction > 0.5 * np.median(direction[direction > 0.2 * direction.max()]), None):
        chosen = np.arange(len(shares)) if among is None else np.flatnonzero(among)
        total = y[:, chosen].sum(axis=1)
        whole = 100 if total.mean() > 10 else 1
        rounded = np.abs(total / whole - 1).max() <= 0.005 * len(chosen)
        # An exact sum is an error later on.
        if rounded and 1e-7 * spread[chosen].min() < total.std() < 0.3 * np.median(spread[chosen]):
            raise DataError(
                f"The responses {listing(shares[at].response for at in chosen)} sum to {whole} "
                "apart from rounding, so Σ is all but singular and the estimates would follow the "
                "rounding errors. Drop one of these equations."
            )
