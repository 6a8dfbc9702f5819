"""Bayesian nonparametric regression and robust streaming inference in PyTorch."""

from mvdp_torch import aliases
from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.errors import FitWarning, InputError, NumericalError
from mvdp_torch.evaluation.adjustment import RegressionAdjustment
from mvdp_torch.evaluation.prior_check import PriorCheck
from mvdp_torch.models import DPGLM, DPGMM, BetaLinearRegression, DPLatentFactor, DPProbit, Ensemble, MatrixDPRegression
from mvdp_torch.training.checkpoint import load, save
from mvdp_torch.training.fitting import fit

aliases.install()

__all__ = [
    "DPGLM",
    "DPGMM",
    "BetaLinearRegression",
    "ChangepointDetector",
    "DPLatentFactor",
    "DPProbit",
    "Ensemble",
    "FitWarning",
    "InputError",
    "MatrixDPRegression",
    "NumericalError",
    "PriorCheck",
    "RegressionAdjustment",
    "fit",
    "load",
    "save",
]
