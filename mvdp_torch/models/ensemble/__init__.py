from mvdp_torch.models.ensemble.model import Ensemble

__all__ = ["Ensemble"]
