"""Three-stage least squares, plain and generalised."""

from collections.abc import Callable

from replication.coverage.design import Design

DESIGNS: dict[str, Callable[[], Design]] = {}
