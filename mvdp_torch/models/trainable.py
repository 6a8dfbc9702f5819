"""What training and saving ask of a model, be it one variational model or an ensemble of them."""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.inputs import Rows, as_array, as_columns
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.roles import Roles
from mvdp_torch.data.frames import array_table, needs_encoder, with_text_as_frame
from mvdp_torch.errors import InputError
from mvdp_torch.models.reading import Readable

# Yields the figures to log after each round of work, and returns plain facts about the whole.
Rounds = Generator[dict[str, float], None, dict[str, Any]]


class AllowedGaps(NamedTuple):
    """Whether a model integrates out missing inputs, and whether a row may lack some of its targets."""

    inputs: bool
    targets: bool


class RefinementRows(NamedTuple):
    """Weighted training rows. `whole` says that none is left out.

    The rows of a `recording` (see `ensemble/recordings.py`) are in their order, and others are distinct.
    """

    rows: Rows
    whole: bool
    recording: bool

    def shuffled(self) -> Rows:
        return self.rows.take(torch.randperm(len(self.rows.x), generator=torch.Generator().manual_seed(0)))


class Trainable(Readable, nn.Module):
    """A model that `mv.fit` takes.

    Attributes:
        task: "regression", "density", "multiclass" or "multilabel".
        config: The model's settings.
        metadata: Plain values that are saved with the model, such as the outcome of its `"fit"`.
    """

    task: str
    in_features: int
    out_features: int
    config: dict[str, Any]
    metadata: dict[str, Any]
    # Which of `training.module.SCHEDULES` trains it.
    schedule = "members"
    # The most rows that `prepare` and `refine` are given.
    max_refinement_rows = 50_000
    # Whether `resize` works.
    resizable = True
    # Whether a table's categories may become hundreds of features.
    takes_wide_tables = False
    # If the model has one, `prepare(RefinementRows, fresh)` is given distinct, weighted rows before the fit starts.
    prepare: Any = None
    # The columns that are no ordinary features, as the user named them.
    roles = Roles()
    _parsed: tuple[Any, ColumnEncoder | None] = None, None

    def variational_members(self) -> list[Any]:
        """The variational models that a fit trains side by side."""
        return [self]

    @property
    def prototype(self) -> Any:
        """The variational model whose settings say which rows this one takes."""
        return self.variational_members()[0]

    def arrange(self, optimizer: str) -> "Trainable":
        """The model, or the part of it, that `optimizer` is about to fit."""
        return self

    def check(self, x: Any, y: Any = None, sample_weight: Any = None) -> Rows:
        """Tensors or arrays as checked rows."""
        raise NotImplementedError

    def as_inputs(self, x: Any) -> Any:
        """x as features (n, in_features), which may hold NaN."""
        like = self.prototype.x_scaler.loc
        return torch.atleast_2d(as_columns(self.as_features(x), "x", self.in_features, like, allow_missing=True))

    def check_censoring(self) -> None:
        """Refuse censored targets, unless the model takes them. Its rows' y then ends with a mark for each target."""
        raise InputError(f"Only the default model, mv.TableModel, takes censored targets, and this is {self.label()}.")

    def role_columns(self) -> Roles:
        """The `roles` as positions among the features."""
        return self.roles

    def member_rows(self, rows: Rows, member: int = 0) -> Rows:
        """Checked rows as that member takes them."""
        return rows

    def review(self, data: RefinementRows) -> None:
        """Warn if the finished model is of no use on some of its training rows."""

    def fit_settings(self) -> dict[str, Any]:
        """The settings, beyond the members' own, that decide the course of a fit."""
        return {}

    def choose_redundancy(self, rows: Rows, sampled: bool) -> float | None:
        """How many consecutive `rows` count as one observation, or None if the model has no such notion."""
        return None

    def start_refinement(self) -> bool:
        """Forget any earlier refinement, and say whether `refine` is to run after the members' fits."""
        return False

    def refine(self, data: RefinementRows, generator: torch.Generator) -> Rounds:
        """Improve on the fitted members."""
        raise NotImplementedError

    def resize(self, in_features: int) -> None:
        """Become an untrained model of the same settings for `in_features` inputs, in place."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        whole = any(
            prefix + name in state_dict for name in ("initialized", "head.initialized", "members.0.initialized")
        )
        for module in self.modules():
            if isinstance(module, ResizableBuffers):
                module.loading_whole = whole
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def default_target_names(self) -> list[str]:
        """What the columns of a y that has no names are called."""
        single = self.task == "multiclass" or self.out_features == 1
        return ["y"] if single else [f"y{index + 1}" for index in range(self.out_features)]

    @property
    def target_names(self) -> list[str]:
        return self.default_target_names() if self.column_encoder is None else self.column_encoder.targets

    def label(self) -> str:
        """What the commands call the model."""
        return type(self).__name__

    @property
    def encoder(self) -> ColumnEncoder | None:
        """The `column_encoder`. In a `Network` this name is its own encoder's."""
        return self.column_encoder

    @property
    def column_encoder(self) -> ColumnEncoder | None:
        """How the model reads a table, if it was fitted to one. Its `report` says what became of each column."""
        stored = self.metadata.get("columns")
        if stored is not self._parsed[0]:
            self._parsed = stored, None if stored is None else ColumnEncoder.from_dict(stored)
        return self._parsed[1]

    def as_features(self, x: Any, cross_fit: bool = False) -> Any:
        """The features of a frame, or of an array of the training table's columns. Any other `x` is returned."""
        if (encoder := self.column_encoder) is None:
            return x
        x = with_text_as_frame(x, encoder.inputs)
        if needs_encoder(x) and not (x.shape[1] == len(encoder.inputs) and encoder.takes_as_array(x)):
            return encoder.encode_features(x, cross_fit=cross_fit)
        width = len(encoder.inputs)
        # With as many features as columns, a tensor is taken for the features.
        is_features = width == self.in_features and (isinstance(x, torch.Tensor) or not encoder.recodes_arrays)
        if not width or is_features or (np.shape(x)[-1:] != (width,) and (width > 1 or np.ndim(x) > 1)):
            return x
        values = as_array(x, "x")
        batch = values.shape if width == 1 and values.ndim < 2 else values.shape[:-1]
        table = array_table(values.reshape(-1, width), encoder.inputs)
        return encoder.encode_features(table, cross_fit=cross_fit).view(*batch, self.in_features)
