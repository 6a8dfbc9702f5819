"""The course of a network's fit: a budget of minibatch steps, and then a fit of the head to the final encoder."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from mvdp_torch.core.inputs import Rows, check_counts, check_positive
from mvdp_torch.core.plain import plain
from mvdp_torch.errors import InputError, NumericalError
from mvdp_torch.models.network import Network
from mvdp_torch.optim.em import run_em
from mvdp_torch.posteriors.base import Statistics, add_up
from mvdp_torch.training.algorithms.base import ClosureOptimizer, Stepper
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.network.batches import Batches, LoaderBatches, StoredBatches, as_rows
from mvdp_torch.training.network.head_steps import HEAD_STEPS
from mvdp_torch.training.settings import FitSettings, Step, check_same_in_all
from mvdp_torch.training.source import seeded
from mvdp_torch.training.stores import RowStore

# The options of every optimizer. `VariationalModule` describes them.
OPTIONS = {
    "batch_size": None,
    "lr": None,
    "weight_decay": 0.4,
    "max_steps": None,
    "scheduler": None,
    "num_data": None,
}
LR = 2.5e-3
# With no other limit, a fit takes this many epochs, within these limits on its steps.
EPOCHS, MIN_STEPS, MAX_STEPS = 40, 750, 10_000
# The head's last fit keeps the features of each process's first rows, up to this many numbers.
FINAL_CELLS, FINAL_CHUNK_ROWS, FINAL_ITERATIONS = 2**25, 4096, 10
# What changes as the fit goes, besides the optimizers' state.
CHANGING = ("epoch", "steps", "steps_done", "_seen", "_losses")


class CosineDecay(LRScheduler):
    """From each group's first learning rate to 0, as `progress()` goes from 0 to 1. Groups may be added on the way."""

    def __init__(self, optimizer: Optimizer, progress: Callable[[], float]) -> None:
        self.progress = progress
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        factor = (1 + math.cos(math.pi * min(1, self.progress()))) / 2
        return [factor * group.setdefault("initial_lr", group["lr"]) for group in self.optimizer.param_groups]

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in super().state_dict().items() if name != "progress"}


class NetworkSchedule:
    """What `VariationalModule` does in each step of a `Network`. Lightning steps the encoder on the loss returned."""

    automatic = True
    # Whether a DataLoader is read in every epoch, rather than once.
    rereads_loaders = True
    earliest_format = 1
    source: Batches

    def __init__(self, model: Network, settings: FitSettings) -> None:
        self.model, self.settings, options = model, settings, settings.options
        check_counts(**{name: options[name] for name in ("batch_size", "max_steps") if options[name] is not None})
        check_positive(**{name: options[name] for name in ("lr", "num_data") if options[name] is not None})
        if options["weight_decay"] != 0:
            check_positive(weight_decay=options["weight_decay"])
        if not (options["scheduler"] is None or callable(options["scheduler"])):
            raise InputError("scheduler must be a function from an optimizer to its learning-rate scheduler.")
        self.head_steps = HEAD_STEPS[settings.optimizer](
            model, **{name: options[name] for name in options.keys() - OPTIONS}
        )
        self.group, self.attached, self.started = ProcessGroup(), False, False
        self.epoch, self.steps, self.steps_done, self.total_steps = 0, 0, 0, math.inf
        # The batches, rows and weight so far, of all the processes; and this epoch's sum of losses and their number.
        self._seen, self._losses = [0.0, 0.0, 0.0], [0.0, 0]

    @staticmethod
    def default_options(optimizer: str) -> dict[str, Any]:
        if optimizer not in HEAD_STEPS:
            raise InputError(f"A network is trained by {', '.join(HEAD_STEPS)}, and not by {optimizer!r}.")
        return OPTIONS | ({"step_size": None} if optimizer == "svrg" else {})

    # Setting up

    def configure_optimizers(self, trainer: Any) -> Any:
        options, head = self.settings.options, self.model.head
        groups: list[dict[str, Any]] = [{"params": [p for p in self.model.encoder.parameters() if p.requires_grad]}]
        if self.head_steps.by_gradient:
            # The head's prior is in the loss, and 0 is no simpler than any other value of its parameters.
            groups.append({"params": list(head.parameters()), "weight_decay": 0.0})
        if not (groups := [group for group in groups if group["params"]]):
            return ClosureOptimizer(head)
        # Lightning cannot clip the gradients of a fused optimizer in mixed precision.
        fused = head.steps.device.type in ("cpu", "cuda") and not trainer.gradient_clip_val
        optimizer = torch.optim.AdamW(groups, options["lr"] or LR, weight_decay=options["weight_decay"], fused=fused)
        if options["scheduler"] is not None:
            return {"optimizer": optimizer, "lr_scheduler": options["scheduler"](optimizer)}
        # By this schedule's own count, since a resume file starts a new Trainer.
        cosine = CosineDecay(optimizer, lambda: self.steps / self.total_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def attach(self, store: RowStore, group: ProcessGroup, skipped: int = 0) -> None:
        self._attach(StoredBatches(store, group, self.settings.options["batch_size"], self.settings.seed), group)

    def attach_loader(self, trainer: Any, group: ProcessGroup) -> None:
        if self.settings.options["batch_size"] is not None:
            raise InputError("A network takes a DataLoader's batches as they are; give batch_size to the loader.")
        self._attach(LoaderBatches(trainer), group)

    def _attach(self, batches: Batches, group: ProcessGroup) -> None:
        self.source, self.group, self.head_steps.group = batches, group, group
        check_same_in_all(group, self.description(), self.model.metadata.get("columns"))
        self.attached = True

    def description(self) -> dict[str, Any]:
        """All that decides the fit's course, apart from its rows and its length."""
        head = {f"head.{name}": value for name, value in self.model.head.config.items()}
        settings = {name: value for name, value in self.settings.description().items() if name != "max_steps"}
        return plain({"model": self.model.label(), "processes": self.group.size} | head | settings)

    def fingerprints(self) -> list[str]:
        return self.group.gather(self.source.fingerprint)

    def start(self, trainer: Any, saved: Mapping[str, Any] | None = None) -> None:
        """Start, or go on from a `state` that was `saved` when the model was as it is now."""
        model, self.trainer = self.model, trainer
        # A network in eval mode has been predicting. Parts that the user has frozen stay in it.
        if not model.training:
            model.train()
            for module in model.encoder.modules():
                if (weights := list(module.parameters())) and not any(weight.requires_grad for weight in weights):
                    module.eval()
        if saved is None and not self.settings.warm_start:
            model.head.reset()
        if saved is not None:
            self._load_state(saved)
        elif not model.initialized and (sample := self.source.sample()) is not None:
            self._take_units(sample)
        self.total_steps, self.started = self._budget(), True

    def _take_units(self, rows: Rows) -> None:
        """From all the processes' `rows`. Inputs have units only in a table."""
        x = self.model.as_inputs(rows.x) if self.model.in_features else rows.y[:, :0]
        self.model.start(Rows.joined(self.group.gather(Rows(x.cpu(), rows.y.cpu()))))

    def _budget(self) -> float:
        """The number of steps over which the learning rate falls to 0, or infinity if nothing foretells the end."""
        trainer, count = self.trainer, min(self.source.count, self.trainer.num_training_batches)
        epochs = [limit for limit in (self.settings.max_epochs, trainer.max_epochs) if limit and limit > 0]
        batches = max(trainer.max_steps, 0) * (joined := trainer.accumulate_grad_batches)
        if 0 < count < math.inf:
            # An epoch's last step may have fewer batches.
            whole, rest = divmod(max(trainer.max_steps, 0), math.ceil(count / joined))
            batches = whole * count + rest * joined
        steps = [self.settings.options["max_steps"], batches]
        default = MIN_STEPS if math.isinf(count) else min(max(EPOCHS * count, MIN_STEPS), MAX_STEPS)
        return min(
            [limit * count for limit in epochs] + [limit for limit in steps if limit and limit > 0], default=default
        )

    def state(self) -> dict[str, Any]:
        """All that `start` needs to go on, between two steps."""
        return {name: getattr(self, name) for name in CHANGING} | {
            "head_steps": self.head_steps.state(),
            "optimizers": [part.state_dict() for part in self._optimizers_and_schedulers()],
        }

    def _load_state(self, saved: Mapping[str, Any]) -> None:
        for name in CHANGING:
            setattr(self, name, saved[name])
        self.head_steps.load_state(saved["head_steps"])
        for part, state in zip(self._optimizers_and_schedulers(), saved["optimizers"], strict=True):
            part.load_state_dict(state)

    def _optimizers_and_schedulers(self) -> list[Any]:
        return [*self.trainer.optimizers, *(config.scheduler for config in self.trainer.lr_scheduler_configs)]

    # Training

    @property
    def num_batches(self) -> int:
        return int(self.source.count)

    def batches(self) -> Iterator[Rows]:
        """What is left of the epoch, of rows that `attach` was given."""
        assert isinstance(self.source, StoredBatches)
        return islice(self.source.epoch(self.epoch), self.steps_done, None)

    @property
    def finished(self) -> bool:
        return self.steps >= self.total_steps or self.epoch >= (self.settings.max_epochs or math.inf)

    @property
    def between_stages(self) -> bool:
        return self.finished

    @property
    def _num_rows(self) -> float:
        batches, rows, _ = self._seen
        return self.settings.options["num_data"] or self.source.num_rows(rows / batches, self._most_batches)

    @property
    def _most_batches(self) -> int:
        """How many batches an epoch is known to have."""
        return max(self.steps_done, round((self.steps - self.steps_done) / max(self.epoch, 1)))

    @property
    def _num_data(self) -> float:
        """The total weight of the training rows."""
        _, rows, weight = self._seen
        return self._num_rows * (weight / rows or 1.0)

    def _as_rows(self, batch: Any) -> Rows:
        return batch if isinstance(batch, Rows) else as_rows(batch, self.model)

    def _whole_pass(self) -> Iterator[Rows]:
        device = self.model.initialized.device
        for batch in self.source.whole_pass(self._most_batches):
            yield batch.to(device) if isinstance(batch, Rows) else as_rows(batch, self.model)

    @contextmanager
    def _seeded(self) -> Iterator[Callable[[], None]]:
        """Dropout draws from the fit's seed and the step, and torch's generators are left as they were."""
        device = self.model.initialized.device
        seed = seeded(self.settings.seed, int(self.model.head.steps), self.group.rank).initial_seed()
        gpus = [device.index] if device.type == "cuda" else []

        def reseed() -> None:
            for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
                generator.manual_seed(seed)

        with torch.random.fork_rng(devices=gpus):
            reseed()
            yield reseed

    def advance(self, batch: Any, index: int, last: bool, stepper: Stepper) -> Step:
        """Take the head's step on a batch, which may be the `last` of the Trainer's epoch."""
        rows, head, source = self._as_rows(batch), self.model.head, self.source
        if source.renewed():
            self.head_steps.forget_rows()
            self._seen = [0.0, 0.0, 0.0]
        if not head.initialized:
            self._take_units(rows)
        sizes = self.group.sum(Statistics(sizes=rows.y.new_tensor([len(rows.y), rows.count])))["sizes"].tolist()
        self._seen = [total + more for total, more in zip(self._seen, [1, *sizes], strict=True)]
        self.steps, self.steps_done = self.steps + 1, self.steps_done + 1
        with self._seeded() as reseed, self._naming_the_step():
            loss = self.head_steps.step(rows, self._num_data, reseed)
            value, progress = float(loss.detach()), None
            self._losses = [self._losses[0] + value, self._losses[1] + 1]
            if last or self.finished or (isinstance(source, StoredBatches) and self.steps_done == source.count):
                progress = self._end_epoch()
        # An error in one process must reach the others before they wait for its gradients.
        self.group.barrier()
        if self.group.size > 1 or not loss.requires_grad:
            # DDP wants a gradient for every parameter, and Lightning wants one for some.
            loss = loss + 0 * sum(parameter.sum() for parameter in head.parameters())
        return Step(loss, ((self.steps, self._step_figures(value)),), progress)

    @contextmanager
    def _naming_the_step(self) -> Iterator[None]:
        try:
            yield
        except NumericalError as error:
            raise NumericalError(f"In step {self.steps} of the fit: {error}") from error

    def _step_figures(self, loss: float) -> dict[str, float]:
        optimizer, step_size = self.trainer.optimizers[0], self.head_steps.last_step_size
        figures = {"step/loss": loss} | ({} if step_size is None else {"step/step_size": step_size})
        return (
            figures
            if isinstance(optimizer, ClosureOptimizer)
            else figures | {"step/lr": optimizer.param_groups[0]["lr"]}
        )

    @torch.no_grad()
    def _end_epoch(self) -> dict[str, float]:
        """The ELBO is that of the epoch's minibatches, each before its step."""
        head, num_data = self.model.head, self._num_data
        total, count = self.group.sum(Statistics(losses=torch.tensor(self._losses)))["losses"].tolist()
        kl = 0.0 if self.head_steps.by_gradient else float(head.posterior.kl()) / num_data
        if not math.isfinite(elbo := -total / count - kl):
            raise NumericalError(f"The ELBO became {elbo}; look for extreme targets, or lower the encoder's lr.")
        if self.source.can_be_reread and not self.finished:
            self.head_steps.end_epoch(self._whole_pass(), num_data)
        self.epoch, self.steps_done, self._losses = self.epoch + 1, 0, [0.0, 0]
        return {"train/elbo": elbo, "train/active_components": head.num_active_components}

    # Finishing

    def finish(self) -> Iterator[dict[str, float]]:
        """Fit the head to the encoder as it will predict, without dropout and with batch norm's running statistics."""
        model = self.model.eval()
        model.zero_grad()
        self.group.share_state(model)
        outcome: dict[str, Any] = {"epochs": self.epoch, "steps": self.steps, "converged": self.finished}
        if self.steps and self.source.can_be_reread:
            with torch.no_grad(), self._seeded(), self._naming_the_step():
                rows = self._final_features()
                # A trained encoder has shaped its features to suit the experts. Fixed features may need other ones.
                if not any(parameter.requires_grad for parameter in model.encoder.parameters()):
                    self._search_experts(rows)
                outcome["elbo"] = self._fit_head(rows)
                if self.group.is_leader:
                    model.review_features(rows.take(slice(FINAL_CHUNK_ROWS)))
        model.metadata["fit"] = outcome
        yield from ()

    def _final_features(self) -> Rows:
        """This process's rows with their features as x, weighted so that all the processes' stand for the data."""
        parts, cells = [], 0
        for rows in self._whole_pass():
            parts.append(rows._replace(x=self.model.features(rows.x)))
            if (cells := cells + parts[-1].x.numel()) > FINAL_CELLS:
                break
        rows = Rows.joined(parts)
        return rows._replace(weight=rows.weight_or_ones * (self._num_rows / sum(self.group.gather(len(rows.y)))))

    def _search_experts(self, rows: Rows) -> None:
        sample = Rows.joined(self.group.gather(rows.take(slice(FINAL_CHUNK_ROWS)).to(torch.device("cpu"))))
        count = sum(self.group.gather(rows.count))
        if self.group.is_leader:
            x, y, _ = sample = sample.to(rows.y.device)
            self.model.head.search_experts(x, y, sample.weight_or_ones * (count / sample.count))
        self.group.share_state(self.model.head)

    def _fit_head(self, rows: Rows) -> float:
        """Run VBEM, and return the ELBO a row."""
        head, count = self.model.head, sum(self.group.gather(rows.count))
        chunks = [
            rows.take(slice(start, start + FINAL_CHUNK_ROWS)) for start in range(0, len(rows.y), FINAL_CHUNK_ROWS)
        ]

        def e_step() -> Statistics:
            return self.group.sum(add_up(head.statistics(x, y, sample_weight=weight) for x, y, weight in chunks))

        head.drop_empty_experts()
        tolerance, learn_prior = self.settings.tolerance * count, head.posterior.learn_prior
        return (
            run_em(head.posterior, e_step, FINAL_ITERATIONS, tolerance=tolerance, learn_prior=learn_prior)[1][-1]
            / count
        )

    def close(self) -> None:
        """The loader is the user's, and the store the data module's."""
