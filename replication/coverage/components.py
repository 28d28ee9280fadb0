"""Panels with error components or serial correlation, and their tests."""

from collections.abc import Callable

from replication.coverage.design import Design

DESIGNS: dict[str, Callable[[], Design]] = {}
