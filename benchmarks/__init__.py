"""Measures accuracy and speed against the project's targets. Run `scripts/benchmark.py`; this is not public API."""
