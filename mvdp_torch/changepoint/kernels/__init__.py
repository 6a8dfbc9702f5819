"""The detector's step, compiled with numba.

`step.py` is the recursion over run lengths, for any segment posterior. A run-length hypothesis says that the present
segment began at its `start`. The default segment posterior, in `opening.py`, `predicting.py` and `absorbing.py`, is

    y_t = shift_t + gain_t (level_t + second_t + x_t · coefficients + noise_t)

Under each hypothesis every feature has a Kalman filter for each segment model, and its evidence is the sum over them.
`second` is a slope or an autoregressive deviation, and x holds the covariates and the surprises of earlier features.
`shift` and `gain` follow the feature's cycles.

The noise is a Dirichlet process mixture, to which each value is allocated once, as in VSUGS (Ong, Nott and Jasra,
2017). Its components are normal, with two atoms: exactly zero, and exactly the last value. The allocation gets the log
score, so a new mode or tail is evidence of a change. Within its component a value gets the β-divergence score of
Knoblauch, Jewson and Damoulas (2018), and a weight of its density to the power β_p. `outliers.py` keeps a burst from
adding up to a segment.

Shapes: R hypotheses, d features, c covariates, M filters a feature, K states of a filter, C components of its noise.
"""
