"""Run jobs, and R, in new processes."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

import spsur_py as sp

# Quick jobs are repeated, each time in a new process, because one run of them is mostly noise.
_QUICK_SECONDS, _REPEATS = 2.0, 5
_R_SETUP = """
suppressMessages({library(spdep); library(%s)})
d <- read.csv("data.csv"); e <- read.csv("links.csv")
w <- nb2listw(mat2listw(Matrix::sparseMatrix(e$i, e$j, x = 1), style = "B")$neighbours)
cat("ready\\n"); flush(stdout())
cat("seconds", system.time(%s)[["elapsed"]], "\\n")
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float


@cache
def cost(job: str, *arguments: Any, **options: Any) -> Cost:
    """The median time and the peak memory of the whole process."""
    command = [sys.executable, "-m", "benchmarks.jobs", job, json.dumps([arguments, options])]
    runs: list[dict[str, float]] = []
    while not runs or (len(runs) < _REPEATS and runs[0]["seconds"] < _QUICK_SECONDS):
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        runs.append(json.loads(printed.splitlines()[-1]))
    peak = max(run["bytes"] for run in runs) / 1e9
    return Cost(statistics.median(run["seconds"] for run in runs), peak)


def import_seconds(*statements: str) -> list[float]:
    """Each statement's median time, taking turns."""
    timer = "import time; t = time.perf_counter(); {}; print(time.perf_counter() - t)"
    rounds = [
        [
            float(subprocess.check_output([sys.executable, "-c", timer.format(s)]))
            for s in statements
        ]
        for _ in range(5)
    ]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


@cache
def r_has(rscript: str, package: str) -> bool:
    try:
        command = [rscript, "-e", f"library({package})"]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
    except OSError:
        return False


def r_seconds(
    rscript: str, package: str, call: str, data: pd.DataFrame, listw: sp.Weights, patience: float
) -> float | None:
    """R's time for `call` on `d` and the contiguity `w`, or None if it outlasts `patience`."""
    links = listw.sparse.tocoo()
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        table = pd.DataFrame({"i": links.row + 1, "j": links.col + 1})
        table.to_csv(Path(folder) / "links.csv", index=False)
        (Path(folder) / "run.R").write_text(_R_SETUP % (package, call))
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen([rscript, "run.R"], cwd=folder, text=True, **pipes) as process:
            opening = []
            while (line := process.stdout.readline()) not in ("ready\n", ""):
                opening.append(line)
            try:
                printed = process.communicate(timeout=patience)[0]
            except subprocess.TimeoutExpired:
                process.kill()
                return None
    if process.returncode:
        raise RuntimeError(f"R failed on {call}:\n{''.join(opening)}{printed}")
    return float(printed.rpartition("seconds")[2])
