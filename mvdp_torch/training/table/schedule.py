"""The course of a `TableModel`'s fit: its regression, its networks, and then its head like any variational model."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch

from mvdp_torch.data.features.notes import counted, log_notes
from mvdp_torch.models.ensemble.recordings import measure_redundancy
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.table.outliers import NOTE
from mvdp_torch.models.table.roles import STRAY_NOTE
from mvdp_torch.models.table.settings import LR, WIDTH
from mvdp_torch.models.trainable import RefinementRows
from mvdp_torch.training.algorithms.base import Algorithm, Stepper, step_directly
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.schedule import BLOCK_ROWS, MAX_ROWS, Schedule
from mvdp_torch.training.settings import FitSettings, Step
from mvdp_torch.training.stores import RowStore
from mvdp_torch.training.table.backbone import BackboneFit
from mvdp_torch.training.table.preparation import prepare

NO_NETWORKS = "{name} has no effect, since this fit trains no networks; max_steps gives a small table some."


def _mean_weight(store: RowStore, group: ProcessGroup) -> float:
    """The mean weight of all the processes' rows whose weight is above 0."""
    counts = [(block.count, int(block.weight_or_ones.count_nonzero())) for block in store.blocks()]
    total, count = map(sum, zip(*(pair for pairs in group.gather(counts) for pair in pairs), strict=True))
    return total / count if count else 1.0


class TableSchedule(Schedule):
    """The first batch fits the regression, and the networks' epochs follow. Only the ratios of weights matter."""

    # Before format 3 the default model had other parts.
    earliest_format = 3
    model: TableModel

    def __init__(self, model: TableModel, settings: FitSettings) -> None:
        super().__init__(model, settings)
        self.backbone = BackboneFit(model, settings)
        self.algorithms.append(self.backbone)

    def configure_optimizers(self, trainer: Any) -> list[Any]:
        return [*super().configure_optimizers(trainer), self.backbone.regression.optimizer]

    def _is_running(self, algorithm: Algorithm) -> bool:
        return super()._is_running(algorithm) if self.backbone.finished else algorithm is self.backbone

    def _choose_redundancy(self, store: RowStore) -> float:
        if (given := self.model.config["redundancy"]) is not None:
            return float(given)
        # Groups and a time already model the dependence between neighbouring rows, so those rows are not discounted.
        measured = self.model.measures_redundancy and not self.model.roles
        return measure_redundancy(store.read(0, MAX_ROWS)) if measured else 1.0

    def _weight_scale(self, store: RowStore, group: ProcessGroup) -> float:
        return super()._weight_scale(store, group) / _mean_weight(store, group)

    def _preparation(self) -> Callable[[RefinementRows, bool], None]:
        return partial(prepare, self.model)

    def attach(self, store: RowStore, group: ProcessGroup, skipped: int = 0) -> None:
        super().attach(store, group)
        model, source = self.model, self.source
        self.backbone.source = source.viewed(model.head, self.backbone.view)
        self.backbone.num_batches = self.num_batches
        model.stream.start(source.num_rows + skipped, self.weight_scale)

    def start(self, trainer: Any, saved: Mapping[str, Any] | None = None) -> None:
        self.backbone.start(self.settings.seed, 0.0, self._fresh)
        self.backbone.is_watched = bool(trainer.loggers or trainer.callbacks or trainer.enable_validation)
        if saved and saved["backbone"]:
            self.backbone.begin(saved["backbone"])
        super().start(trainer, saved)

    def _fit_regression(self, stepper: Stepper, publish: bool) -> None:
        """With `publish`, leave a model that can predict."""
        with torch.autocast(self.model.initialized.device.type, enabled=False):
            self.backbone.fit_regression(self._fresh, self._recording, stepper)
            self.backbone.begin()
            if publish:
                self.backbone.publish()
        if not self.backbone.descent.budget and self.group.is_leader:
            changed = (name for name, usual in (("width", WIDTH), ("lr", LR)) if self.model.config[name] != usual)
            log_notes(NO_NETWORKS.format(name=name) for name in changed)

    def advance(self, batch: Any, index: int, last: bool, stepper: Stepper) -> Step:
        backbone, curves = self.backbone, list[Any]()
        if not backbone.regression_facts:
            self._fit_regression(stepper, publish=not last)
            curves = backbone.regression.curves
        step = super().advance(batch, index, last, stepper)
        if step.progress:
            step.progress["train/elbo"] += backbone.regression_facts["elbo"]
        return step._replace(few_steps=tuple(curves))

    def _is_started(self, member: Any) -> bool:
        return member is self.model.head

    def state(self) -> dict[str, Any]:
        return super().state() | {"backbone": self.backbone.state()}

    def finish(self) -> Iterator[dict[str, float]]:
        backbone, source = self.backbone, self.source
        if not backbone.regression_facts:
            self._fit_regression(step_directly, publish=False)
        if backbone.is_stale or not self.model.initialized:
            backbone.publish()
        backbone.source.clear_cache()
        yield from super().finish()
        outcome, head = self.model.metadata["fit"], self.members[-1]
        outcome["epochs"] += backbone.epoch
        outcome["elbo"] += backbone.regression_facts["elbo"]
        outcome |= {"regression": backbone.regression_facts, "refinement": backbone.outcome()}
        outcome["head"] = {"epochs": head.epoch, "batches": head.num_batches}
        blocks = (rows.to(self.model.initialized.device) for rows in source.store.blocks(BLOCK_ROWS))
        strays = sum(self.group.gather(sum(int(self.model.backbone.roles.strays(rows.x).sum()) for rows in blocks)))
        if strays and self.group.is_leader:
            log_notes([STRAY_NOTE.format(rows=counted(strays, "row"))])
        if self.model.screen:
            outcome["outliers"] = sum(self.group.gather(self.model.screen.count(source.store.blocks(BLOCK_ROWS))))
            if outcome["outliers"] and self.group.is_leader:
                log_notes([NOTE.format(count=outcome["outliers"], num_rows=source.num_rows)])
