"""The table's rows, in groups that can be run alone."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from benchmarks import jobs, problems
from benchmarks.measure import Cost, cost, import_seconds, r_has, r_seconds
from parity.inputs import MissingDataError, load

LARGE = 100_000


@dataclass(frozen=True)
class Row:
    work: str
    ours: Cost
    comparison: str
    target: str = ""
    met: bool | None = None


Rows = Iterator[Row]


def seconds(value: float) -> str:
    return f"{value * 1000:.0f} ms" if value < 1 else f"{value:.1f} s"


def _faster(
    work: str, ours: Cost, peer: str, theirs: Cost, times: float, most_gb: float = 0
) -> Row:
    ratio = theirs.seconds / ours.seconds
    comparison = (
        f"{ratio:.1f}× faster than {peer} ({seconds(theirs.seconds)}, {theirs.gigabytes:.2f} GB)"
    )
    target = f"{times:g}×" + (f", {most_gb:g} GB" if most_gb else "")
    return Row(work, ours, comparison, target, ratio >= times and not 0 < most_gb < ours.gigabytes)


def _within(work: str, ours: Cost, most_seconds: float, most_gb: float = 0) -> Row:
    target = f"{most_seconds:g} s" + (f", {most_gb:g} GB" if most_gb else "")
    return Row(
        work, ours, "", target, ours.seconds <= most_seconds and not 0 < most_gb < ours.gigabytes
    )


def _growth(work: str, small: Cost, large: Cost) -> Row:
    time, memory = large.seconds / small.seconds, large.gigabytes / small.gigabytes
    return Row(
        work,
        large,
        f"{time:.1f}× the time, {memory:.1f}× the memory",
        "12×",
        max(time, memory) <= 12,
    )


def _against_r(
    work: str, ours: Cost, package: str, theirs: float | None, patience: float, times: int
) -> Row:
    if theirs is None:
        shown = f"over {patience / ours.seconds:.0f}× faster than {package}"
        shown += f" (stopped after {seconds(patience)})"
    else:
        shown = f"{theirs / ours.seconds:.0f}× faster than {package} ({seconds(theirs)})"
    return Row(work, ours, shown, f"{times}×", (theirs or patience) / ours.seconds >= times)


def examples(_: argparse.Namespace) -> Rows:
    sem, slm = cost("example", "ncovr", "sem"), cost("example", "ncovr", "slm")
    yield _faster(
        "NCOVR SEM",
        sem,
        "spreg's `SURerrorML`",
        cost("either", "SURerrorML", None, vm=True),
        50,
        0.3,
    )
    for work, first, kind in [("SEM again", sem, "sem"), ("SLM after SEM", slm, "slm")]:
        second = cost("example", "ncovr", kind, "sem")
        yield _faster(f"NCOVR {work}, same weights", second, "the first fit", first, 2)
    yield _within("spc SARAR", cost("example", "spc", "sarar"), 0.1)
    yield _within("NCOVR SDM's impacts, 1,000 draws", cost("impacts", "sdm"), 0.5)
    try:
        load("covid_daily")
    except MissingDataError as error:
        print(f"The 30-equation model is left out: {error}.")
    else:
        yield _within("3SLS, 30 equations and 58 restrictions", cost("thirty_equations"), 0.3)
    ours, theirs = import_seconds("import spsur_py", "import pandas, formulaic")
    comparison = f"{ours / theirs:.2f}× pandas and formulaic ({seconds(theirs)})"
    yield Row("`import spsur_py`", Cost(ours, 0), comparison, "1.3×", ours <= 1.3 * theirs)


def r_spsur(options: argparse.Namespace) -> Rows:
    """R is stopped once it has taken `--patience` times our time, which bounds the ratio."""
    if not r_has(options.rscript, "spsur"):
        print("R's spsur is not installed, so it is left out.")
        return
    types = ("slm", "sem", "sdm", "sdem", "sarar", "gnm")
    for name, kind in [("spc", "sarar"), *(("ncovr", kind) for kind in types)]:
        formula, data, listw = problems.example(name)
        ours, method = cost("example", name, kind), "eigen" if name == "spc" else "Matrix"
        call = f'spsurml({formula}, d, listw = w, type = "{kind}", method = "{method}")'
        patience = options.patience * ours.seconds
        theirs = r_seconds(options.rscript, "spsur", call, data, listw, patience)
        work = f"{'spc' if name == 'spc' else 'NCOVR'} {kind.upper()}"
        yield _against_r(work, ours, "R spsur", theirs, patience, 100)


def linear(_: argparse.Namespace) -> Rows:
    three_stage = cost("either", "spsur3sls", LARGE)
    theirs = cost("either", "SURlagIV", LARGE, w_lags=2)
    yield _faster("3SLS, N = 100,000", three_stage, "spreg's `SURlagIV`", theirs, 1)
    theirs = cost("either", "SUR", LARGE, spat_diag=True)
    yield _faster(
        "LM tests, N = 100,000", cost("either", "lmtestspsur", LARGE), "spreg's `SUR`", theirs, 1
    )
    few, many = (cost("linear", "spsur3sls", units) for units in (10_000, LARGE))
    yield _growth("3SLS, N from 10,000 to 100,000", few, many)
    short, long = (cost("ml", "rook", 3000, "slm", periods=periods) for periods in (10, 100))
    yield _growth("SLM, N = 3,000, Tm from 10 to 100", short, long)


def large(_: argparse.Namespace) -> Rows:
    for shape, kind, most_lus, most_gb in [
        ("rook", "slm", 120, 2),
        ("rook", "sem", 120, 2),
        ("queen", "slm", 120, 2),
        ("rook", "sarar", 300, 3),
        ("nearest", "slm", 300, 3),
        ("nearest", "sarar", 300, 3),
    ]:
        ours, unit = cost("ml", shape, LARGE, kind), cost("lu", shape, LARGE).seconds
        met = ours.seconds <= most_lus * unit and ours.gigabytes <= most_gb
        comparison = f"{ours.seconds / unit:.0f} LUs of {seconds(unit)}"
        work = f"{kind.upper()}, N = 100,000, {shape.replace('nearest', '10 nearest')}"
        yield Row(work, ours, comparison, f"{most_lus} LUs, {most_gb} GB", met)


def wide(_: argparse.Namespace) -> Rows:
    for kind in ("slm", "sem"):
        ours = cost("ml", "queen", 3000, kind, size=100, regressors=5)
        yield _within(f"{kind.upper()}, G = 100, N = 3,000", ours, 30, 2)
    yield Row("SLM, N = 3,000, dense inverse distance", cost("ml", "dense", 3000, "slm"), "")


def million(_: argparse.Namespace) -> Rows:
    yield _within("SLM with impacts, N = 1,000,000", cost("ml", "rook", 10**6, "slm", True), 900, 8)


def panels(options: argparse.Namespace) -> Rows:
    ours = cost("serial_panel", 10_000, 10, "semsrre", True)
    yield _within("`spreml`, full model, N = 10,000, T = 10", ours, 120, 2)
    for errors in ("sar", "sma"):
        work = f"`spsurpanel` ML, {errors.upper()}, G = 3, N = 10,000, T = 10"
        yield _within(work, cost("sur_panel", 10_000, errors), 60, 1)
    one = cost("replications", 1)
    yield _within("1,000 replications of `spsurpanel` ML, N = 50, T = 10", one, 30)
    yield _faster("The same on two workers", cost("replications", 2), "one", one, 1.7)
    first = cost("replications", 2, started=False)
    yield Row(
        "The same, counting the workers' start",
        first,
        f"{one.seconds / first.seconds:.1f}× faster than one",
    )
    if not r_has(options.rscript, "splm"):
        print("R's splm is not installed, so it is left out.")
        return
    for errors, lag in [("semre", False), ("semsr", True), ("sem2re", True), ("semsrre", True)]:
        ours = cost("serial_panel", 169, 6, errors, lag)
        call = (
            'spreml(y ~ x1, d, index = c("unit", "time"), w = listw2mat(w), '
            f'errors = "{errors}", lag = {str(lag).upper()})'
        )
        data, listw = jobs.serial_data(169, 6), problems.weights("rook", 169)
        theirs = r_seconds(options.rscript, "splm", call, data, listw, 60)
        work = f"`spreml`, {errors}{' with lag' * lag}, N = 169, T = 6"
        yield _against_r(work, ours, "R splm", theirs, 60, 10)


GROUPS: dict[str, Callable[[argparse.Namespace], Rows]] = {
    group.__name__: group for group in (examples, r_spsur, linear, large, wide, panels, million)
}
