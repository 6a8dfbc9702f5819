"""A blend's answers to `models/reading`."""

from mvdp_torch.models.blend.reading.reader import BlendReader

__all__ = ["BlendReader"]
