"""The `spsur-py` command."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import spsur_py as sp


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="spsur-py", description="Spatial SUR models.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="test and fit a model of US county homicides")
    parser.parse_args(arguments)
    data, weights = sp.datasets.load_ncovr()
    formula = "HR80 | DV80 | FP79 ~ PS80 + UE80 | PS80 + UE80 + SOUTH | PS80"
    print(sp.lmtestspsur(formula, data, listw=weights))
    print(sp.spsurml(formula, data, listw=weights, type="slm").summary())
    print(sp.spsurml(Form=formula, data=data, W=weights, type="slm").summary())
    return 0
