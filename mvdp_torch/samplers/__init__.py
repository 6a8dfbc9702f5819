"""What the families' Gibbs samplers share: the base class, the urn and diagnostics."""

from mvdp_torch.samplers.diagnostics import effective_sample_size, r_hat

__all__ = ["effective_sample_size", "r_hat"]
