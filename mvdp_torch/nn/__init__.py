"""Layers for networks of one's own: Bayesian last layers, and the default model's encoders. They know only tensors."""

from mvdp_torch.nn.classification import DPClassification
from mvdp_torch.nn.kernel_basis import KernelBasis
from mvdp_torch.nn.mlp_ensemble import MLPEnsemble
from mvdp_torch.nn.regression import BayesianLinear, DPRegression

__all__ = ["BayesianLinear", "DPClassification", "DPRegression", "KernelBasis", "MLPEnsemble"]
