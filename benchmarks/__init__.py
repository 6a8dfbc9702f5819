"""Measures accuracy and speed, beside other libraries. Run `scripts/benchmark.py`; this is not public API."""
