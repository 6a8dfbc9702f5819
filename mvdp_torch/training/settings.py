"""A fit's settings, and what a training step gives back: the terms that the LightningModule and its schedules share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from mvdp_torch.errors import InputError
from mvdp_torch.training.distributed import ProcessGroup


class FitSettings(NamedTuple):
    """The arguments of `VariationalModule`, checked. `options` has every option of the optimizer."""

    optimizer: str
    seed: int
    tolerance: float
    warm_start: bool
    max_epochs: int | None
    options: dict[str, Any]

    def description(self) -> dict[str, Any]:
        """Those that a resumed fit must keep, and that a file can hold."""
        named = {name: getattr(self, name) for name in ("seed", "optimizer", "tolerance", "warm_start")}
        return named | {name: None if callable(value) else value for name, value in self.options.items()}


class Step(NamedTuple):
    """What came of a batch."""

    loss: Tensor | None = None  # for Lightning to descend, if the schedule leaves that to it
    curves: tuple[tuple[int, dict[str, float]], ...] = ()  # losses and step sizes, each with the number of its step
    progress: dict[str, float] | None = None  # the epoch's figures, if it has ended
    few_steps: tuple[tuple[int, dict[str, float]], ...] = ()  # curves so short that every point is logged


def first_difference(first: Mapping[str, Any], second: Mapping[str, Any]) -> str | None:
    names = (name for name in {**first, **second} if first.get(name) != second.get(name))
    return next((f"{name} is {first.get(name)!r}, not {second.get(name)!r}" for name in names), None)


def check_same_in_all(group: ProcessGroup, description: Mapping[str, Any], columns: Any) -> None:
    """Every process must have the same settings and columns."""
    first, *others = group.gather((description, columns))
    for rank, (settings, their_columns) in enumerate(others, 1):
        if difference := first_difference(first[0], settings):
            raise InputError(f"Processes 0 and {rank} differ in their settings: {difference}.")
        if their_columns != first[1]:
            raise InputError(
                "The processes' tables differ in their columns or categories; encode them all with one "
                "ColumnEncoder, or use data=stream."
            )
