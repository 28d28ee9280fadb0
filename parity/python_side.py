"""Run cases in Python: with spsur_py, and with the dense calculations."""

import re
import time
import warnings

import spsur_py
from parity import dense_calls
from parity.cases import CASES
from parity.inputs import load
from parity.outputs import fields_of, simulated_in_theory

_RANDOM = ("impacts", "impactspsur", "dgp_spsur")


class _Side:
    """Keeps each result, for the cases that use it."""

    def __init__(self):
        self._results = {}

    def result(self, name):
        if name not in self._results:
            case = CASES[name]
            given = {key: self._argument(case, own) for key, own in case.arguments.items()}
            self._results[name] = self._call(case, given)
        return self._results[name]

    def fields(self, case):
        return fields_of(case, self.result(case.id))

    def _argument(self, case, value):
        if not isinstance(value, str) or value[0] not in "@#$":
            return value
        if value[0] == "@":
            return load(value[1:]).copy()
        if value[0] == "$":
            return load(case.arguments["data"][1:])[value[1:]]
        name, _, field = value[1:].partition("$")
        return self.result(name)[field] if field else self.result(name)


def _demeaned_by_hand(given):
    """spsurtime() refuses to demean, but gives R's figures for columns that come demeaned."""
    data, name = given["data"], "Form" if "Form" in given else "formula"
    used = [column for column in data if column in re.findall(r"\w+", given[name])]
    means = data[used].groupby(data.groupby(given["time"]).cumcount()).transform("mean")
    return {name: f"{given[name]} - 1", "data": data.assign(**data[used] - means)}


class OurSide(_Side):
    """Each call gets its own copy of the weights, so it reuses no other call's log-determinants."""

    def __init__(self):
        super().__init__()
        self.times = {}

    def _call(self, case, given):
        function = getattr(spsur_py, case.function)
        fits = [given.pop(name) for name in ("object", "other") if name in given]
        seed = {"seed": 1} if case.function in _RANDOM else {}
        if case.id.startswith(case.spelling.version) and "data" in given:
            given["spsur_version"] = case.spelling.version
        if dense_calls.is_three_stage(case.function, given) and "3sls-se" not in case.defects:
            given["vcov"] = "textbook"
        if case.function == "lrtestspsur":  # R's SARAR model stops at the end of its interval.
            given["interval"] = case.spelling.fixed_interval(None)
        if case.function == "spsurtime" and given.pop("demean", False):
            given |= _demeaned_by_hand(given)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", spsur_py.SpsurWarning)  # of islands, bounds and peaks
            cpu, wall = time.process_time(), time.perf_counter()
            result = function(*fits, **given, **seed)
            self.times[case.id] = time.process_time() - cpu, time.perf_counter() - wall
        return fits[0] if case.function == "summary" else result  # Its figures are tidy()'s.


class DenseSide(_Side):
    """The independent values."""

    def _call(self, case, given):
        return dense_calls.call(case.function, given, case.spelling, case.defects)

    def fields(self, case):
        return simulated_in_theory(case) if case.function == "dgp_spsur" else super().fields(case)
