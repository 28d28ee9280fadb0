"""`python -m spsur_py` is the `spsur-py` command."""

import sys

from spsur_py.cli import main

if __name__ == "__main__":
    sys.exit(main())
