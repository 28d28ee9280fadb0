"""Run R spsur and spsur_py on the same calls, and compare them: python -m parity."""
