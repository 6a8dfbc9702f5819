"""Reading tables, encoding their columns, and simulated and public data sets."""

from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.dose_response import bioassay
from mvdp_torch.data.public import load_public
from mvdp_torch.data.simulated import arm, sine

__all__ = ["Dataset", "arm", "bioassay", "load_public", "sine"]
