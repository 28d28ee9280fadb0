"""Recording R's answers, and judging ours against them."""

import hashlib
import json
import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy

from parity.cases import CASES
from parity.inputs import MissingDataError
from parity.sides import DenseSide, OurSide, fields_of
from spsur_py import SpsurError
from spsur_py.files.writing import write_file
from spsur_py.migrate.check.compare import FIELDS_OF, STOPPING, Comparison, Figures, judge, reaching

# R's answers and the independent values, stored as JSON with one case a line.


FOLDER = Path(__file__).parent / "recordings"
FORMAT = 1


@dataclass(frozen=True)
class Entry:
    """One side's answer to a case: its fields or its error, and its CPU and wall seconds."""

    fields: dict | None
    error: str | None = None
    time: tuple | None = None


def _fingerprint(case):
    """It changes with the call, so that an edited case cannot meet an old answer."""
    call = [case.function, case.arguments, [_fingerprint(CASES[name]) for name in case.needs]]
    return hashlib.sha256(json.dumps(call, sort_keys=True).encode()).hexdigest()[:10]


def _numbers(values):
    if np.ndim(values):
        return [_numbers(row) for row in values]
    return float(f"{values:.15g}") if np.isfinite(values) else None


def _stored(figures):
    stored = {"names": figures.names, "values": _numbers(figures.values)}
    if figures.errors is not None:
        stored["errors"] = _numbers(figures.errors)
    return {key: part for key, part in stored.items() if part is not None}


def _restored(stored):
    names = tuple(stored["names"]) if "names" in stored else None
    errors = np.array(stored["errors"], float) if "errors" in stored else None
    return Figures(np.array(stored["values"], float), names, errors)


class Recording:
    """One file: a version's, such as "spsur-1.0.2.6", or "independent"."""

    def __init__(self, name, folder=FOLDER):
        self._path, self._cases, self.versions = Path(folder) / f"{name}.json", {}, {}
        if self._path.exists():
            stored = json.loads(self._path.read_text(encoding="utf-8"))
            if stored.get("format") != FORMAT:
                raise SpsurError(
                    f"{self._path} is not in format {FORMAT}, the one that this reads."
                )
            self._cases, self.versions = stored["cases"], stored["versions"]

    def __iter__(self):
        return iter(self._cases)

    def get(self, case):
        """The case's entry, or None if it was not recorded as it now stands."""
        stored = self._cases.get(case.id)
        if stored is None or stored["call"] != _fingerprint(case):
            return None
        fields = stored["fields"] and {k: _restored(entry) for k, entry in stored["fields"].items()}
        return Entry(fields, stored.get("error"), stored.get("time") and tuple(stored["time"]))

    def put(self, case, entry, versions):
        """Store an entry at once, so that a run that is cut short loses nothing."""
        fields = entry.fields and {name: _stored(figures) for name, figures in entry.fields.items()}
        extras = {
            key: extra for key, extra in (("time", entry.time), ("error", entry.error)) if extra
        }
        self._cases[case.id] = {"call": _fingerprint(case), **extras, "fields": fields}
        self.versions |= versions
        lines = ",\n".join(
            f'"{name}": {json.dumps(self._cases[name], separators=(",", ":"))}'
            for name in CASES
            if name in self._cases
        )
        head = f'"format": {FORMAT},\n"versions": {json.dumps(self.versions, sort_keys=True)}'
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_file(self._path, f'{{{head},\n"cases": {{\n{lines}\n}}}}\n')


# From R's answer to a case, live or recorded, to its verdict.


class NotRecordedError(SpsurError):
    """A case is new, or has changed since R answered it."""


def entry_of(case, answer):
    """What the bridge gave, in the form that is recorded."""
    if answer.error is not None:
        return Entry(None, answer.error)
    return Entry(fields_of(case, answer.result), time=(answer.cpu, answer.wall))


class Harness:
    """Our results, the recordings, and the rule by which a case passes."""

    def __init__(self, folder=FOLDER):
        self.ours, self._dense = OurSide(), DenseSide()
        self._folder, self._recordings = folder, {}

    def recording(self, name):
        if name not in self._recordings:
            self._recordings[name] = Recording(name, self._folder)
        return self._recordings[name]

    def recorded(self, case):
        entry = self.recording(f"spsur-{case.spelling.version}").get(case)
        if entry is None:
            raise NotRecordedError(f"not recorded as it now stands; use --record --only {case.id}")
        return entry

    def record(self, case, entry, versions):
        """Store R's answer, and the dense values of the fields that the case's defects reach."""
        self.recording(f"spsur-{case.spelling.version}").put(case, entry, versions)
        if case.defects:
            self.record_independent(case)

    def record_independent(self, case):
        fields, stops = self._dense.fields(case), set(case.defects) & set(STOPPING)
        kept = {
            name: figures
            for name, figures in fields.items()
            if stops or reaching(name, case.defects)
        }
        used = {"numpy": np.__version__, "scipy": scipy.__version__}
        self.recording("independent").put(case, Entry(kept), used)

    def independent(self, case):
        if not case.defects:
            return {}
        entry = self.recording("independent").get(case)
        return self._dense.fields(case) if entry is None else entry.fields

    def compare(self, case, entry):
        try:
            our_fields = self.ours.fields(case)
        except MissingDataError:
            raise
        except SpsurError as error:
            return Comparison(case.id, (), (f"spsur_py stopped: {error}",), entry.error, entry.time)
        if entry.error and not set(case.defects) & set(STOPPING):
            return Comparison(
                case.id, (), ("R stopped, and no listed defect says so",), entry.error
            )
        checks = judge(our_fields, entry.fields, case.defects, self.independent(case))
        differing = {check.field for check in checks if check.verdict != "agrees"}
        if entry.error:
            shown = set(STOPPING)
        else:  # A field that R leaves out does not show that R is wrong.
            differing &= entry.fields.keys()
            shown = {name for name in case.defects if differing & set(FIELDS_OF[name])}
        problems = tuple(f"{name} no longer shows" for name in case.defects if name not in shown)
        return Comparison(
            case.id, checks, problems, entry.error, entry.time, self.ours.times[case.id]
        )


def totals(comparisons):
    """The run in a few sentences."""
    failed = [comparison for comparison in comparisons if not comparison.passed]
    affected = [
        comparison for comparison in comparisons if comparison.passed and comparison.defects
    ]
    checks = [check for comparison in comparisons for check in comparison.checks]
    digits = [comparison.digits for comparison in comparisons if comparison.digits is not None]
    lines = [
        f"Calls: {len(comparisons)}. Agree in every field: "
        f"{len(comparisons) - len(failed) - len(affected)}. Differ only by known R defects: "
        f"{len(affected)}. Failed: {len(failed)}."
    ]
    if digits:
        agreeing = sum(check.verdict == "agrees" for check in checks)
        lines.append(
            f"Fields that agree: {agreeing:,} of {len(checks):,}. A call's worst such field has "
            f"{statistics.median(digits):.1f} digits at the median, and {min(digits):.1f} at least."
        )
    timed = [
        (comparison.r_time[0], comparison.our_time[0])
        for comparison in comparisons
        if comparison.r_time and comparison.our_time
    ]
    r, our_seconds = np.sum(timed, axis=0) if timed else (0, 0)
    if r and our_seconds:
        lines.append(
            f"CPU time over the {len(timed)} calls timed on both sides: R {r:,.1f} s, spsur_py "
            f"{our_seconds:,.2f} s, a ratio of {r / our_seconds:,.0f}."
        )
    return lines
