"""Letting a model take DataFrames, by the encoder that is saved with it."""

from typing import Any

import numpy as np
from torch import nn

from mvdp_torch.core.inputs import as_array
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.frames import array_table, is_frame, needs_encoder


class TabularModule(nn.Module):
    """A module of `in_features` inputs, which may keep a `ColumnEncoder` as `metadata["columns"]`."""

    in_features: int
    metadata: dict[str, Any]
    _parsed: tuple[Any, ColumnEncoder | None] = None, None

    @property
    def encoder(self) -> ColumnEncoder | None:
        """How the model reads a table, if it was fitted to one. `encoder.report` says what became of each column."""
        stored = self.metadata.get("columns")
        if stored is not self._parsed[0]:
            self._parsed = stored, None if stored is None else ColumnEncoder.from_dict(stored)
        return self._parsed[1]

    def as_features(self, x: Any, cross_fit: bool = False) -> Any:
        """The features of a frame, or of an array of the training table's columns. Any other `x` is returned."""
        if (encoder := self.encoder) is None:
            return x
        if needs_encoder(x) and not (encoder.is_positional and is_frame(x) and x.shape[1] == len(encoder.inputs)):
            return encoder.encode_features(x, cross_fit=cross_fit)
        width = len(encoder.inputs)
        if width in (0, self.in_features) or (np.shape(x)[-1:] != (width,) and (width > 1 or np.ndim(x) > 1)):
            return x
        values = as_array(x, "x")
        batch = values.shape if width == 1 and values.ndim < 2 else values.shape[:-1]
        table = array_table(values.reshape(-1, width), encoder.inputs)
        return encoder.encode_features(table, cross_fit=cross_fit).view(*batch, self.in_features)
