"""One module a model. They take and return the user's units, and need neither Lightning nor Hydra."""

from mvdp_torch.models.beta_linear import BetaLinearRegression
from mvdp_torch.models.dp_probit import DPProbit
from mvdp_torch.models.dpglm import DPGLM
from mvdp_torch.models.dpgmm import DPGMM
from mvdp_torch.models.ensemble import Ensemble
from mvdp_torch.models.latent_factor import DPLatentFactor
from mvdp_torch.models.matrix_dp import MatrixDPRegression

__all__ = ["DPGLM", "DPGMM", "BetaLinearRegression", "DPLatentFactor", "DPProbit", "Ensemble", "MatrixDPRegression"]
