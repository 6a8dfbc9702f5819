"""The segment posterior of `method="exact"`: the β-divergence posterior of Knoblauch, Jewson and Damoulas (2018).

Each hypothesis has a normal-inverse-gamma for each segment model. Their means, covariances, shapes and rates
are `nn.Parameter`s, which take variance-reduced natural-gradient steps over a window of points.

We depart from the paper in three ways. The recursion leaves out equation 101a's factor q(m | r), which counts a
model's weight twice. The signs of equations 21–23, section 6's derivatives and the bounded loss are corrected. The
newest third of the run lengths is never pruned, since a new segment starts behind.

The optimiser takes one step a point, on the 8 newest points and 4 older ones, against an anchor that moves every 8
points. Points that leave the window keep their last contribution. The unit is the median change over 8, 16 and 32 steps
within the window.

Shapes: R hypotheses, M models, d features, c covariates, F noise variances, q coefficients, n points.
"""
