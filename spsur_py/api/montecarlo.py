"""montecarlo: repeat an experiment over a grid of settings."""

from __future__ import annotations

import os
import secrets
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from spsur_py.errors import SpsurError, flag, listing, warn, whole_number
from spsur_py.resources import someone_is_watching
from spsur_py.results.montecarlo import COLUMNS, MonteCarlo
from spsur_py.simulation.experiment import Experiment, read_grid, read_step
from spsur_py.simulation.performance import read_truth
from spsur_py.simulation.runner import Checkpoint, run
from spsur_py.workers import worker_count


def montecarlo(
    generate: Callable[..., Any],
    estimate: Callable[..., Any],
    replications: int = 1000,
    *,
    grid: Any = None,
    truth: Any = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Simulate data, estimate, repeat, and report bias, RMSE, coverage, size and power.

    A replication's random numbers depend only on the seed, its cell's values and its number, so
    results are the same to the last bit for any number of workers and after resuming.

    Parameters
    ----------
    generate : function
        `generate(rng, ...)` returns one data set, of any type, drawn with the NumPy Generator
        `rng`. It also gets those of the grid's values that it names as arguments.
    estimate : function
        `estimate(data, ...)` returns a fit (anything with `tidy()`), one or several tests, a
        number, an array, a Series, or a dict of these. It too gets the grid's values that it
        names, and `rng` if it names that.
    replications : int
        How many in each cell.
    grid : dict of lists, list of dicts or DataFrame, optional
        `{"N": [25, 49], "rho": [0, 0.5]}` gives four cells; a list or frame gives its rows. A
        dict in place of a list names its values: `{"W": {"rook": W1, "queen": W2}}`.
    truth : dict, number or function, optional
        The true values by term. Text stands for a value of the grid: `{"x_1": 2, "rho_1":
        "rho"}`. A function gets the grid's values and returns such a dict. For a test, give the
        tested parameter: zero makes its rejection rate a size, anything else a power.
    seed : int, optional
        By default the checkpoint's, or a new one, which the result records.
    n_jobs : int, optional
        Worker processes; −1 is one a core. The default is one, or what `joblib.parallel_config`
        sets, such as a Dask cluster.
    checkpoint : file name, optional
        Finished replications are written here, and the same call resumes from them, after
        running a few again to check that the design is the same.
    progress : bool, optional
        Show a progress bar. By default only in a terminal or notebook.

    Returns
    -------
    MonteCarlo
        With `tidy()`, `performance()`, `rejections()`, `plot()`, `failures` and `warnings`. A
        replication that raises an error is counted and left out.

    Examples
    --------
    >>> import spsur_py as sp
    >>> def generate(rng, n):
    ...     return rng.normal(size=n)
    >>> def estimate(x):
    ...     return {"ml": x.var(), "unbiased": x.var(ddof=1)}
    >>> run = sp.montecarlo(generate, estimate, 2000, grid={"n": [5]}, truth=1, seed=1)
    >>> run.performance()[["n", "term", "mean_estimate"]].round(1)
       n      term  mean_estimate
    0  5        ml            0.8
    1  5  unbiased            1.0
    """
    replications = whole_number("replications", replications)
    seed = None if seed is None else whole_number("seed", seed, least=0)
    show_progress = someone_is_watching() if progress is None else flag("progress", progress)
    cells = read_grid(grid)
    names = list(cells[0].values)
    taken = [name for name in names if name in COLUMNS or name == "rng"]
    if taken:
        raise SpsurError(f"The name {taken[0]!r} is used by the results. Rename it in the grid.")
    generating = read_step("generate", generate, names, "the random generator, rng,")
    estimating = read_step("estimate", estimate, names, "the data")
    unused = [name for name in names if name not in generating.names + estimating.names]
    if unused:
        raise SpsurError(
            f"The grid sets {listing(map(repr, unused))}, but neither generate nor estimate has "
            f"such an argument. Write, for example, def generate(rng, {unused[0]})."
        )
    truths = read_truth(truth, [cell.values for cell in cells])
    workers = worker_count(n_jobs)
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None:
        seed = saved.seed if saved and saved.seed is not None else secrets.randbits(48)
    experiment = Experiment(generating, estimating, cells, seed)
    with ExitStack() as stack:
        if saved:
            saved.start(experiment)
            stack.callback(saved.close)
        records = run(experiment, replications, workers, saved, show_progress)
    failures = [record.failure for record in records if record.failure]
    if failures:
        stage, kind, message = failures[0]
        warn(
            f"{len(failures):,} of {len(records):,} replications failed and are left out; see "
            f".failures. In the first, {stage} raised {kind}: {message}"
        )
    return MonteCarlo([cell.labels for cell in cells], truths, records, seed, replications)
