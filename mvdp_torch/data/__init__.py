"""Reading tables, encoding their columns, and simulated and public data sets.

Each step imports only from those before it:

1. `formats/` turns a file's bytes or a frame's typed values into cells, under the user's `read_options`.
2. `table` (for files) and `frames` (for DataFrames) hold the cells as a `Table` of named columns.
3. `features/` decides what each column holds, and learns its features. `holding` chooses the rows to hold out.
4. `encoding` turns a `Table` into a `Dataset` of tensors for a model, and `series` into a `Series` for the detector.
   For a file too large to read at once, `survey` first draws a sample.
5. `sets/` has the simulated and public data sets.
"""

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
