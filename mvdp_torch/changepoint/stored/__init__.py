"""What lets a detector that an earlier release stored carry on. No new detector uses any of it.

`exact.py` moves a stored exact detector into the present engine, whose posterior gives the same numbers.

A compiled detector of format 2 has a state that only that format's kernels can carry on, so they are kept here, and
`engine.py` runs them. Their numbers must not change, and so they share only formulas with `kernels/`, not its tuning.
Their filters have one normal noise, and their cycles are sums of waves:

    y_t = cycle(t) + level_t + second_t + x_t · coefficients + noise         σ² ~ inverse gamma

Shapes: S series, R slots, d features, M filters a feature, K states of a filter, T steps.
"""
