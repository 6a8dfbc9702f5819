"""The model's implementation of the `Reader` interface in `models/reading`."""

from mvdp_torch.models.table.reading.reader import TableModelReader

__all__ = ["TableModelReader"]
