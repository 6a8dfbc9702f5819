"""A folder a model family. They take and return the user's units, and need neither Lightning nor Hydra."""

from mvdp_torch.models.beta_linear import BetaLinearRegression
from mvdp_torch.models.ensemble.model import Ensemble
from mvdp_torch.models.factor.model import DPLatentFactor
from mvdp_torch.models.gaussian.dpglm import DPGLM
from mvdp_torch.models.gaussian.dpgmm import DPGMM
from mvdp_torch.models.matrix.model import MatrixDPRegression
from mvdp_torch.models.network import Network
from mvdp_torch.models.probit.model import DPProbit
from mvdp_torch.models.table.model import TableModel

__all__ = [
    "DPGLM",
    "DPGMM",
    "BetaLinearRegression",
    "DPLatentFactor",
    "DPProbit",
    "Ensemble",
    "MatrixDPRegression",
    "Network",
    "TableModel",
]
