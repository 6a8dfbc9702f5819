"""Optimizers: closed-form and natural-gradient steps on a posterior, and SVRG on any module."""

from mvdp_torch.optim.natural_svrg import NaturalSVRG
from mvdp_torch.optim.svrg import SVRG
from mvdp_torch.optim.vbem import VBEM
from mvdp_torch.optim.vsugs import VSUGS

__all__ = ["SVRG", "VBEM", "VSUGS", "NaturalSVRG"]
