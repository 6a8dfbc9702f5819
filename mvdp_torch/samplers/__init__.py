"""Gibbs samplers, which `mv.fit(..., optimizer="gibbs")` runs."""

from mvdp_torch.samplers.diagnostics import effective_sample_size, r_hat

__all__ = ["effective_sample_size", "r_hat"]
