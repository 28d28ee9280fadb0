"""The information matrix, tests and impacts."""
