"""From what `fit` is given, frames and incomplete rows included, to the tensors that a model takes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mvdp_torch.core.inputs import Rows, as_array, as_censored, as_weights, check_choice
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import Tally, log_notes
from mvdp_torch.data.frames import (
    array_table,
    as_pandas,
    frame_table,
    is_frame,
    is_numeric,
    needs_encoder,
    with_text_as_frame,
)
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError


def _is_text(y: Any) -> bool:
    if is_frame(y):
        return not all(map(is_numeric, y.dtypes))
    if y is None or isinstance(y, torch.Tensor):
        return False
    try:
        as_array(y, "y")
    except InputError:
        return True
    return False


@contextmanager
def restored_if_refused(model: Any) -> Iterator[None]:
    """Undo the resizing of a model, and its new encoder, if the fit is then refused."""
    modules = {model, model.prototype, *model.variational_members()}
    before = [(one, vars(one) | {"_modules": one._modules.copy()}, one.metadata.copy()) for one in modules]
    try:
        yield
    except InputError:
        for module, attributes, metadata in before:
            module.__dict__ = attributes | {"metadata": metadata}
        raise


class TableReader:
    """Checks and encodes the chunks of one fit. The first chunk decides how columns are read, unless `keep` is set.

    A model is rebuilt, in place, if its table has more or fewer features than columns.
    """

    def __init__(self, model: Any, optimizer: str, missing_targets: str, keep: bool, column_types: Any = None) -> None:
        check_choice("missing_targets", missing_targets, ("skip", "error"))
        self.model, self.missing_targets, self.decided = model, missing_targets, keep
        self.gaps = self._member.allowed_gaps(self._member.config, optimizer)
        self.tally, self.notes = Tally(), list[str]()
        self.column_types = column_types
        # Of the last chunk, the index of the rows that were kept.
        self.kept: Any = slice(None)
        self._is_censored: bool | None = None

    @property
    def _member(self) -> Any:
        return self.model.prototype

    def log_notes(self) -> None:
        log_notes(self.notes + replace(self.tally, missing_cells=0).notes("x"))

    def read(self, x: Any, y: Any, sample_weight: Any, censored: Any = None) -> Rows | None:
        """The rows that have a target, or None if there are none. With `censored`, y ends with its marks."""
        if self._is_censored not in (None, is_censored := censored is not None):
            raise InputError("Some batches say which targets are censored and some do not; give that for all or none.")
        if is_censored:
            self.model.check_censoring()
        self._is_censored, skipped = is_censored, self.tally.skipped
        rows, self.kept = self._read(x, y, sample_weight)
        if rows is None or not is_censored:
            return rows
        marks = as_censored(as_pandas(censored), (len(rows.y) + self.tally.skipped - skipped, rows.y.shape[1]), rows.y)
        return rows._replace(y=torch.cat([rows.y, marks[self.kept]], 1))

    def _read(self, x: Any, y: Any, sample_weight: Any) -> tuple[Rows | None, Any]:
        """The checked rows, and their index among those given."""
        model, y, decided, self.decided = self.model, as_pandas(y), self.decided, True
        known = model.column_encoder
        if decided and known is not None:
            x = with_text_as_frame(x, known.inputs)
        elif isinstance(x, np.ndarray):
            x = with_text_as_frame(x)
        if needs_encoder(x) and not (decided and (known is None or known.takes_as_array(x))):
            table = frame_table(x)
        elif (names := self._array_names(x, y, decided)) is not None:
            table = array_table(np.atleast_2d(as_array(x, "x").T).T, names)
        else:
            return self._labelled(x, y, sample_weight)
        inputs, (table, targets, classes) = list(table.columns), self._with_targets(table, y)
        if decided and known is not None:
            stored = [known.classes[name] for name in known.targets if name in known.classes]
            classes = classes if classes is not None else dict(zip(targets, stored, strict=False))
            encoder = replace(
                known, targets=targets, classes=classes, weight=None, censored=[], missing_targets=self.missing_targets
            )
        else:
            encoder = self._learn(table, inputs, targets, classes)
            if isinstance(x, torch.Tensor) and encoder.recodes_arrays and len(inputs) == model.in_features:
                raise InputError(
                    "With these column_types, a tensor of x's columns could not be told from one of its features; "
                    "pass x as a NumPy array or a frame."
                )
        weight = as_weights(sample_weight, len(table), self._member.x_scaler.loc)
        if not len(table := encoder.labelled(table, self.tally)):
            return None, None
        rows = encoder.encode(table, tally=self.tally)
        return self.model.check(
            rows.x, rows.y if targets else None, None if weight is None else weight[table.lines]
        ), table.lines

    def _array_names(self, x: Any, y: Any, decided: bool) -> list[str] | None:
        """The column names of an array that needs encoding: it has gaps, types, text labels or a table's shape."""
        model, known = self.model, self.model.column_encoder
        width = (*np.shape(x), 1, 1)[1]
        if not (model.in_features or self.column_types or _is_text(y)):
            return None
        if known is not None and width == len(known.inputs):
            recoded = known.recodes_arrays and not isinstance(x, torch.Tensor)
            if width != model.in_features or recoded:
                return known.inputs
        if decided:
            return known.inputs if known is not None and _is_text(y) else None
        marks = not self.gaps.inputs and self._member.resizable and np.isnan(as_array(x, "x")).any()
        return (
            list(map(str, range(width)))
            if np.ndim(x) in (1, 2) and (marks or self.column_types or _is_text(y))
            else None
        )

    def _labelled(self, x: Any, y: Any, sample_weight: Any) -> tuple[Rows | None, Any]:
        """Check arrays that need no encoding, and skip their rows that have no target."""
        member = self._member
        like = member.x_scaler.loc
        if y is None or not member.out_features:
            return self.model.check(x, y, sample_weight), slice(None)
        y = member.as_targets(y)
        unusable = y.isnan().all(1) if self.gaps.targets else y.isnan().any(1)
        x = self.model.as_inputs(x)
        if unusable.shape != np.shape(x)[:1] or not unusable.any():
            return self.model.check(x, y, sample_weight), slice(None)
        if self.missing_targets == "error":
            raise InputError(
                f"y is missing in row {int(unusable.nonzero()[0])}; set missing_targets to skip such rows."
            )
        self.tally.skipped += int(unusable.sum())
        rows = Rows(x, y, as_weights(sample_weight, len(x), like)).take(~unusable)
        return self.model.check(*rows) if len(rows.x) else None, ~unusable

    def _with_targets(self, table: Table, y: Any) -> tuple[Table, list[str], dict[str, list[str]] | None]:
        """`table` with y's columns, their names, and the classes if y holds their numbers rather than their labels."""
        member = self._member
        if y is None or not member.out_features:
            # This raises the model's own error if y is wanted and absent, or the reverse.
            self.model.check(torch.zeros(1, self.model.in_features), y)
            return table, [], {}
        names = member.default_target_names()
        width = len(names)
        given_names = list(y.columns) if is_frame(y) else [getattr(y, "name", None)]
        if len(set(given_names)) == width and all(isinstance(name, str) and name.strip() for name in given_names):
            names = [" ".join(name.split()) for name in map(str, given_names)]
        taken = {name.casefold() for name in table.columns}
        names = [f"{name} (target)" if name.casefold() in taken else name for name in names]
        if text := _is_text(y):
            import pandas as pd

            columns = list(frame_table(pd.DataFrame(y), "y").columns.values())
        else:
            columns = list(member.as_targets(y).numpy(force=True).T)
        if (len(columns[0]), len(columns)) != (len(table), width):
            raise InputError(f"x has {len(table)} rows but y has {len(columns[0])}, in {len(columns)} column(s).")
        count = {"multiclass": member.out_features, "multilabel": 2}.get(member.task, 0)
        classes = None if text else {name: list(map(str, range(count))) for name in names if count}
        return replace(table, columns=table.columns | dict(zip(names, columns, strict=True))), names, classes

    def _learn(self, table: Table, inputs: list[str], targets: list[str], classes: Any) -> ColumnEncoder:
        model, member = self.model, self._member
        encoder = ColumnEncoder.infer(
            table,
            targets,
            task=member.task,
            allow_missing=self.gaps.inputs or not member.resizable,
            missing_targets=self.missing_targets,
            partial_targets=self.gaps.targets,
            classes=classes,
            wide=model.takes_wide_tables,
            roles=model.roles,
            column_types=self.column_types,
        )
        width, refits = len(encoder.feature_names), model.column_encoder is not None
        if model.in_features not in (0, len(inputs), width) and not refits:
            raise InputError(f"x has {len(inputs)} columns, but the model was built for {model.in_features}.")
        if member.task == "multiclass" and (count := len(encoder.classes[targets[0]])) != member.out_features:
            raise InputError(f"y has {count} classes, but the model was built for {member.out_features}.")
        if width != model.in_features:
            if not member.resizable:
                raise InputError(f"x gives {width} features, so build this model for {width}. {encoder.notices[0]}")
            model.resize(width)
        stored = encoder.to_dict()
        for module in (model, member, *model.variational_members()):
            module.metadata["columns"] = stored
        self.notes = encoder.notices
        return encoder
