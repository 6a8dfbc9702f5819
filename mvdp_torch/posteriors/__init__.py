"""Conjugate variational factors as modules, batched over components."""

from mvdp_torch.posteriors.base import Posterior, Statistics

__all__ = ["Posterior", "Statistics"]
