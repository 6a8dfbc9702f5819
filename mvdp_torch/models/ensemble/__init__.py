"""Averages of several fits of a model, and what is learned on top of them.

    p(y | x) = mean over members m of Σ_k gate_mk(x) Student-t(y | expert_mk(x))

Each member keeps its own variational factors. A refinement starts from their predictives and tunes gates and experts as
point estimates, on a loss of y given x.

Shapes: n rows, d inputs, o outputs, M members, K experts a member, t terms of an expert.
"""

from mvdp_torch.models.ensemble.model import Ensemble

__all__ = ["Ensemble"]
