"""Run an experiment's replications, with a checkpoint and a progress bar."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, closing

from spsur_py.errors import SpsurError
from spsur_py.simulation.checkpoint import Checkpoint
from spsur_py.simulation.experiment import Experiment, Record, Task
from spsur_py.workers import finished

# If this many fail before any succeeds, the functions are wrong, not the samples unlucky.
_PATIENCE = 50


def run(
    experiment: Experiment,
    replications: int,
    n_jobs: int | None,
    checkpoint: Checkpoint | None,
    show_progress: bool,
) -> list[Record]:
    """Every replication's record, by cell and number."""
    cells = range(len(experiment.cells))
    # Cells take turns, so that the time left is well estimated and a broken design shows early.
    tasks = [(cell, number) for number in range(1, replications + 1) for cell in cells]
    saved = checkpoint.records if checkpoint else {}
    done = {task: saved[task] for task in tasks if task in saved}
    todo = [task for task in tasks if task not in done]
    opening = tasks[: max(_PATIENCE, len(cells))]
    failed = sum(record.failure is not None for record in done.values())
    with ExitStack() as stack:
        bar = None
        if show_progress and todo:
            from tqdm import tqdm

            bar = tqdm(desc="montecarlo", total=len(tasks), initial=len(done), smoothing=0.05)
            stack.callback(bar.close)
        for records in stack.enter_context(closing(finished(experiment.record, todo, n_jobs))):
            if checkpoint:
                checkpoint.append(records)
            done.update((record.task, record) for record in records)
            failed += sum(record.failure is not None for record in records)
            if bar is not None:
                if failed:
                    bar.set_postfix_str(f"{failed:,} failed", refresh=False)
                bar.update(len(records))
            if failed and _all_failed(opening, done):
                break
    if _all_failed(opening, done):
        _raise_first_failure(experiment, done[opening[0]], len(opening))
    return [done[task] for task in sorted(done)]


def _all_failed(tasks: Sequence[Task], done: dict[Task, Record]) -> bool:
    return all(task in done and done[task].failure for task in tasks)


def _raise_first_failure(experiment: Experiment, record: Record, count: int) -> None:
    stage, kind, message = record.failure or ()
    cause = None
    try:  # once more, here, for a traceback that leads to the user's line
        experiment.attempt(*record.task, [])
    except Exception as error:
        cause = error
    which = "The replication" if count == 1 else f"The first {count} replications all"
    raise SpsurError(f"{which} failed. {stage} raised {kind}: {message}") from cause
