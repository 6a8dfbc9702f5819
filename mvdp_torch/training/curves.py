"""What every fit gives its loggers besides the epochs' figures: curves by step, the experts' weights, and HParams."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

HISTOGRAM_BINS = 30


class EventLogger(TensorBoardLogger):
    """A command's logger. It writes one event file straight into `save_dir`, and stays open after the fit.

    Its HParams are the command's, with the scores that come after the fit.
    """

    def __init__(self, save_dir: Path) -> None:
        super().__init__(save_dir, name="", version="", default_hp_metric=False)

    def save(self) -> None:
        """No hparams.yaml: a run keeps its whole config."""

    def finalize(self, status: str) -> None:
        self.experiment.flush()


def boards(loggers: Iterable[Any]) -> list[TensorBoardLogger]:
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]


def log_curves(trainer: Any, curves: Iterable[tuple[int, dict[str, float]]], every: int | None = None) -> None:
    """Log figures against the numbers of their steps: `every` so many, or as the Trainer's `log_every_n_steps` says."""
    for step, figures in curves:
        for logger in trainer.loggers if step % (every or max(trainer.log_every_n_steps, 1)) == 0 else ():
            logger.log_metrics(figures, step)


@torch.no_grad()
def log_weights(trainer: Any, model: Any, epoch: int) -> None:
    for board in boards(trainer.loggers) if trainer.is_global_zero else ():
        board.experiment.add_histogram("train/component_weights", model.component_weights, epoch, bins=HISTOGRAM_BINS)


def flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested `settings` under dotted names, as the numbers and text that HParams can show."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value if isinstance(value, int | float | str) else str(value)
    return flat


def write_hparams(writer: Any, settings: Mapping[str, Any], metrics: Iterable[str]) -> None:
    """Enter the run in the HParams table, with the last values of the curves that `metrics` names.

    The logger's own method would add a point to each of those curves.
    """
    for summary in hparams(flattened(settings), dict.fromkeys(metrics, 0.0)):
        writer.file_writer.add_summary(summary)


def log_hparams(trainer: Any, settings: Mapping[str, Any], metrics: Iterable[str]) -> None:
    for logger in trainer.loggers if trainer.is_global_zero else ():
        if not isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(dict(settings))
        elif not isinstance(logger, EventLogger):
            write_hparams(logger.experiment, settings, metrics)
