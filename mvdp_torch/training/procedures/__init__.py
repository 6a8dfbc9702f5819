"""How each optimizer spends an epoch. The LightningModule calls these and knows no optimizer itself."""

from mvdp_torch.training.procedures.base import Procedure
from mvdp_torch.training.procedures.gradient import LBFGS, Adam, GradientSVRG
from mvdp_torch.training.procedures.natural import BatchEM, NaturalGradient
from mvdp_torch.training.procedures.online import OnePass
from mvdp_torch.training.procedures.sampling import Gibbs

PROCEDURES: dict[str, type[Procedure]] = {
    "svrg": NaturalGradient,
    "vbem": BatchEM,
    "adam": Adam,
    "gradient_svrg": GradientSVRG,
    "lbfgs": LBFGS,
    "vsugs": OnePass,
    "gibbs": Gibbs,
}
