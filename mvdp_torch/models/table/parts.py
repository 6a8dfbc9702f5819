"""What the code that updates and reads a `TableModel` sees of it. The model imports that code, not the reverse."""

from typing import Any, Protocol

from torch import Tensor

from mvdp_torch.data.features.roles import Roles
from mvdp_torch.models.table.backbone import Backbone, Summary
from mvdp_torch.models.table.columns import Compression
from mvdp_torch.models.table.effects import Effect, Effects
from mvdp_torch.models.table.likelihood import Linearisation
from mvdp_torch.models.table.outliers import Screen
from mvdp_torch.models.table.sample import RowSample
from mvdp_torch.models.table.targets import Targets
from mvdp_torch.models.table.updating.stream import Stream


class Parts(Protocol):
    task: str
    out_features: int
    config: dict[str, Any]
    roles: Roles
    screen: Screen
    compression: Compression
    warp: Targets
    backbone: Backbone
    linearisation: Linearisation
    effects: Effects
    head: Any
    sample: RowSample
    stream: Stream

    @property
    def target_names(self) -> list[str]: ...

    def sources(self) -> Tensor: ...

    def source_importances(self) -> Tensor: ...

    def summarise(self, x: Tensor) -> Summary: ...

    def random_effects(self, x: Tensor) -> Effect: ...

    def predictive(self, summary: Summary) -> Any: ...

    def __call__(self, x: Any) -> Any: ...
