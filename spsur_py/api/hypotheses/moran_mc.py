"""moran_mc: Moran's I against random permutations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from spsur_py.api.calls import r_function
from spsur_py.api.hypotheses.moran import ALTERNATIVES, moran_sample
from spsur_py.errors import SpsurError, choose, whole_number
from spsur_py.inference.moran import moran_moments
from spsur_py.inference.residuals_by_unit import source_of
from spsur_py.resources import check_dense_fits
from spsur_py.results.base import Result
from spsur_py.results.hypothesis import HypothesisTest, PermutationTest
from spsur_py.simulation.draws import generator_from


@r_function
def moran_mc(
    x: Any,
    listw: Any,
    nsim: int = 999,
    zero_policy: bool | None = None,
    alternative: str = "greater",
    na_action: str = "na.fail",
    adjust_n: bool = True,
    *,
    order: str | Sequence[str] | None = None,
    seed: int | np.random.Generator | None = None,
) -> HypothesisTest:
    """Moran's I, set against its values with the units shuffled: R's `moran.mc`.

    Parameters
    ----------
    x : array or Series
        One value a unit, or a unit and period. A unit's periods are shuffled together.
    listw, zero_policy, alternative, na_action, adjust_n, order
        As in `moran_test`.
    nsim : int
        The number of permutations.
    seed : int or numpy.random.Generator, optional
        Makes them repeatable. They are not R's.

    Returns
    -------
    HypothesisTest
        `statistic` is I. `res` holds the permutations' values and then I, whose rank among them is
        `parameter`. The p-value is the share of `res` that is at least as extreme as I.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> test = sp.moran_mc(data["HR80"], W, nsim=99, seed=1)
    >>> round(test.statistic, 2), test.p_value
    (0.38, 0.01)
    """
    if isinstance(x, Result) or source_of(x):
        raise SpsurError(
            "moran_mc() takes one variable. Shuffling a fit's residuals would ignore that they "
            "were estimated: use moran_test(fit)."
        )
    tail, count = choose("alternative", alternative, ALTERNATIVES), whole_number("nsim", nsim)
    check_dense_fits(count, 1, "The permutations' statistics")
    sample = moran_sample(x, listw, zero_policy, na_action, adjust_n, order)
    generator, matrix = generator_from(seed), sample.weights.sparse

    def statistic(values: Any) -> float:
        return moran_moments(values, matrix, sample.units, randomisation=False)[0]

    observed = statistic(sample.values)
    drawn = np.array([statistic(generator.permutation(sample.values)) for _ in range(count)])
    return PermutationTest(
        "Monte-Carlo simulation of Moran I",
        observed,
        int((drawn < observed).sum()) + 1,
        "no spatial autocorrelation",
        alternative=tail,
        details={"res": np.append(drawn, observed)},
        notes=tuple(sample.notes),
    )
