"""The library's messages name Python's arguments. Here they name the command's flags."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from spsur_py.cli.console import say
from spsur_py.cli.options import PASSED_FLAGS
from spsur_py.errors import SpsurError, naming_flags

MODEL_FLAGS = {
    **PASSED_FLAGS,
    **{name: f"--{name}" for name in ("index", "order", "coords", "period", "seed", "horizon")},
    **{name: f"--{name}" for name in ("keep", "drop", "digits", "below")},
    "fit_method": "--estimator",
    "R": "--restrict",
}
_PHRASES = {
    "see fit.notes.": "the notes in --format json say why.",
    "W= and Form= choose": "--paper chooses",
    "With listw=, rho": "Without it, rho",
    "control={'mle': True}": "--mle",
    "control={'exact_traces': True}": "--exact-traces",
    "control's maxit": "--maxit",
    "impactspsur(fit, R=1000)": "--draws 1000",
    "index=(unit, time)": "--index UNIT,TIME",
    "name the rows with mat2listw(W, row_names=ids)": "name the rows with --ids",
    "ids= with every unit's id": "--ids with the data's column of ids",
    "as from W.with_ids(ids)": "as from --ids",
    "as in W.with_ids(ids)": "with --ids",
    "convert it with pandas.to_numeric": "remove its leading zeros",
    "Convert them with pandas.to_datetime, giving the format": "Pass --dayfirst or --no-dayfirst",
    "or give a GeoDataFrame": "or give a map with --shapes",
    "The fields Sigma and Sigma_corr hold the matrices": "--format json gives the matrix",
    "Choose the other `by`, or plot a part of the table that tidy() gives": "Leave out the plot",
    "Use spsur3sls() or spsurgs3sls(),": "Use --estimator 3sls or gs3sls,",
    "spsur3sls() and spsurgs3sls() take": "--estimator 3sls and gs3sls take",
    "('lon', 'lat'), or an array with two columns and one row for each row of the data": "lon,lat",
    "control's tol": "--tol",
    ") or tol (": ") or --tol (",
    "east and then north: ('lon', 'lat')": "east and then north, as in lon,lat",
    "the unit column, or be a pair of names (unit, time)": "one column, or two as UNIT,TIME",
}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Quoted text is matched first, so that a user's cell such as 'type=1' stays as it is.
_ARGUMENT = re.compile(
    rf"(?<!\w)(?:{_QUOTED})|(?<![\w`.-])(?P<name>\w+)="
    rf"(?:\[(?P<listed>{_QUOTED})\]|(?P<value>{_QUOTED}|True|False|-?\d+)|(?![\w=]))"
)
_PAIR = re.compile(r"\b(index|order)=\((?:'([^'\\]*)'|(unit)), (?:'([^'\\]*)'|(time))\)")
_SUBJECT = re.compile(r"(?:^|(?<=: ))\w+(?= must )|^\w+(?=: )")  # "skip must be ..."


def reworded(message: str, flags: Mapping[str, str]) -> str:
    """`decimal=','` becomes `--decimal ","`, and `header=False` becomes `--no-header`."""

    def as_flag(found: re.Match[str]) -> str:
        flag, value = flags.get(found["name"]), found["listed"] or found["value"]
        if flag is None:
            return found[0]
        if value in (None, "True", "False"):
            return "--no-" + flag[2:] if value == "False" else flag
        text = value[1:-1] if value[0] in "'\"" else value
        if re.fullmatch(r"[\w-][\w.-]*", text):
            return f"{flag}{'=' if text[0] == '-' else ' '}{text}"
        # Double quotes work in every shell, but leave some signs active.
        quoted = value if re.search(r'[$`"!\\]', text) else f'"{text}"'
        return f"{flag}{'=' if text[:1] == '-' else ' '}{quoted}"

    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    message = _PAIR.sub(_as_one_text, message)
    message = _SUBJECT.sub(lambda found: flags.get(found[0], found[0]), message, count=1)
    return _ARGUMENT.sub(as_flag, message)


def _as_one_text(pair: re.Match[str]) -> str:
    return f"{pair[1]}='{pair[2] or 'UNIT'},{pair[4] or 'TIME'}'"


@contextmanager
def speaking_of(flags: Mapping[str, str], warned: list[str]) -> Iterator[None]:
    """Reword errors and warnings. Each warning is printed once, and added to `warned`."""

    def report(message: Warning | str, *_: object, **__: object) -> None:
        line = reworded(str(message), flags)
        if line not in warned:
            warned.append(line)
            say("warning", line)

    with naming_flags(flags or None), warnings.catch_warnings():
        warnings.simplefilter("always")
        for for_programmers in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", for_programmers)
        warnings.simplefilter("ignore", ResourceWarning)
        warnings.showwarning = report
        try:
            yield
        except SpsurError as error:
            raise SpsurError(reworded(str(error), flags)) from error
