"""Models with responses among their regressors."""

from collections.abc import Callable

from replication.coverage.design import Design

DESIGNS: dict[str, Callable[[], Design]] = {}
