"""Optimizers: closed-form and natural-gradient steps on a posterior, and SVRG on any module."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mvdp_torch.optim.natural_svrg import NaturalSVRG
from mvdp_torch.optim.svrg import SVRG
from mvdp_torch.optim.vbem import VBEM

if TYPE_CHECKING:
    from mvdp_torch.models.matrix.vsugs import VSUGS

__all__ = ["SVRG", "VBEM", "VSUGS", "NaturalSVRG"]


def __getattr__(name: str) -> Any:
    # VSUGS lives with the one model that it fits, which imports this package.
    if name == "VSUGS":
        return import_module("mvdp_torch.models.matrix.vsugs").VSUGS
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
