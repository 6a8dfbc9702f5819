"""The parts of mvdp-train: its settings, its jobs and its report.

`resuming` and `setup` turn the settings into data, a model and the arguments of `fit`. `report` fits, scores and prints
the result, with `outliers`, `reading`, `baselines` and `report_page`. `prior_check` and `comparison` are the two jobs
that run in place of a single fit.
"""
