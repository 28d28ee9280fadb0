"""Settings for property tests: seeded, and quick."""

from hypothesis import HealthCheck, settings

QUICK = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
