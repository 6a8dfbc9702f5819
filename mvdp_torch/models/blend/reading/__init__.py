"""The blend's implementation of the `Reader` interface in `models/reading`."""

from mvdp_torch.models.blend.reading.reader import BlendReader

__all__ = ["BlendReader"]
