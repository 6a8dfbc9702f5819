"""Rows in memory, with the names of their columns."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mvdp_torch.data.holding import count_test_rows
from mvdp_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class Dataset:
    """Inputs x (n, d) and targets y (n, o) in float64. Without targets, o is 0.

    With `class_names`, y is (n, 1) and holds positions in that list. `weight` (n,) is how many rows each counts as,
    `lines` (n,) says where in its file each was, and `censored` (n, o) which targets are only lower bounds.

    Example:
        >>> from mvdp_torch.data import sine
        >>> train, test = sine(100).split(test_size=0.2)
        >>> len(train), test.feature_names
        (80, ['x'])
    """

    x: Tensor
    y: Tensor
    feature_names: list[str]
    target_names: list[str]
    class_names: list[str] = field(default_factory=list)
    weight: Tensor | None = None
    lines: Tensor | None = None
    censored: Tensor | None = None

    def __post_init__(self) -> None:
        expected = (len(self.x), len(self.feature_names)), (len(self.x), len(self.target_names))
        if (self.x.shape, self.y.shape) != expected:
            raise InputError(
                f"x and y have shapes {tuple(self.x.shape)} and {tuple(self.y.shape)}, "
                f"but their names call for {expected[0]} and {expected[1]}."
            )
        if self.weight is not None and self.weight.shape != (len(self.x),):
            raise InputError(f"weight has shape {tuple(self.weight.shape)}, but there are {len(self.x)} rows.")

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Tensor | slice) -> "Dataset":
        weight, lines, censored = (
            None if one is None else one[rows] for one in (self.weight, self.lines, self.censored)
        )
        return replace(self, x=self.x[rows], y=self.y[rows], weight=weight, lines=lines, censored=censored)

    def split(self, test_size: float = 0.2, seed: int = 0) -> tuple["Dataset", "Dataset"]:
        """Random (train, test) rows. `test_size` is a share below 1, or a whole number of rows."""
        count = count_test_rows(len(self), test_size)
        order = torch.randperm(len(self), generator=torch.Generator().manual_seed(seed))
        return self.take(order[count:]), self.take(order[:count])

    def split_by_class(self, test_size: float = 0.2, seed: int = 0) -> tuple["Dataset", "Dataset"]:
        """Random (train, test) rows with the classes in proportion, and every class among the training rows."""
        if self.y.shape[1] != 1:
            raise InputError(f"Splitting by class needs one target column, not {self.y.shape[1]}.")
        count = count_test_rows(len(self), test_size)
        rows = self.take(torch.randperm(len(self), generator=torch.Generator().manual_seed(seed)))
        classes = rows.y[:, 0].unique()
        if count > len(self) - len(classes):
            raise InputError(
                f"Holding out {count} of {len(self)} rows leaves a class none to train on; lower test_size."
            )
        # Each row's quantile within its class. The lowest are held out, and a class's last row never is.
        quantile = torch.empty(len(rows), dtype=torch.float64)
        for value in classes:
            members = (rows.y[:, 0] == value).nonzero()[:, 0]
            quantile[members] = (torch.arange(len(members)).to(quantile) + 0.5) / len(members)
            quantile[members[-1]] = torch.inf
        held_out = quantile.argsort(stable=True).argsort() < count
        return rows.take(~held_out), rows.take(held_out)

    def split_at(self, num_train: int) -> tuple["Dataset", "Dataset"]:
        """The first `num_train` rows, and the rest: for recordings whose neighbouring rows are alike."""
        if not 0 < num_train <= len(self):
            raise InputError(f"num_train must be from 1 to {len(self)}, not {num_train}.")
        return self.take(slice(num_train)), self.take(slice(num_train, None))
