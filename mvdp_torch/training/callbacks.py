"""Callbacks that show a fit as it goes: a progress bar, and metrics and figures in TensorBoard."""

import math
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from tqdm import tqdm

from mvdp_torch.evaluation.saving import save_figure
from mvdp_torch.training.curves import EventLogger, boards, write_hparams

# Saved configs name the logger by this module.
__all__ = ["EpochBar", "EventLogger", "Reporter"]

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_DPI = 150


class EpochBar(pl.Callback):
    """One line for the whole fit, which counts epochs and shows their figures. It has no end: a fit stops by itself."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # A log file keeps every redraw.
        interval = 0.1 if sys.stdout.isatty() else 10
        layout, hidden = "Epoch {n} [{elapsed}{postfix}]", not trainer.is_global_zero
        self._bar = tqdm(file=sys.stdout, bar_format=layout, mininterval=interval, miniters=1, disable=hidden)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if self._bar is not None:
            figures = {name: value for name, value in pl_module.progress.items() if not name.startswith("trace/")}
            self._bar.set_postfix({name.rpartition("/")[2]: f"{value:.5g}" for name, value in figures.items()}, False)
            self._bar.update(pl_module.schedule.epoch - self._bar.n)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)


class Reporter(pl.Callback):
    """Logs `evaluate(model)` under `prefix` as the fit goes.

    Give `loggers` to the Trainer, and use the reporter in a `with` block, which closes their files. An epoch can be far
    cheaper than an evaluation, so epochs are skipped to keep evaluations near `time_share` of the time.
    """

    def __init__(
        self,
        folder: Path,
        evaluate: Callable[[Any], Mapping[str, float]],
        loggers: Sequence[Logger],
        prefix: str = "test",
        time_share: float = 0.1,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self.folder, self.evaluate, self.prefix = folder, evaluate, prefix
        self.time_share, self.clock = time_share, clock
        self.loggers = list(loggers)
        self._boards = boards(loggers)
        self._due = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for logger in self.loggers:
            logger.save()
        for board in self._boards:
            board.experiment.close()

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        start = self.clock()
        if trainer.is_global_zero and start >= self._due:
            metrics = self._evaluate(pl_module.model)
            pl_module.log_epoch(metrics, rank_zero_only=True)
            self._due = start + (self.clock() - start) / self.time_share

    @torch.no_grad()
    def _evaluate(self, model: Any) -> dict[str, float]:
        # Dropout must be off, and batch norm must not learn from the rows that are scored.
        modes = [(module, module.training) for module in model.modules()]
        try:
            return {f"{self.prefix}/{name}": value for name, value in self.evaluate(model.eval()).items()}
        finally:
            for module, training in modes:
                module.training = training

    def log_final(self, model: Any, step: int, more: Mapping[str, float] | None = None) -> dict[str, float]:
        """Evaluate the finished model, or take `more` metrics of it instead, and return what was logged."""
        metrics = self._evaluate(model) if more is None else dict(more)
        for logger in self.loggers:
            logger.log_metrics(metrics, step)
        return metrics

    def log_hparams(self, settings: Mapping[str, Any], metrics: Iterable[str]) -> None:
        """Enter the run in TensorBoard's HParams table, with `metrics` that have been logged."""
        for board in self._boards:
            write_hparams(board.experiment, settings, metrics)

    @torch.no_grad()
    def log_figures(self, figures: Iterable[tuple[str, "Figure"]], step: int) -> None:
        """Save each named figure as figures/NAME.png, and put the same picture in TensorBoard."""
        from matplotlib.image import imread

        for name, figure in figures:
            path = self.folder / "figures" / f"{name}.png"
            save_figure(path, figure, FIGURE_DPI)
            for board in self._boards:
                board.experiment.add_image(f"figures/{name}", imread(path)[..., :3], step, dataformats="HWC")
