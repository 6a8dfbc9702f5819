"""The LightningModule that trains every model."""

import inspect
from collections.abc import Mapping
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import StochasticWeightAveraging, WeightAveraging
from torch.optim import Optimizer
from torchmetrics import MetricCollection

from mvdp_torch.core.inputs import check_choice, check_counts, check_seed
from mvdp_torch.core.plain import plain
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.metrics import task_metrics
from mvdp_torch.models.registry import CLASSES, build, describe
from mvdp_torch.models.trainable import Trainable
from mvdp_torch.training.algorithms import ALGORITHMS, check_can_share
from mvdp_torch.training.checkpoint import FORMAT, FORMAT_VERSION
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.loaders import LoaderSteps
from mvdp_torch.training.schedule import FitSettings, Schedule
from mvdp_torch.training.stores import RowStore, split_batch

MISMATCH = "The saved fit does not match this model or version; remove it to start afresh."


def _all_options(optimizer: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The optimizer's defaults, replaced by `options`."""
    check_choice("optimizer", optimizer, ALGORITHMS)
    _, *parameters = inspect.signature(ALGORITHMS[optimizer]).parameters.values()
    known = {parameter.name: parameter.default for parameter in parameters}
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"Optimizer {optimizer!r} has no option {unknown[0]!r}; it has {', '.join(known) or 'none'}.")
    return plain({**known, **options})


class VariationalModule(pl.LightningModule):
    """Fits a model under any `Trainer`, from ordinary DataLoaders or a `TableDataModule`.

    A batch is (x, y), (x, y, sample_weight) or, for a density, x. The module logs `train/elbo` and
    `train/active_components` each epoch, and the task's metrics, such as `val/nll` and `test/rmse`. It stops the
    Trainer once the fit has converged. `predict` gives each batch's predictive distribution.

    A training loader is read once beforehand, for the exact passes that the ELBO and the search for components need. So
    it must give the same rows in every epoch, in any order.

    Args:
        model: A model or an ensemble, which is trained in place and stays available as `.model`.
        optimizer: "svrg", "vbem", "adam", "gradient_svrg", "lbfgs", "vsugs" or "gibbs".
        seed: Decides the start, and the order of a `TableDataModule`'s rows.
        tolerance: The gain in ELBO a row below which an epoch counts as converged.
        warm_start: Go on from a model that has been fitted or initialised. False starts afresh.
        max_epochs: The most epochs of each variational model, after which an ensemble is still refined.
        options: The optimizer's, such as `batch_size`, to which consecutive batches of a loader are joined.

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
        model = build(model, {}) if isinstance(model, Mapping) else model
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
            _all_options(optimizer, options),
        )
        *named, _ = self.settings._asdict().items()
        self.save_hyperparameters(dict(named) | self.settings.options)
        self.automatic_optimization = False
        self.schedule = Schedule(model, self.settings)
        # The last epoch's figures in full precision, for callbacks.
        self.progress: dict[str, float] = {}
        self.metrics = torch.nn.ModuleDict({f"{stage}_metrics": self._metrics(stage) for stage in ("val", "test")})
        self._saved: Mapping[str, Any] | None = None
        self._loader: LoaderSteps | None = None
        self.completed = False

    def _metrics(self, stage: str) -> MetricCollection:
        return task_metrics(self.model.task, self.model.out_features).clone(prefix=f"{stage}/")

    def forward(self, x: Any) -> Any:
        """The model's predictive distribution given x (..., in_features)."""
        return self.model(x)

    # Setting up

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if self.trainer.world_size > 1:
            check_can_share(self.settings.optimizer)
        if any(isinstance(one, WeightAveraging | StochasticWeightAveraging) for one in self.trainer.callbacks):  # type: ignore[attr-defined]
            raise InputError(
                "A fit reorders, merges and splits components, so an average of its weights is no model; "
                "remove the weight averaging, and average predictions with mv.Ensemble."
            )
        self.schedule, self._saved, self._loader = Schedule(self.model, self.settings), None, None
        self.completed = False

    def configure_optimizers(self) -> list[Optimizer]:
        return self.schedule.optimizers

    def attach(self, store: RowStore, loader_batches: int | None = None) -> None:
        """Give the fit this process's training rows."""
        self.schedule.attach(store, ProcessGroup(joined=self.trainer.world_size > 1), loader_batches)

    def resume_from(self, state: Mapping[str, Any]) -> None:
        """Have the coming fit go on from what `fit_state` gave, with the model's weights as "state_dict"."""
        try:
            self.model.load_state_dict(state["state_dict"])
        except (KeyError, RuntimeError) as error:
            raise InputError(MISMATCH) from error
        self._saved = state

    def on_train_start(self) -> None:
        schedule = self.schedule
        if not schedule.attached:
            self._loader = LoaderSteps(self.trainer, self.model, self.settings)
            self.attach(self._loader.store, self._loader.num_batches)
        saved = self._saved if self._saved and self._saved["data"] == self._fingerprints() else None
        if self._saved and not saved:
            # A checkpoint that goes on with other rows keeps its weights, and nothing that it knew of the old rows.
            schedule.settings = self.settings._replace(warm_start=True)
        try:
            schedule.start(saved)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            if not saved:
                raise
            raise InputError(MISMATCH) from error
        self.trainer.should_stop |= schedule.finished

    # Training

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        # The model moves rows a chunk at a time.
        return batch

    def on_train_epoch_start(self) -> None:
        self.schedule.source.group.barrier()

    def training_step(self, batch: Any, batch_idx: int) -> None:
        schedule, last = self.schedule, batch_idx + 1 == self.trainer.num_training_batches
        if self.completed:
            return
        if self._loader is None:
            last |= not schedule.running or schedule.steps_done + 1 == schedule.num_batches
            scale = float(schedule.num_batches)
        else:
            last |= batch_idx + 1 == self._loader.num_batches
            if (joined := self._loader.join(batch, batch_idx, last, schedule)) is None:
                return
            batch, scale = [joined[0]] * len(schedule.algorithms), joined[1]
        progress = schedule.step(batch, scale, self._step_optimizer, last)
        if last:
            self.progress = progress
            self.log_dict(
                {name: float(value) for name, value in progress.items()} | self._x_axis(),
                on_step=False,
                on_epoch=True,
                batch_size=1,
            )
            self.trainer.should_stop |= schedule.finished

    def _step_optimizer(self, optimizer: Optimizer, closure: Any) -> Any:
        wrapped: Any = self.optimizers()
        found = next(one for one in (wrapped if isinstance(wrapped, list) else [wrapped]) if one.optimizer is optimizer)
        return found.step(closure)

    def _x_axis(self) -> dict[str, float]:
        """Curves are drawn against the epoch, since the number of steps in one depends on the rows and the members."""
        return {"step": float(max(self.schedule.epoch - 1, 0))}

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.schedule.finished:
            self._complete()
        # Before each step Lightning makes an exchange of its own, which a process that has failed would never join.
        self.schedule.source.group.barrier()

    def on_train_end(self) -> None:
        self._complete()
        if self._loader is not None:
            self._loader.close()

    def _complete(self) -> None:
        if self.completed:
            return
        # Rounds are left only if the Trainer stopped first, and by then `self.log` is closed.
        for step, progress in enumerate(self.schedule.finish(), self.schedule.epoch):
            for logger in self.loggers if progress else ():
                logger.log_metrics(progress, step)
        self.completed = True

    # Evaluating

    def _score(self, stage: str, batch: Any) -> None:
        if self.trainer.sanity_checking and not self.model.initialized:
            return
        metrics: Any = self.metrics[f"{stage}_metrics"]
        x, y, _ = split_batch(batch)
        if self.model.task == "density":
            metrics.update(self.model(x))
        else:
            y = self.model.variational_members()[0].as_targets(y)
            complete = ~y.isnan().any(1)
            if complete.any():
                metrics.update(
                    self.model(x if complete.all() else self.model.as_features(x)[complete.cpu()]), y[complete]
                )
        self.log_dict(metrics, batch_size=len(x))
        if self.trainer.state.fn == "fit":
            self.log_dict(self._x_axis(), batch_size=1, reduce_fx="max")

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._score("val", batch)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._score("test", batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self.model(split_batch(batch)[0])

    # Checkpoints

    def _fingerprints(self) -> list[str]:
        source = self.schedule.source
        return source.group.gather(source.store.fingerprint)

    def fit_state(self, fingerprints: list[str]) -> dict[str, Any]:
        """What a fit needs besides the weights to go on: its settings, its rows' `fingerprints`, and its progress."""
        return {"settings": self.schedule.description(), "data": fingerprints, **self.schedule.state()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"format": FORMAT, "format_version": FORMAT_VERSION}
        # An unregistered model can still resume, and be passed to `load_from_checkpoint` as `model=`.
        if CLASSES.get(type(self.model).__name__) is type(self.model):
            checkpoint["hyper_parameters"] = {**checkpoint["hyper_parameters"], "model": describe(self.model)}
        if self.schedule.started and "optimizer_states" in checkpoint:
            checkpoint["fit"] = self.fit_state(self._fingerprints())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.model.metadata.update(checkpoint["hyper_parameters"].get("model", {}).get("metadata", {}))
        self._saved = checkpoint.get("fit")
