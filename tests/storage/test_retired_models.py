"""Fits of format 2 with period dummies, or with demeaned periods as equations, still open."""

import gzip
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

FILE = Path(__file__).parent / "format2" / "retired.pickle.gz"
# By name: a pickle from commit 57e656d, and what that commit answered.
STORED = pickle.loads(gzip.decompress(FILE.read_bytes()))


@pytest.mark.parametrize("name", STORED)
def test_it_gives_the_same_answers_and_survives_another_save(name):
    stored, recorded = STORED[name]
    opened = pickle.loads(stored)
    for fit in (opened, pickle.loads(pickle.dumps(opened))):
        assert fit.coef().to_dict() == recorded["coef"]
        assert fit.bse.to_dict() == pytest.approx(recorded["bse"])
        assert fit.impacts(0)[0].total.to_dict() == pytest.approx(recorded["total"])
        assert_allclose(fit.predict().iloc[::17, 0], recorded["predict"])
        assert "x1_1" in fit.summary()
