"""The `seed=` argument."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsur_py.errors import whole_number


def generator_from(seed: Any) -> np.random.Generator:
    """A Generator is used as it is, and so advances. None gives fresh numbers each time."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole_number("seed", seed, least=0))
