"""Training a `Network`. Its features change at every step, so batches are read as they come, and never kept.

`schedule.py` has the course of the fit, `batches.py` the rows, and `head_steps.py` each optimizer's step of the head.
"""
