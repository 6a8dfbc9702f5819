"""The paper's optimiser, in torch: each run length's posterior takes variance-reduced steps over a window of points.

We depart from the paper in three ways. The recursion leaves out equation 101a's factor q(m | r), which counts a
model's weight twice. The signs of equations 21–23, section 6's derivatives and the bounded loss are corrected. The
newest third of the run lengths is never pruned, since a new segment starts behind.

The optimiser takes one natural-gradient step a point, on the 8 newest points and 4 older ones, against an anchor that
moves every 8 points. Points that leave the window keep their last contribution. The unit is the median change over 8,
16 and 32 steps within the window.
"""
