"""Run an experiment's replications, keeping the finished ones in a checkpoint."""

from __future__ import annotations

import json
import os
import time
import zlib
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spsur_py.errors import SpsurError
from spsur_py.files.writing import is_stream, write_file, writing
from spsur_py.simulation.experiment import FIGURES, Experiment, Record, Task
from spsur_py.workers import finished

# --------------------------------------------------------------------------------------------------
# A run's finished replications on disk: JSON lines, a header and then one line each.
#
# Lines are only ever appended, so a kill can damage only the last one, which is then dropped.

_KIND = "spsur_py montecarlo checkpoint"
_FORMAT = 1
_SYNC_SECONDS = 5.0  # the most that a power cut can cost; a kill costs nothing
_LEAST_RECHECKED = 8
_PRECISION = 1e-4
_ADVICE = "Give another file name, or delete the file to start again."


class Checkpoint:
    """Reads the file on creation; `start` checks it against the experiment and opens it."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise SpsurError(f"checkpoint must be a file name, such as 'run.jsonl', not {path!r}.")
        self._path = Path(path).expanduser()
        self._header: dict[str, Any] = {}
        self._length = 0  # of the whole lines
        self._file: BinaryIO
        self._synced = time.monotonic()
        self.records: dict[Task, Record] = {}
        if self._path.is_dir() or is_stream(self._path):
            kind = "a folder" if self._path.is_dir() else "a stream, which cannot be read back"
            raise SpsurError(f"checkpoint must be a file name, but {self._path} is {kind}.")
        if self._path.exists() and self._path.stat().st_size:
            with self._path.open("rb") as file:
                self._read(file)

    @property
    def seed(self) -> int | None:
        """The seed of the saved run, if there is one."""
        return int(self._header["seed"]) if self._header else None

    def _read(self, file: BinaryIO) -> None:
        first = file.readline()
        try:
            header = json.loads(first)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("kind") != _KIND:
            raise SpsurError(
                f"{self._path} is not a montecarlo checkpoint, and was left as it is. Give "
                "another file name."
            )
        if header.get("format") != _FORMAT:
            raise SpsurError(
                f"{self._path} has checkpoint format {header.get('format')!r}, and this spsur_py "
                f"reads format {_FORMAT}. Upgrade to resume it."
            )
        if not {"seed", "cells", "fingerprint"} <= header.keys():
            raise SpsurError(f"Line 1 of {self._path} is damaged. {_ADVICE}")
        self._header, self._length = header, len(first)
        for number, line in enumerate(file, 2):
            record = _decode(line)
            if record is None:
                if file.read(1):
                    raise SpsurError(
                        f"Line {number:,} of {self._path} is damaged. Delete that line to run its "
                        "replication again."
                    )
                break
            self.records[record.task] = record
            self._length += len(line)

    def start(self, experiment: Experiment) -> None:
        """Refuse another experiment's file; otherwise get ready to append."""
        header = {
            "kind": _KIND,
            "format": _FORMAT,
            "seed": str(experiment.seed),  # too long for many JSON readers as a number
            "cells": [cell.key for cell in experiment.cells],
            "fingerprint": None,  # unused, but part of format 1
        }
        with writing(self._path):
            # Failures alone are not worth keeping: the user has probably just mended their cause.
            if any(record.failure is None for record in self.records.values()):
                self._check(header, experiment)
                os.truncate(self._path, self._length)
            else:
                self.records = {}
                self._path.parent.mkdir(parents=True, exist_ok=True)
                write_file(self._path, json.dumps(header) + "\n")
            self._file = self._path.open("ab")

    def _check(self, header: dict[str, Any], experiment: Experiment) -> None:
        saved = self._header
        if saved["seed"] != header["seed"]:
            raise SpsurError(
                f"{self._path} holds a run with seed={saved['seed']}, not {header['seed']}. "
                f"{_ADVICE}"
            )
        if saved["cells"] != header["cells"]:
            raise SpsurError(f"{self._path} holds a run with another grid. {_ADVICE}")
        # The code, or a file that it reads, may have changed. Only running it can tell.
        earliest = sorted(self.records, key=lambda task: task[::-1])
        sample = earliest[: max(_LEAST_RECHECKED, len(experiment.cells))]
        sample += [next(task for task in earliest if self.records[task].failure is None)]
        for (record,) in list(finished(experiment.record, sorted(set(sample)), n_jobs=1)):
            if not _agree(record, self.records[record.task]):
                raise SpsurError(
                    f"{self._path} holds a run of another design: replication "
                    f"{record.replication} now gives other results. Either generate, estimate or "
                    "a file that they read has changed, or they draw random numbers that are not "
                    f"from rng. {_ADVICE}"
                )

    def append(self, records: Sequence[Record]) -> None:
        with writing(self._path):
            self._file.write(b"".join(map(_encode, records)))
            self._file.flush()
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def close(self) -> None:
        with writing(self._path):
            self._file.close()


def _encode(record: Record) -> bytes:
    """[checksum, record]. Python writes floats so that they read back to the same bits."""
    text = json.dumps(record, separators=(",", ":")).encode()
    return b"[%d,%s]\n" % (zlib.crc32(text), text)


def _decode(line: bytes) -> Record | None:
    checksum, _, text = line.rstrip(b"\r\n")[1:-1].partition(b",")
    if not (line.endswith(b"\n") and text and checksum == b"%d" % zlib.crc32(text)):
        return None
    return Record(*json.loads(text))


def _agree(new: Record, old: Record) -> bool:
    """To rounding, since a run may resume on another computer or under a later version."""
    if [tuple(row[:2]) for row in new.readings] != [tuple(row[:2]) for row in old.readings]:
        return False
    fresh, saved = (
        np.reshape([row[2:] for row in record.readings], (-1, len(FIGURES)))
        for record in (new, old)
    )
    # A search for an optimum stops within a small part of a standard error.
    error = np.nan_to_num(saved[:, [FIGURES.index("std_error")]], posinf=0)
    scale = np.where(np.isin(FIGURES, ["statistic", "p_value"]), 1, abs(error))
    with np.errstate(invalid="ignore"):
        near = abs(fresh - saved) <= _PRECISION * scale
    return bool((near | np.isclose(fresh, saved, rtol=1e-7, atol=0, equal_nan=True)).all())


# --------------------------------------------------------------------------------------------------
# Run an experiment's replications, with a checkpoint and a progress bar.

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
