"""The LightningModule that trains every model."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import Tensor
from torch.nn import Module
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only
from torchmetrics import MetricCollection

from mvdp_torch.core.inputs import as_censored, as_tensor, as_weights, check_counts, check_seed
from mvdp_torch.core.plain import plain
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.evaluation.metrics import task_metrics
from mvdp_torch.legacy.format_3 import had_pilot
from mvdp_torch.models.registry import CLASSES, build, describe
from mvdp_torch.models.trainable import Trainable
from mvdp_torch.training.algorithms import check_can_share
from mvdp_torch.training.checkpoint import EARLIER_BLEND, FORMAT, FORMAT_VERSION
from mvdp_torch.training.curves import log_curves, log_hparams, log_weights
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.network.schedule import NetworkSchedule
from mvdp_torch.training.schedule import Schedule
from mvdp_torch.training.settings import FitSettings
from mvdp_torch.training.stores import RowStore, split_batch
from mvdp_torch.training.table.schedule import TableSchedule

MISMATCH = "The saved fit does not match this model or version; remove it to start afresh."


# By a model's `schedule`. Each class has the same methods, so the module never asks which it has.
SCHEDULES: dict[str, Any] = {"members": Schedule, "table": TableSchedule, "minibatches": NetworkSchedule}

UNSCORED = "Rows that lack a target or have no weight are not scored, and the first batch has no others."


def _all_options(model: Trainable, optimizer: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The optimizer's defaults, replaced by `options`."""
    known = SCHEDULES[model.schedule].default_options(optimizer)
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"Optimizer {optimizer!r} has no option {unknown[0]!r}; it has {', '.join(known) or 'none'}.")
    return plain({**known, **options})


class VariationalModule(pl.LightningModule):
    """Fits a model under any `Trainer`, from ordinary DataLoaders or a `TableDataModule`.

    A batch is (x, y), (x, y, sample_weight), (x, y, sample_weight, censored) or, for a density, x. The module logs
    `train/elbo` and `train/active_components` each epoch, and the task's metrics, such as `val/nll` and `test/rmse`. It
    stops the Trainer once the fit has converged. `predict` gives each batch's predictive distribution.

    A `Network` takes each batch as it comes, and Lightning steps its encoder. Other models read the training loader
    once beforehand, for the exact passes that the ELBO and the search for components need, and warn if it would give
    other rows in each epoch.

    Args:
        model: A model or an ensemble, which is trained in place and stays available as `.model`.
        optimizer: "svrg", "vbem", "adam", "gradient_svrg", "lbfgs", "vsugs" or "gibbs". A network takes the first
            three.
        seed: Decides the start, any dropout, and the order of a `TableDataModule`'s rows.
        tolerance: The gain in ELBO a row below which an epoch counts as converged.
        warm_start: Go on from a model that has been fitted or initialised. False starts afresh.
        max_epochs: The most epochs of each variational model, after which an ensemble is still refined.
        options: The optimizer's, such as `batch_size`, to which consecutive batches of a loader are joined. A network
            also has its encoder's `lr` (0.0025) and `weight_decay`; `max_steps`; `scheduler`, a function from the
            optimizer to what Lightning takes as "lr_scheduler", in place of a cosine decay; and `num_data`, the number
            of training rows where a loader does not tell it.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> import pytorch_lightning as pl
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> loader = DataLoader(TensorDataset(x, y), batch_size=64, shuffle=True)
        >>> module = mv.VariationalModule(mv.DPGLM(2, 1), optimizer="svrg")
        >>> trainer = pl.Trainer(max_epochs=3, logger=False, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(module, loader)
        >>> module.model(x).mean.shape
        torch.Size([200, 1])
    """

    def __init__(
        self,
        model: Any,
        optimizer: str = "svrg",
        *,
        seed: int = 0,
        tolerance: float = 1e-4,
        warm_start: bool = True,
        max_epochs: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        # `load_from_checkpoint` passes the description that `on_save_checkpoint` stored.
        if isinstance(model, Mapping):
            model = build(
                model, {name: options.pop(name) for name in list(options) if isinstance(options[name], Module)}
            )
        if not isinstance(model, Trainable):
            raise InputError(f"Training takes one of this library's models, not a {type(model).__name__}.")
        if max_epochs is not None:
            check_counts(max_epochs=max_epochs)
        if not isinstance(plain(tolerance), int | float) or not tolerance >= 0:
            raise InputError(f"tolerance must be a number of at least 0, not {tolerance!r}.")
        self.model: Any = model
        self.settings = FitSettings(
            optimizer,
            check_seed(seed),
            plain(tolerance),
            bool(warm_start),
            plain(max_epochs),
            _all_options(model, optimizer, options),
        )
        self.save_hyperparameters(self.settings.description() | {"max_epochs": self.settings.max_epochs}, logger=False)
        self.schedule = self._new_schedule(self.model)
        self.automatic_optimization = self.schedule.automatic
        # The last epoch's figures in full precision, for callbacks.
        self.progress: dict[str, float] = {}
        self.metrics = torch.nn.ModuleDict({f"{stage}_metrics": self._metrics(stage) for stage in ("val", "test")})
        self._saved: Mapping[str, Any] | None = None
        self.completed = False

    def _new_schedule(self, trained: Trainable) -> Any:
        return SCHEDULES[trained.schedule](trained, self.settings)

    def _metrics(self, stage: str) -> MetricCollection:
        return task_metrics(self.model.task, self.model.out_features).clone(prefix=f"{stage}/")

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the model and the settings. A fit's rows and open files stay behind."""
        return super().__getstate__() | {"schedule": None, "_saved": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.schedule = self._new_schedule(self.model)

    def forward(self, x: Any) -> Any:
        """The model's predictive distribution given x (..., in_features)."""
        return self.model(x)

    # Setting up

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={self.trainer.precision!r} leaves a posterior too few digits; use '32-true' or '64-true'."
            )
        if stage != "fit":
            return
        if self.trainer.world_size > 1:
            check_can_share(self.settings.optimizer)
        if any(isinstance(one, WeightAveraging | StochasticWeightAveraging) for one in self.trainer.callbacks):  # type: ignore[attr-defined]
            raise InputError(
                "A fit reorders, merges and splits components, so an average of its weights is no model; "
                "remove the weight averaging, and average predictions with mv.Ensemble."
            )
        trained = self.model.arrange(self.settings.optimizer)
        self.schedule, self._saved, self.completed = self._new_schedule(trained), None, False

    def configure_optimizers(self) -> Any:
        return self.schedule.configure_optimizers(self.trainer)

    def _group(self) -> ProcessGroup:
        return ProcessGroup(joined=self.trainer.world_size > 1)

    def attach(self, store: RowStore, skipped: int = 0) -> None:
        """Give the fit this process's training rows."""
        self.schedule.attach(store, self._group(), skipped)

    def attached_schedule(self) -> Any:
        """The schedule, with the rows of the Trainer's loader unless a `TableDataModule` has given it some."""
        if not self.schedule.attached:
            self.schedule.attach_loader(self.trainer, self._group())
        return self.schedule

    def resume_from(self, state: Mapping[str, Any]) -> None:
        """Have the coming fit go on from what `fit_state` gave, with the model's weights as "state_dict"."""
        try:
            self.model.load_state_dict(state["state_dict"])
        except (KeyError, RuntimeError) as error:
            raise InputError(MISMATCH) from error
        self._saved = state

    def on_train_start(self) -> None:
        schedule = self.attached_schedule()
        saved = self._saved if self._saved and self._saved["data"] == schedule.fingerprints() else None
        if self._saved and not saved:
            # Resumed on other rows, a checkpoint gives only its weights. Its optimizer state and progress are dropped.
            schedule.settings = self.settings._replace(warm_start=True)
        try:
            if saved and "weights" in saved:
                # Lightning loaded them before the rows were attached, which prepares the model anew.
                self.load_state_dict(saved["weights"])
            schedule.start(self.trainer, saved)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            if not saved:
                raise
            raise InputError(MISMATCH) from error
        self.trainer.should_stop |= schedule.finished

    # Training

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        # A model that reads its rows once moves them a chunk at a time.
        moves = self.schedule.rereads_loaders
        return super().transfer_batch_to_device(batch, device, dataloader_idx) if moves else batch

    def on_train_epoch_start(self) -> None:
        self.schedule.group.barrier()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        if self.completed:
            return None
        last = self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches
        step = self.schedule.advance(batch, batch_idx, last, self._step_optimizer)
        if self.loggers:
            log_curves(self.trainer, step.curves)
            log_curves(self.trainer, step.few_steps, every=1)
        if step.progress is not None:
            self.progress = step.progress
            self.log_epoch(step.progress)
            log_weights(self.trainer, self.model, self.schedule.epoch - 1)
            self.trainer.should_stop |= self.schedule.finished
        return step.loss

    def _step_optimizer(self, optimizer: Optimizer, closure: Any) -> Any:
        wrapped: Any = self.optimizers()
        wrapper = next(
            one for one in (wrapped if isinstance(wrapped, list) else [wrapped]) if one.optimizer is optimizer
        )
        return wrapper.step(closure)

    def log_epoch(self, figures: Mapping[str, float], **options: Any) -> None:
        """Log `figures` for callbacks, and for the loggers against the epoch."""
        figures = {name: float(value) for name, value in figures.items()}
        self.log_dict(figures, on_step=False, on_epoch=True, batch_size=1, logger=False, **options)
        self._send_to_loggers(figures)

    def _send_to_loggers(self, figures: Mapping[str, float]) -> None:
        """Curves are drawn against the epoch, since the number of steps in one depends on the rows and the members.

        Lightning would take a logged "step" for that, but then also for the names of checkpoints.
        """
        self.trainer.logged_metrics.update({name: torch.tensor(value) for name, value in figures.items()})
        for logger in self.loggers if figures else ():
            logger.log_metrics(dict(figures), max(self.schedule.epoch - 1, 0))
            logger.save()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.schedule.finished:
            self._complete()
        # Before each step Lightning makes an exchange of its own, which a process that has failed would never join.
        self.schedule.group.barrier()

    def on_train_end(self) -> None:
        self._complete()
        self.schedule.close()
        log_hparams(self.trainer, dict(self.hparams) | self.schedule.description(), self.trainer.logged_metrics)

    def _complete(self) -> None:
        if self.completed:
            return
        # A refinement is unfinished only if the Trainer stopped early. `self.log` no longer works by then.
        for step, progress in enumerate(self.schedule.finish(), self.schedule.epoch):
            for logger in self.loggers if progress else ():
                logger.log_metrics(progress, step)
        self.completed = True

    # Evaluating

    def _collection(self, stage: str, loader: int) -> tuple[str, Any]:
        """The name in `metrics`, and the metrics, of a stage's loader of that number."""
        name = f"{stage}_metrics{f'_{loader}' * bool(loader)}"
        if name not in self.metrics:
            with torch.inference_mode(False):
                self.metrics[name] = self._metrics(stage).to(self.device)
        return name, self.metrics[name]

    def _score(self, stage: str, batch: Any, loader: int) -> None:
        if self.trainer.sanity_checking and not self.model.initialized:
            return
        model, (owner, metrics) = self.model, self._collection(stage, loader)
        x, y, weight, censored = split_batch(batch)
        prototype = model.prototype
        y = None if model.task == "density" else prototype.as_targets(y)
        size = len(x if y is None else y)
        used = torch.ones(size, dtype=torch.bool) if y is None else ~y.isnan().any(1).cpu()
        if weight is not None:
            weight = as_tensor(weight, "sample_weight", prototype.x_scaler.loc)
            # A batch may have no weight at all.
            weight = as_weights(weight, size, weight) if weight.any() else weight.new_zeros(size)
            assert weight is not None
            used &= weight.cpu() > 0
        if used.any():
            pred = model(
                x if used.all() else tree_map_only(Tensor | np.ndarray, lambda part: part[used], model.as_features(x))
            )
            targets = () if y is None else (y[used],)
            marks = {} if y is None or censored is None else {"censored": as_censored(censored, y.shape, y)[used] > 0}
            # The metrics outlive this run, and a later fit could not update a tensor of inference mode.
            with torch.inference_mode(False), torch.no_grad():
                metrics.update(pred, *targets, weight=None if weight is None else weight[used], **marks)
        elif self.trainer.world_size == 1 and not all(metric.update_called for metric in metrics.values()):
            warnings.warn(UNSCORED, FitWarning, stacklevel=2)
            return
        logger = False if self.trainer.state.fn == "fit" else None
        for name, metric in metrics.items(keep_base=True):
            path = f"metrics.{owner}.{name}"
            self.log(f"{stage}/{name}", metric, batch_size=size, logger=logger, metric_attribute=path)

    def on_validation_end(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            logged = self.trainer.callback_metrics.items()
            self._send_to_loggers({name: float(value) for name, value in logged if name.startswith("val/")})

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("val", batch, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("test", batch, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self.model(split_batch(batch)[0])

    # Checkpoints

    def fit_state(self, fingerprints: list[str]) -> dict[str, Any]:
        """What a fit needs besides the weights to go on: its settings, its rows' `fingerprints`, and its progress."""
        return {"settings": self.schedule.description(), "data": fingerprints, **self.schedule.state()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"format": FORMAT, "format_version": FORMAT_VERSION}
        # An unregistered model can still resume, and be passed to `load_from_checkpoint` as `model=`.
        if CLASSES.get(type(self.model).__name__) is type(self.model):
            checkpoint["hyper_parameters"] = {**checkpoint["hyper_parameters"], "model": describe(self.model)}
        if self.schedule.started and "optimizer_states" in checkpoint:
            checkpoint["fit"] = self.fit_state(self.schedule.fingerprints())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.model.metadata.update(checkpoint["hyper_parameters"].get("model", {}).get("metadata", {}))
        self._saved = checkpoint["fit"] | {"weights": checkpoint["state_dict"]} if "fit" in checkpoint else None
        fitting = self._trainer is not None and self.trainer.state.fn == "fit"
        is_old = checkpoint.get("format_version", FORMAT_VERSION) < self.schedule.earliest_format
        if fitting and (is_old or had_pilot(checkpoint["state_dict"])):
            warnings.warn(EARLIER_BLEND, FitWarning, stacklevel=2)
            checkpoint |= {"state_dict": self.state_dict(), "optimizer_states": [], "callbacks": {}, "epoch": 0}
            checkpoint.pop("loops", None)
            self._saved = None
