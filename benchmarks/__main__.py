"""Print the table of docs/performance.md. Run it while the computer does nothing else."""

from __future__ import annotations

import argparse
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import cost
from benchmarks.rows import GROUPS, seconds
from spsur_py.resources import memory_limit


def machine() -> str:
    details = Path("/proc/cpuinfo")
    found = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "spreg")
    )
    return (
        f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory_limit() / 2**30:.0f} GiB; Python {platform.python_version()}, {packages}."
    )


def draw(path: Path, with_million: bool) -> None:
    """Time against N, for three equations on a rook lattice."""
    from matplotlib.figure import Figure

    sizes = [1000, 10_000, 100_000, *[10**6] * with_million]
    lines = {
        "SLM by ML, with standard errors": [
            cost("ml", "rook", n, "slm", *[True] * (n == 10**6)) for n in sizes
        ],
        "3SLS": [cost("linear", "spsur3sls", n) for n in sizes],
        "LM tests": [cost("linear", "lmtestspsur", n) for n in sizes],
    }
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (label, costs), marker in zip(lines.items(), "os^", strict=True):
        axes.loglog(sizes, [each.seconds for each in costs], marker=marker, label=label)
    axes.set(xlabel="Units, N", ylabel="Seconds", title="Three equations on a rook lattice")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--rscript", default="Rscript", help="an Rscript that has spsur and splm")
    parser.add_argument(
        "--patience", type=float, default=120, help="stop R at this many times our time"
    )
    parser.add_argument("--plot", type=Path, help="also draw time against N to this file")
    options = parser.parse_args()
    print(
        f"{machine()}\n\n| Work | Time | Peak GB | Against | Target | |\n|---|--:|--:|---|---|---|"
    )
    missed = False
    for name in options.only:
        for row in GROUPS[name](options):
            memory = f"{row.ours.gigabytes:.2f}" if row.ours.gigabytes else ""
            verdict = {True: "met", False: "**missed**", None: ""}[row.met]
            cells = [
                row.work,
                seconds(row.ours.seconds),
                memory,
                row.comparison,
                row.target,
                verdict,
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
            missed |= row.met is False
    if options.plot:
        draw(options.plot, "million" in options.only)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
