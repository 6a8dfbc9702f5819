"""What a model supplies in order to be read."""

import warnings
from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.table import find_column
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.models.reading.regimes import LinearExperts


class Reader(ABC):
    """x is always (n, d), the model's features in the user's units. A column of the table may have several."""

    def __init__(self, model: Any) -> None:
        self.model, names = model, [f"x{index}" for index in range(model.in_features)]
        self.encoder: ColumnEncoder = model.encoder or ColumnEncoder(names, model.default_target_names())
        self.targets, self.outputs = self.encoder.targets, slice(None)
        if model.task == "multiclass":
            classes = self.encoder.class_names or list(range(model.out_features))
            # Of two classes, the second says it all.
            self.outputs = slice(int(len(classes) == 2), None)
            self.targets = [f"{self.targets[0]}={name}" for name in classes[self.outputs]]
        elif model.task == "multilabel":
            self.targets = [f"{name}={self.encoder.classes.get(name, '01')[1]}" for name in self.targets]

    def mean(self, x: Tensor) -> Tensor:
        """What is read (..., targets): the predicted means, or the probabilities of the classes or labels."""
        with warnings.catch_warnings():
            # Reading passes through rows that the user never asked about.
            warnings.simplefilter("ignore", FitWarning)
            predictive = self.model(x)
        return predictive.mean if self.model.task == "regression" else predictive.probs[..., self.outputs]

    def quick_mean(self, x: Tensor) -> Tensor:
        """Nearly the `mean` of rows (n, d), for work that needs hundreds of predictions a row."""
        return self.mean(x)

    @property
    def sources(self) -> Tensor:
        """For each feature (d,), its column's position among the encoder's."""
        return torch.repeat_interleave(torch.tensor(self.encoder.widths, device=self.model.initialized.device))

    def column(self, column: Any) -> str:
        """The name of a column that the model reads, given its name or its index."""
        names = self.encoder.inputs or self.encoder.features
        if isinstance(column, Integral) and -len(names) <= int(column) < len(names):
            column = names[int(column)]
        name = find_column(str(column), names, "The model")
        if name not in self.encoder.features:
            raise InputError(f"Column {name!r} has no effect: it {self.encoder.left_out[name]}, and was left out.")
        return name

    @abstractmethod
    def background(self, count: int) -> Tensor:
        """At most `count` rows like the training rows, the same ones every time."""

    @abstractmethod
    def components(self) -> LinearExperts:
        """The linear experts that `regimes` merges."""

    @abstractmethod
    def draws(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws (count, n, o) of the mean function or of all the probabilities, differentiable in x."""

    def group_effects(self, name: str, level: float) -> tuple[list[str], Tensor, Tensor]:
        """A group column's labels, their effects (groups, o, 3), and their spread (o, 3): estimates and intervals."""
        raise NotImplementedError

    @property
    def groups(self) -> list[str]:
        return []


def normal(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Standard normal draws that do not depend on the dtype or the device of `like`."""
    return torch.randn(shape, generator=generator, dtype=torch.float64).to(like)
