"""What the recursion asks of a segment posterior, besides the four steps in `kernels/step.py`."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from mvdp_torch.changepoint.kernels.state import State


class Fit(NamedTuple):
    """One feature within one segment."""

    model: str  # its segment model's name
    kind: str
    parameters: dict[str, float]  # in the user's units
    changed: float = 1.0  # the probability that this feature changed when the segment began
    settling: bool = False  # whether its noise was still falling from the prior's when the segment ended


class SegmentPosterior(Protocol):
    """The posteriors of one series' segment, under every run length that is kept.

    It is made from the detector's `Method`, an `nn.ParameterDict` in which it keeps its parameters, and a suffix for
    their names.
    """

    # Whether it takes cycles, atoms and coupled features into account, so that they are worth learning.
    uses_structure: ClassVar[bool]
    # The recursion's settings that are its to choose; see `SETTINGS`.
    settings: Mapping[str, float]
    # How many numbers `summarise` writes.
    summary_size: int
    # `step.run` or `step.run.py_func`.
    run: Callable[..., tuple[int, int]]

    @property
    def steps(self) -> Any:
        """What `step.run` takes as its `posterior`."""

    def restart(self, settings: np.ndarray, state: State, rows: np.ndarray) -> None:
        """Give hypothesis 0 the first segment's prior. `rows` are those that the recursion is about to take in."""

    def summarise(self, state: State, out: np.ndarray) -> None:
        """The step of that name, for a call from Python."""

    def has_outgrown(self, state: State) -> bool:
        """Whether it has learned something since it started that would have spared it false changes."""

    def describe(self, state: State, written: np.ndarray, length: float) -> list[Fit]:
        """Each feature's fit, from what `summarise` wrote of a segment that is `length` typical spacings long."""

    def outcome_chain(self, state: State, f: int) -> np.ndarray:
        """The chances (3, 3) of ZERO, HELD and FRESH after each, for a feature that has atoms."""

    def model_shares(self, state: State) -> dict[str, float]: ...

    def to_dict(self) -> dict[str, Any]:
        """A copy of all its state but the parameters."""

    def restore(self, saved: Mapping[str, Any]) -> None: ...
