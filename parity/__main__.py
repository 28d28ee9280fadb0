"""python -m parity: run the same calls in R's spsur and in spsur_py, and compare every field."""

import argparse
import fnmatch
import itertools
import sys
import tempfile
from pathlib import Path

from tqdm import tqdm

import spsur_py
from parity.cases import CASES
from parity.harness import FOLDER, Harness, NotRecordedError, entry_of, totals
from parity.inputs import MissingDataError
from parity.sides import RSide
from spsur_py.errors import SpsurError, counted, listing, suggestion
from spsur_py.files.writing import write_file
from spsur_py.migrate.check.bridge import RSession
from spsur_py.migrate.check.compare import Comparison
from spsur_py.migrate.check.report import CASE_HEADER, case_cells, field_blocks, html_page
from spsur_py.report import Summary


def _parser():
    parser = argparse.ArgumentParser("python -m parity", description=__doc__.partition(": ")[2])
    add, mode = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    mode("--record", action="store_true", help="store R's answers as they come")
    mode("--recorded", action="store_true", help="use the stored answers; this needs no R")
    mode("--list", action="store_true", help="list the cases, with R's recorded CPU seconds")
    add("--only", nargs="+", action="extend", metavar="CASE", help="ids, prefixes or 'patterns*'")
    add(
        "--r-lib", action="append", metavar="FOLDER", help="the library with spsur; may be repeated"
    )
    add(
        "--r", action="append", metavar="R", help="the R to run: one for all libraries, or one each"
    )
    add("--html", type=Path, default="parity-report.html", metavar="FILE", help="%(default)s")
    add("--fields", action="store_true", help="print every field, as the HTML report does")
    add("--recordings", type=Path, default=FOLDER, metavar="FOLDER", help="other stored answers")
    return parser


def select(patterns):
    """The cases that the patterns name, in the list's order."""
    chosen = set()
    for pattern in patterns or ["*"]:
        matches = fnmatch.filter(CASES, pattern) or fnmatch.filter(CASES, f"{pattern}*")
        if not matches:
            raise SpsurError(
                f"No case matches {pattern!r}.{suggestion(pattern, CASES)} See --list."
            )
        chosen.update(matches)
    return [case for case in CASES.values() if case.id in chosen]


def _installations(programs, libraries):
    programs, libraries = programs or [None], libraries or [None]
    if len(programs) != len(libraries) and 1 not in (len(programs), len(libraries)):
        raise SpsurError("Give --r once, or once for each --r-lib.")
    pairs = zip(itertools.cycle(programs), itertools.cycle(libraries))
    return list(itertools.islice(pairs, max(len(programs), len(libraries))))


def _described(versions):
    return ", ".join(f"{name} {version}" for name, version in versions.items())


class Run:
    """Compares cases as R's answers arrive, and prints each."""

    def __init__(self, options):
        self._options, self._harness = options, Harness(options.recordings)
        self.comparisons, self.lines, self.left_out = [], [], {}

    def _add(self, comparison):
        if not self.comparisons:
            self._print(CASE_HEADER)
        self.comparisons.append(comparison)
        self._print(case_cells(comparison))
        text = Summary(field_blocks(comparison, self._options.fields)).as_text()
        for line in text.splitlines():
            print(f"      {line}")

    @staticmethod
    def _print(cells):
        print("{:32}{:>6}{:>10}{:>13}  {}".format(*cells), flush=True)

    def _leave_out(self, case, reason):
        self.left_out.setdefault(str(reason), []).append(case.id)

    def recorded(self, cases):
        for case in cases:
            try:
                self._add(self._harness.compare(case, self._harness.recorded(case)))
            except NotRecordedError as error:
                self._add(Comparison(case.id, (), (str(error),)))
            except MissingDataError as error:
                self._leave_out(case, error)
        for version in dict.fromkeys(case.spelling.version for case in cases):
            versions = self._harness.recording(f"spsur-{version}").versions
            self.lines.append(f"R's answers and times are recorded: {_described(versions)}.")

    def live(self, cases):
        for program, library in _installations(self._options.r, self._options.r_lib):
            with RSession(program, library) as session, tempfile.TemporaryDirectory() as folder:
                side, spelling = RSide(session, folder), session.spelling
                runnable = [case for case in cases if case.spelling.same_conventions(spelling)]
                cases = [case for case in cases if case not in runnable]
                for number, case in enumerate(runnable, 1):
                    try:
                        entry = self._ask(side, case, f"{number}/{len(runnable)}")
                    except MissingDataError as error:
                        self._leave_out(case, error)
                        continue
                    if self._options.record:
                        self._record(case, entry, session.versions)
                    self._add(self._harness.compare(case, entry))
                self.lines.append(f"R ran live: {_described(session.versions)}.")
        for case in cases:
            self._leave_out(case, f"name a library with spsur {case.spelling.version} in --r-lib")

    def _record(self, case, entry, versions):
        if versions["spsur"] != case.spelling.version:
            raise SpsurError(
                f"The recordings are of spsur {case.spelling.version}, not {versions['spsur']}. "
                "Leave out --record."
            )
        self._harness.record(case, entry, versions)

    def _ask(self, side, case, place):
        known = self._harness.recording(f"spsur-{case.spelling.version}").get(case)
        usual = f", which took {known.time[0]:.0f} s when recorded" if known and known.time else ""
        layout = f"R is on case {place}, {case.id}{usual}: {{elapsed}}"
        pause = 1 if sys.stderr.isatty() else 30
        with tqdm(bar_format=layout, delay=2, leave=False, mininterval=pause, miniters=1) as bar:
            return entry_of(case, side.answer(case, bar.update))


def main(arguments=None):
    """The exit status: 0 if all pass, 1 if a case fails, 2 if nothing could be compared."""
    options = _parser().parse_args(arguments)
    run = Run(options)
    try:
        cases = select(options.only)
        if options.list:
            harness = Harness(options.recordings)
            for case in cases:
                entry = harness.recording(f"spsur-{case.spelling.version}").get(case)
                seconds = f"{entry.time[0]:.2f}" if entry and entry.time else ""
                print(f"{case.id:32}{case.function:16}{seconds:>8}  {' '.join(case.defects)}")
            return 0
        if not options.html.parent.is_dir():
            raise SpsurError(f"--html: there is no folder {options.html.parent}.")
        (run.recorded if options.recorded else run.live)(cases)
    except SpsurError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nStopped. With --record, the cases above are stored.", file=sys.stderr)
        return 130
    lines = [*totals(run.comparisons), *run.lines]
    for reason, names in run.left_out.items():
        lines.append(f"Not run, {counted(len(names), 'case')} ({listing(names, 3)}): {reason}.")
    title = f"spsur_py {spsur_py.__version__} against R's spsur"
    write_file(options.html, html_page(title, lines, run.comparisons))
    print("", *lines, f"The report is in {options.html}.", sep="\n")
    if not run.comparisons:
        return 2
    return 0 if all(comparison.passed for comparison in run.comparisons) else 1


if __name__ == "__main__":
    sys.exit(main())
