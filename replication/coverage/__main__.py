"""python -m replication.coverage [DESIGN ...] [--samples N] [--jobs N] [--save] [--manual]."""

from __future__ import annotations

import argparse

import pandas as pd

from replication.coverage import DESIGNS, outcomes
from replication.coverage.design import AIMS


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m replication.coverage",
        description="Measure how often 95% intervals cover, and 5% tests reject a true null.",
    )
    parser.add_argument("designs", nargs="*", help=f"default: all of {', '.join(DESIGNS)}")
    parser.add_argument("--samples", type=int, default=outcomes.SAMPLES, metavar="N")
    parser.add_argument("--jobs", type=int, metavar="N", help="workers; -1 is one a core")
    parser.add_argument("--save", action="store_true", help="store the figures")
    parser.add_argument("--manual", action="store_true", help="only tabulate the stored figures")
    options = parser.parse_args()
    if unknown := [name for name in options.designs if name not in DESIGNS]:
        parser.error(f"there is no design {unknown[0]!r}")
    if options.save and options.samples != outcomes.SAMPLES:
        parser.error(f"stored outcomes have {outcomes.SAMPLES:,} samples")
    if options.manual:
        outcomes.update_manual()
        return
    for name in options.designs or DESIGNS:
        found = DESIGNS[name]().run(options.samples, options.jobs)
        print(f"{name}: {found['refused']} refused, {found['warned']} warned")
        print(pd.DataFrame({kind: found[kind] for kind in AIMS}).to_string(na_rep=""))
        print(f"Misses: {outcomes.misses(found) or 'none'}", end="\n\n", flush=True)
        if options.save:
            outcomes.save(name, found)


if __name__ == "__main__":
    main()
