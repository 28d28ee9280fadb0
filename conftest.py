"""Settings for the tests and for the docstrings' examples."""

import os

import pytest

from tests.support import data_folder

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _examples_never_download(request):
    example = getattr(request.node, "dtest", None)
    if example is not None and (
        "load_spc(" in example.docstring or "load_spain_covid(" in example.docstring
    ):
        data_folder()
