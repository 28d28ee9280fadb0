"""Repeat a seeded task, here or on joblib's workers: for the bootstrap and for `montecarlo`."""

from __future__ import annotations

import hashlib
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from spsur_py.errors import SpsurError, option, option_name
from spsur_py.resources import single_threaded_blas

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Long enough to hide the cost of sending a batch, short enough to lose little to a kill.
_BATCH_SECONDS = 0.5
_SHORTEST_BATCH_SECONDS = 0.03
# Python hides these by default, and most come from a worker's first imports.
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)

_worker = threading.local()


def replication_generator(seed: int, key: str, replication: int) -> np.random.Generator:
    """One replication's random numbers, which other tasks and the order of work do not change."""
    digest = hashlib.sha256(key.encode()).digest()
    stream = (int.from_bytes(digest[at : at + 4], "little") for at in range(0, 16, 4))
    sequence = np.random.SeedSequence(seed, spawn_key=(*stream, replication))
    return np.random.Generator(np.random.PCG64(sequence))


def worker_count(n_jobs: Any) -> int | None:
    """The argument `n_jobs`, checked."""
    if n_jobs is None:
        return None
    value: Any = n_jobs
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Real) or value % 1 != 0 or not value:
        raise SpsurError(
            f"{option_name('n_jobs')} must be a number of workers, or -1 for all, not {n_jobs!r}."
        )
    return int(value)


def finished(
    work: Callable[[Task], Outcome], todo: Sequence[Task], n_jobs: int | None
) -> Generator[list[Outcome], None, None]:
    """The tasks' outcomes, batch by batch and in any order, all under the `CONDITIONS`."""
    if not todo:
        return
    import joblib

    workers = joblib.effective_n_jobs(n_jobs)
    if workers == 1:
        with CONDITIONS.held():
            yield from ([work(task)] for task in todo)
        return
    try:
        # Lambdas and closures need cloudpickle, which joblib's wrapper brings.
        packed = pickle.dumps(joblib.wrap_non_picklable_objects(work, keep_wrapper=False))
    except Exception as error:
        raise SpsurError(
            "generate, estimate or the grid holds something that cannot be sent to a worker: "
            f"{error}. Create it inside the function, or use {option('n_jobs', 1)}."
        ) from error
    token, batches = uuid.uuid4().hex, _Batches(todo, workers)
    calls = (joblib.delayed(_run_batch)(token, packed, batch) for batch in batches)
    outcomes = _as_they_finish(calls, n_jobs, workers)
    try:
        for batch, seconds in outcomes:
            batches.note(len(batch), seconds)
            yield batch
    finally:
        with warnings.catch_warnings():  # joblib warns of the batches that an early stop cancels
            warnings.simplefilter("ignore")
            outcomes.close()


def _as_they_finish(
    calls: Iterator[Any], n_jobs: int | None, workers: int
) -> Generator[Any, None, None]:
    import joblib

    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    except ValueError:  # a backend such as multiprocessing returns only whole lists
        parallel = None
    if parallel is not None:
        yield from parallel(calls)
        return
    with joblib.Parallel(n_jobs, batch_size=1) as in_rounds:
        while one_round := list(islice(calls, 2 * workers)):
            yield from in_rounds(one_round)


class _Batches:
    """Batches that grow once the pace is known, and shrink so that workers end together."""

    def __init__(self, tasks: Sequence[Any], workers: int) -> None:
        self._tasks, self._workers = tasks, workers
        self._count, self._seconds = 0, 0.0

    def note(self, count: int, seconds: float) -> None:
        # Older batches fade, because a worker's first one also pays for its imports.
        self._count, self._seconds = self._count // 2 + count, self._seconds / 2 + seconds

    def __iter__(self) -> Iterator[Sequence[Any]]:
        start = 0
        while start < len(self._tasks):
            pace = self._count / max(self._seconds, 1e-6)
            share = (len(self._tasks) - start) / (4 * self._workers)
            size = min(max(share, pace * _SHORTEST_BATCH_SECONDS), pace * _BATCH_SECONDS)
            stop = start + max(1, min(int(size), 4 * self._count))
            yield self._tasks[start:stop]
            start = stop


def _run_batch(token: str, packed: bytes, tasks: Sequence[Any]) -> tuple[list[Any], float]:
    # A worker unpacks a run's functions once, so weights keep their eigenvalues between batches.
    if getattr(_worker, "token", None) != token:
        _worker.work, _worker.token = pickle.loads(packed), token
    started = time.perf_counter()
    with CONDITIONS.held():
        return [_worker.work(task) for task in tasks], time.perf_counter() - started


def message_of(message: object) -> str:
    """An error about a file can hold bytes that are not text."""
    return str(message).encode(errors="backslashreplace").decode()


class _Conditions:
    """One BLAS thread, since sums depend on how they are split, and warnings noted, not shown.

    Both settings belong to the process, and a Dask worker runs several batches in threads, so
    the first batch in sets them and the last one out restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = ExitStack()
        self._heard: dict[int, dict[tuple[str, str], None]] = {}  # by thread

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(single_threaded_blas())
                self._undo.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                for category in _FOR_DEVELOPERS:
                    warnings.simplefilter("ignore", category)
                self._show, warnings.showwarning = warnings.showwarning, self._hear
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()

    @contextmanager
    def listening(self) -> Iterator[Collection[tuple[str, str]]]:
        thread = threading.get_ident()
        outer = self._heard.get(thread)
        self._heard[thread] = {}
        try:
            yield self._heard[thread]
        finally:
            del self._heard[thread]
            if outer is not None:
                self._heard[thread] = outer

    def _hear(self, message: Any, category: Any, *where: Any, **more: Any) -> None:
        heard = self._heard.get(threading.get_ident())
        if heard is None:
            self._show(message, category, *where, **more)
        else:
            heard[category.__name__, message_of(message)] = None


CONDITIONS = _Conditions()
