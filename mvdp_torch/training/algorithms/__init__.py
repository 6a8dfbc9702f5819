"""What each optimizer does in a step and at the end of an epoch. The LightningModule knows none of them itself."""

from mvdp_torch.errors import InputError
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


def check_can_share(optimizer: str) -> None:
    if not ALGORITHMS[optimizer].shares_rows:
        raise InputError(f"Optimizer {optimizer!r} runs in one process; under DDP, use 'svrg' or 'vbem'.")
