"""The LightningDataModule for arrays, frames and streams."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.data.holding import count_test_rows, held_rows
from mvdp_torch.errors import InputError
from mvdp_torch.training.source import seeded
from mvdp_torch.training.stores import RowsInMemory, RowStore, open_rows, split_batch
from mvdp_torch.training.tables import TableReader

EVALUATION_ROWS = 2048


class Batches:
    """A loader of whole slices. A DataLoader, which collates row by row, would cost more than the steps."""

    def __init__(self, count: int, make: Callable[[], Iterator[Any]]) -> None:
        self.count, self.make = count, make

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        yield from self.make()


class TableDataModule(pl.LightningDataModule):
    """Gives a `VariationalModule` the rows of arrays, DataFrames or a stream of chunks.

    Under DDP each process may be given its own rows; if all have the same, each takes a share. `Trainer.test` and
    `Trainer.predict` get all the rows, and so does `Trainer.validate` if none are held back.

    Args:
        x: The inputs (rows, columns). A frame is encoded as by `mv.fit`. An iterable of chunks is read once,
            except that a `Network` reads a DataLoader in every epoch.
        y: The targets, (rows,) or (rows, targets); None for a density, a stream or prediction.
        sample_weight: How many times each row counts, (rows,).
        censored: True where a target is only a lower bound, (rows,) or in the shape of y.
        validation: A share or a number of rows to hold back for `val/` metrics; or others, as (x, y) or a DataLoader.
        split: Which rows those are: "time" for the latest, "group" for whole groups, or "random". By default the first
            of these that the model has a column for.
        missing_targets: "skip" leaves out the rows that have no target, and "error" refuses them.
        column_types: How to read some columns of x, as in `mv.fit`.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> import pytorch_lightning as pl
        >>> trainer = pl.Trainer(max_epochs=3, logger=False, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(mv.VariationalModule(mv.DPGLM(2, 1)), mv.TableDataModule(x, y, validation=0.1))
        >>> "val/nll" in trainer.callback_metrics
        True
    """

    def __init__(
        self,
        x: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        censored: Any = None,
        validation: Any = 0,
        split: str | None = None,
        missing_targets: str = "skip",
        column_types: Mapping[str | int, str] | None = None,
    ) -> None:
        super().__init__()
        self.x, self.y, self.sample_weight, self.censored = x, y, sample_weight, censored
        self.validation, self.split, self.missing_targets = (
            0 if validation is None else validation,
            split,
            missing_targets,
        )
        self.column_types = column_types
        self._skipped = 0
        self._files = ExitStack()
        self._train: RowStore | None = None
        self._held: RowStore | None = None

    @property
    def has_validation(self) -> bool:
        return isinstance(self.validation, DataLoader) or bool(self.validation)

    @property
    def _module(self) -> Any:
        if self.trainer is None or not hasattr(self.trainer.lightning_module, "schedule"):
            raise InputError("A TableDataModule serves a VariationalModule; pass both to a Trainer.")
        return self.trainer.lightning_module

    @property
    def _has_loader(self) -> bool:
        """Whether x is a loader that the Trainer is to read itself."""
        if not (isinstance(self.x, DataLoader) and self._module.schedule.rereads_loaders):
            return False
        if any(part is not None for part in (self.y, self.sample_weight, self.censored)):
            raise InputError("With a DataLoader, y and sample_weight come in its batches.")
        if not isinstance(self.validation, DataLoader) and self.validation != 0:
            raise InputError("With a DataLoader of training rows, validation must be another DataLoader.")
        return True

    def _open(self, data: tuple[Any, Any, Any, Any], keep: bool) -> RowStore:
        reader = TableReader(
            self._module.model, self._module.settings.optimizer, self.missing_targets, keep, self.column_types
        )
        store = self._files.enter_context(open_rows(reader, *data))
        if self._module.trainer.is_global_zero:
            reader.log_notes()
        self._skipped += reader.tally.skipped * (data[0] is self.x)
        return store

    def setup(self, stage: str) -> None:
        module, arrays = self._module, (self.x, self.y, self.sample_weight, self.censored)
        if self._has_loader:
            return
        if stage == "fit":
            self._skipped = 0
            self._train = self._open(arrays, keep=module.settings.warm_start and bool(module.model.initialized))
            self._held = None
        if stage not in ("fit", "validate") or self._held is not None:
            return
        if isinstance(self.validation, list | tuple):
            self._held = self._open(split_batch(self.validation), keep=True)
        elif self.has_validation and not isinstance(self.validation, DataLoader):
            self._train, self._held = self._split(self._train or self._open(arrays, keep=True))

    def _split(self, store: RowStore) -> tuple[RowStore, RowStore]:
        if not isinstance(store, RowsInMemory):
            raise InputError(
                "Rows cannot be held back from a stream; give mv.fit validation=(x, y), or leave validation at 0."
            )
        count = count_test_rows(store.num_rows, self.validation, "validation")
        columns, x = self._module.model.role_columns(), store.rows.x
        generator = seeded(self._module.settings.seed, 0, 4)
        keys, times = (
            None if column is None else x[:, column] for column in (next(iter(columns.groups), None), columns.time)
        )
        if (held := held_rows(self.split, keys, times, count, generator)) is None:
            held = torch.randperm(store.num_rows, generator=generator) < count
        self._skipped += int(held.sum())
        return store.take(~held), store.take(held)

    def train_dataloader(self) -> Any:
        module = self._module
        if self._has_loader:
            return self.x
        if not module.schedule.attached:
            module.attach(self._train, skipped=self._skipped)
        return Batches(module.schedule.num_batches, module.schedule.batches)

    def _in_order(self, store: RowStore | None) -> Batches:
        store = store or self._open((self.x, self.y, self.sample_weight, self.censored), keep=True)
        as_labels = self._module.model.task == "multiclass"

        def batch(rows: Rows) -> tuple[Any, ...]:
            y, censored = split_censored(rows.y, self._module.model.out_features)
            if censored is not None:
                return rows.x, y, rows.weight, censored
            return (
                rows.x,
                rows.y.argmax(1) if as_labels and rows.y.shape[1] > 1 else rows.y,
                *([] if rows.weight is None else [rows.weight]),
            )

        return Batches(-(-store.num_rows // EVALUATION_ROWS), lambda: map(batch, store.blocks(EVALUATION_ROWS)))

    def val_dataloader(self) -> Any:
        if isinstance(self.validation, DataLoader):
            return self.validation
        return [] if self._held is None and self._module.trainer.state.fn == "fit" else self._in_order(self._held)

    def test_dataloader(self) -> Any:
        return self.x if self._has_loader else self._in_order(None)

    def predict_dataloader(self) -> Any:
        if self._has_loader:
            return self.x
        x = self._module.model.as_features(self.x)
        starts = range(0, len(x), EVALUATION_ROWS)
        return Batches(len(starts), lambda: ((x[start : start + EVALUATION_ROWS],) for start in starts))

    def teardown(self, stage: str | None = None) -> None:
        self._files.close()
        self._train = None
        self._held = self._held if isinstance(self._held, RowsInMemory) else None
