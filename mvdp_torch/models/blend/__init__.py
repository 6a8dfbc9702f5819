"""Experts on a learned embedding of the columns, blended with variational models of the raw columns.

    φ(x) = ramps between each column's quantiles, times that column's gate     h = two SiLU layers of φ
    v_k = sigmoid(a_k · h)      w_k = v_k Π_{j<k} (1 - v_j)                    truncated stick-breaking
    z | x ~ Σ_k w_k Student-t(b · φ + c_k · h, scale_k(h))                     local linear experts
    p(z | x) = (1 - share) mean over networks + share · mean over members      y = warp(z)

For classes, the networks' outputs are logits, and the blend also has a linear and a kernel logistic regression. Each
part has a share and a temperature.

The mixture's gates follow Ren, Du, Carin and Dunson (2011), and the ramps Gorishniy, Rubachev and Babenko (2022). The
networks are point estimates, and each holds one fold of the rows back. Those rows train the columns' gates, stop the
descent, and set the share and the calibration. The members keep their variational factors.

Shapes: n rows, d inputs, o outputs, F features, M networks, H hidden units, K experts and P outputs of a network.
"""

from mvdp_torch.models.blend.model import Blend

__all__ = ["Blend"]
