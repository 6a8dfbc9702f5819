"""Reading tables, encoding their columns, and simulated and public data sets."""

from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.series import Series, read_series
from mvdp_torch.data.sets.dose_response import bioassay
from mvdp_torch.data.sets.public import load_public
from mvdp_torch.data.sets.public_series import load_air_pollution, load_tcpd, load_well_log
from mvdp_torch.data.sets.simulated import arm, latent_classes, mean_shifts, sine

__all__ = [
    "Dataset",
    "Series",
    "arm",
    "bioassay",
    "latent_classes",
    "load_air_pollution",
    "load_public",
    "load_tcpd",
    "load_well_log",
    "mean_shifts",
    "read_series",
    "sine",
]
