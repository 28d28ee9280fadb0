"""The papers' Monte Carlo studies, rerun through spsur_py's public functions.

Run `python -m replication STUDY` in the project's folder. Each study is a module with a `STUDY`.
"""

import importlib

from replication.study import Study

NAMES = ("mur-lopez-herrera", "baltagi-song-jung-koh", "millo", "baltagi-pirotte")


def load(name: str) -> Study:
    """The study with one of the `NAMES`."""
    study: Study = importlib.import_module(f"replication.{name.replace('-', '_')}").STUDY
    return study
