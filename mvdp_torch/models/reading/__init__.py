"""Reading a fitted model: its regimes, each column's effect, each row's attributions, and draws of its mean.

`Readable` has the methods that users call. A model that can answer supplies a `Reader`.
"""

from mvdp_torch.models.reading.readable import Readable
from mvdp_torch.models.reading.reader import Reader

__all__ = ["Readable", "Reader"]
