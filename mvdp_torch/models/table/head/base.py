"""What a `TableModel` asks of its head."""

from abc import abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.table.backbone import CHUNK_ROWS, Summary

# The head starts near its optimum, and each epoch costs a pass of the backbone, so it stops sooner than other models.
TOLERANCE_SCALE = 10.0
NOT_ROWS = "A head takes the summaries of its model's backbone; call the model instead."


class HeldBack(NamedTuple):
    """Training rows with their out-of-fold summaries."""

    summary: Summary
    targets: Tensor
    weight: Tensor
    row_id: Tensor  # (n,), from `Folds`
    log_jacobian: Tensor  # (n,), which takes a density of the targets to the user's units
    sides: Tensor | None = None  # (n, o), as in `Observed`


class Head(VariationalModel[Rows]):
    """A variational model of the backbone's summaries, which any optimizer of the ELBO can train."""

    least_batch = 8192

    @property
    def reads_networks(self) -> bool:
        """Whether it needs the networks' outputs, beyond their part in the mean."""
        return self.task != "regression"

    @abstractmethod
    def rows(self, held: HeldBack) -> Rows:
        """Training rows as the head takes them."""

    @abstractmethod
    def start(self, held: HeldBack, num_rows: float, final: bool) -> float:
        """Fit to a sample that stands for `num_rows`, quickly unless the summaries are `final`; return the ELBO."""

    @abstractmethod
    def review_summary(self, held: HeldBack) -> None:
        """Warn if the model predicts its held-back training rows no better than a constant."""

    @abstractmethod
    def absorb(self, rows: Rows) -> None:
        """Learn from more `rows`, which were predicted before they were seen."""

    @abstractmethod
    def discount(self, kept: float) -> None:
        """After a change, scale the posterior's evidence down to that of at most `kept` rows."""

    @property
    @abstractmethod
    def counts(self) -> Tensor:
        """How many training rows (K,) each component explains."""

    @property
    def component_weights(self) -> Tensor:
        return self.counts / self.counts.sum()

    @property
    def num_active_components(self) -> int:
        return max(1, int((self.counts >= 0.5).sum()))

    @property
    def tolerance_scale(self) -> float:
        return TOLERANCE_SCALE

    @property
    def chunk_rows(self) -> int:
        return CHUNK_ROWS

    def __call__(self, summary: Any) -> Any:
        if not isinstance(summary, Summary):
            raise InputError(NOT_ROWS)
        return super().__call__(summary)

    def check(self, x: Any, y: Any = None, sample_weight: Any = None) -> Rows:
        if not isinstance(x, Rows):
            raise InputError(NOT_ROWS)
        return x

    def encode_rows(self, rows: Rows) -> Rows:
        return rows
