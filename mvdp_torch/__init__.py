"""Bayesian nonparametric regression and robust streaming inference in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mvdp_torch import nn as nn
from mvdp_torch import optim as optim
from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.errors import FitWarning, InputError, NumericalError
from mvdp_torch.evaluation.adjustment import RegressionAdjustment
from mvdp_torch.evaluation.prior_check import PriorCheck
from mvdp_torch.legacy import aliases
from mvdp_torch.legacy.blend import Blend
from mvdp_torch.models import (
    DPGLM,
    DPGMM,
    BetaLinearRegression,
    DPLatentFactor,
    DPProbit,
    Ensemble,
    MatrixDPRegression,
    Network,
    TableModel,
)
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.registry import register
from mvdp_torch.training.checkpoint import load, save
from mvdp_torch.training.fit import fit

if TYPE_CHECKING:
    from mvdp_torch.training.data_module import TableDataModule
    from mvdp_torch.training.module import VariationalModule

aliases.install()

__version__ = "0.4.0"

__all__ = [
    "DPGLM",
    "DPGMM",
    "BetaLinearRegression",
    "Blend",
    "ChangepointDetector",
    "DPLatentFactor",
    "DPProbit",
    "Ensemble",
    "FitWarning",
    "InputError",
    "MatrixDPRegression",
    "Network",
    "NumericalError",
    "PriorCheck",
    "RegressionAdjustment",
    "TableDataModule",
    "TableModel",
    "VariationalModel",
    "VariationalModule",
    "fit",
    "load",
    "register",
    "save",
]


def __getattr__(name: str) -> Any:
    # On first use, because Lightning takes seconds to load and predicting never needs it.
    modules = {"TableDataModule": "data_module", "VariationalModule": "module"}
    if name in modules:
        return getattr(import_module(f"mvdp_torch.training.{modules[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
