"""The density of each output on its own, as a model of independent outputs is judged."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.warped_mixture import WarpedMixture


def marginal_log_probs(pred: Distribution, y: Tensor) -> Tensor:
    """Each output's own log density of y (n, o), under a mixture or independent outputs."""
    if not isinstance(pred, StudentTMixture):
        return pred.log_prob(y)
    scales = pred.scale_tril.norm(dim=-1, keepdim=True)
    parts = zip(pred.loc.split(1, -1), scales.split(1, -2), y.split(1, -1), strict=True)
    log_probs = []
    for index, (loc, scale, column) in enumerate(parts):
        marginal = StudentTMixture(pred.logits, pred.df, loc, scale, pred.inflation, validate_args=False)
        warped = WarpedMixture(marginal, [pred.warps[index]]) if isinstance(pred, WarpedMixture) else marginal
        log_probs.append(warped.log_prob(column))
    return torch.stack(log_probs, -1)
