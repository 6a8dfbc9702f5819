"""How each optimizer spends an epoch. The LightningModule calls these and knows no optimizer itself."""

from mvdp_torch.training.algorithms.base import Algorithm
from mvdp_torch.training.algorithms.gradient import LBFGS, Adam, GradientSVRG
from mvdp_torch.training.algorithms.natural import BatchEM, NaturalGradient
from mvdp_torch.training.algorithms.online import OnePass
from mvdp_torch.training.algorithms.sampling import Gibbs

ALGORITHMS: dict[str, type[Algorithm]] = {
    "svrg": NaturalGradient,
    "vbem": BatchEM,
    "adam": Adam,
    "gradient_svrg": GradientSVRG,
    "lbfgs": LBFGS,
    "vsugs": OnePass,
    "gibbs": Gibbs,
}
