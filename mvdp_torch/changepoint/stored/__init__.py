"""The default detector: run lengths over robust Kalman filters, as numba kernels.

    y_t = cycle(t) + level_t + second_t + x_t · coefficients + noise         σ² ~ inverse gamma

A slot is the hypothesis that the present segment began at its `start`. In each slot every feature has a filter for each
segment model, and its evidence is the sum over them. `second` is a slope or an autoregressive deviation, and x holds
the covariates and the surprise of one earlier feature. Points are scored by the β-divergence (Knoblauch, Jewson and
Damoulas, 2018), and each enters a filter once, weighted by its predictive density to the power β_p.

Shapes: S series, R slots, d features, M filters a feature, K states of a filter, T steps.
"""
