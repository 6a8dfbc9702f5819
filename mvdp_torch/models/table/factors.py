"""The default model with a latent factor model beside it, for the latent factor estimators and their command."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.factor.model import DPLatentFactor
from mvdp_torch.models.registry import register
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.trainable import AllowedGaps


@register
class TableModelWithFactors(TableModel):
    """Predicts as a `TableModel`. A `DPLatentFactor` of the options `factors` is fitted roughly, for its methods."""

    def __init__(
        self, in_features: int, out_features: int, task: str, factors: Mapping[str, Any], **options: Any
    ) -> None:
        super().__init__(in_features, out_features, task, **options)
        self.config["factors"], self.arguments = dict(factors), self.config
        # The factors are of the raw columns.
        self.compresses_columns = self.measures_redundancy = False
        self.factors = DPLatentFactor(in_features, out_features, task, **factors)
        # Members step side by side, so their epochs must have as many batches.
        self.factors.quick, self.factors.least_batch = True, self.head.least_batch

    def __getattr__(self, name: str) -> Any:
        """Lends the factor model's methods, such as `embed` and `impute`."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or (factors := vars(self).get("_modules", {}).get("factors")) is None:
                raise
            if "columns" in self.metadata:
                factors.metadata["columns"] = self.metadata["columns"]
            return getattr(factors, name)

    @property
    def initialized(self) -> Tensor:
        return self.head.initialized & self.factors.initialized

    @classmethod
    def allowed_gaps(cls, config: Mapping[str, Any], optimizer: str) -> AllowedGaps:
        return DPLatentFactor.allowed_gaps(config, optimizer)

    def variational_members(self) -> list[Any]:
        return [self.factors, self.head]

    def member_rows(self, rows: Rows, member: int = 1) -> Rows:
        if member:
            return super().member_rows(rows)
        x, y, weight = self.screen.clean(rows, whole_rows=True)
        return Rows(x, self.warp.latent(y[:, : self.out_features]), weight)
