"""The variational factors that model families share, as modules that are batched over components."""

from mvdp_torch.posteriors.base import Posterior, Statistics

__all__ = ["Posterior", "Statistics"]
