"""Callbacks that show a fit as it goes: a progress bar, and metrics, weights and figures in TensorBoard."""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from tqdm import tqdm

from mvdp_torch.core.files import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_DPI = 150


@contextmanager
def unsynced_metrics() -> Iterator[None]:
    """Metrics made within the block use this process's rows alone; otherwise they wait for all the other processes."""
    from torchmetrics import metric

    default = metric.jit_distributed_available
    metric.jit_distributed_available = lambda: False
    try:
        yield
    finally:
        metric.jit_distributed_available = default


class EpochBar(pl.Callback):
    """One line that counts epochs and shows the module's `progress`. It has no end: a fit stops when it converges."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def _open(self, label: str, initial: int, shown: bool) -> tqdm:
        self.close()
        self._bar = tqdm(
            file=sys.stdout,
            initial=initial,
            bar_format=label + " {n} [{elapsed}{postfix}]",
            # A log file keeps every redraw.
            mininterval=0.1 if sys.stdout.isatty() else 10,
            miniters=1,
            disable=not shown,
        )
        return self._bar

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._open("Epoch", trainer.current_epoch, trainer.is_global_zero)

    def on_refinement_step(self, step: int, loss: float) -> None:
        bar = self._open("Refinement step", step, True) if self._bar is None else self._bar
        bar.set_postfix(held_back_loss=f"{loss:.5g}", refresh=False)
        bar.update(step - bar.n)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if self._bar is not None:
            shown = {
                name.rpartition("/")[2]: f"{value:.5g}"
                for name, value in pl_module.progress.items()
                if name.startswith("train/")
            }
            self._bar.set_postfix(shown, refresh=False)
            self._bar.update()

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.close()

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        self.close()


class EventLogger(TensorBoardLogger):
    """Writes one event file straight into `folder`, and stays open after the fit for the final figures."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False)

    def save(self) -> None:
        """No hparams.yaml: a run keeps its whole config."""

    def finalize(self, status: str) -> None:
        self.experiment.flush()


class Reporter(pl.Callback):
    """Logs `evaluate(model)` under `prefix`, and the component weights, as the fit goes.

    Give `logger` to the Trainer, and use the reporter in a `with` block, which closes the event file. An epoch can be
    far cheaper than an evaluation, so epochs are skipped to keep evaluations near `time_share` of the time.
    """

    def __init__(
        self,
        folder: Path,
        evaluate: Callable[[Any], Mapping[str, float]],
        prefix: str = "test",
        time_share: float = 0.1,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self.folder, self.evaluate, self.prefix = folder, evaluate, prefix
        self.time_share, self.clock = time_share, clock
        self.logger = EventLogger(folder)
        self._due = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.logger.experiment.close()

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        start = self.clock()
        if trainer.is_global_zero and start >= self._due:
            self.log_metrics(pl_module.model, pl_module.first_step + trainer.current_epoch)
            self._due = start + (self.clock() - start) / self.time_share

    @torch.no_grad()
    def log_metrics(self, model: Any, step: int) -> dict[str, float]:
        """Evaluate now, and return what was logged."""
        metrics = {f"{self.prefix}/{name}": value for name, value in self.evaluate(model).items()}
        self.logger.log_metrics(metrics, step)
        self.logger.experiment.add_histogram("train/component_weights", model.component_weights, step, bins=30)
        return metrics

    @torch.no_grad()
    def log_figures(self, figures: Iterable[tuple[str, "Figure"]], step: int) -> None:
        """Save each named figure as figures/NAME.png, and put the same picture in TensorBoard."""
        from matplotlib.image import imread

        for name, figure in figures:
            path = self.folder / "figures" / f"{name}.png"
            with atomic_path(path) as temporary:
                figure.savefig(temporary, dpi=FIGURE_DPI)
            self.logger.experiment.add_image(f"figures/{name}", imread(path)[..., :3], step, dataformats="HWC")
