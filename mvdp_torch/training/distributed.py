"""The processes that fit one model together, and what they tell each other."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

from mvdp_torch.errors import InputError, NumericalError
from mvdp_torch.posteriors.base import Statistics

Value = TypeVar("Value")

# The arguments of Lightning's Trainer that can ask for several processes.
DISTRIBUTED_ARGUMENTS = frozenset({"devices", "num_nodes", "strategy"})
PASSED_ON: dict[str, type[Exception]] = {"InputError": InputError, "NumericalError": NumericalError}


def _known_to_all(error: Exception) -> Exception:
    """Mark an `error` that the other processes have been told of, so that it is not sent again."""
    vars(error)["known_to_all"] = True
    return error


@contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise _known_to_all(ConnectionError("Lost contact with another process; its output may say why.")) from error


class ProcessGroup:
    """One process on its own, or all those of `torch.distributed`'s default group.

    Every exchange begins with a barrier, at which a process that has failed reports its error. So within
    `sharing_errors`, an error in one process is raised in all, and none is left waiting.
    """

    def __init__(self, joined: bool = False) -> None:
        self.rank, self.size = (distributed.get_rank(), distributed.get_world_size()) if joined else (0, 1)
        on_gpu = joined and "nccl" in distributed.get_backend()
        self.device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")

    @property
    def is_leader(self) -> bool:
        return self.rank == 0

    def _all_gather(self, value: Any) -> list[Any]:
        values = [None] * self.size
        with _connected():
            distributed.all_gather_object(values, value)
        return values

    def _all_reduce(self, values: Tensor, operation: Any) -> Tensor:
        values = values.to(self.device)
        with _connected():
            distributed.all_reduce(values, operation)
        return values

    def barrier(self, length: int = 0, error: Exception | None = None) -> None:
        """Wait for the others, who must be about to send as many numbers, and raise any error of theirs."""
        if self.size == 1:
            return
        answer = torch.tensor([error is not None, length, -length])
        failed, longest, minus_shortest = self._all_reduce(answer, distributed.ReduceOp.MAX).tolist()
        if failed:
            reports = self._all_gather(None if error is None else (type(error).__name__, str(error)))
            rank, (kind, message) = next((rank, report) for rank, report in enumerate(reports) if report)
            if kind in PASSED_ON:
                raise _known_to_all(PASSED_ON[kind](f"Process {rank}: {message}"))
            raise _known_to_all(ConnectionAbortedError(f"Process {rank} stopped with {kind}: {message}"))
        if longest != -minus_shortest:
            raise _known_to_all(NumericalError("The processes have fallen out of step; run the same versions on all."))

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.size > 1 and "known_to_all" not in vars(error):
                with suppress(Exception):
                    self.barrier(error=error)
                _known_to_all(error)
            raise
        self.barrier()

    def gather(self, value: Value) -> list[Value]:
        """Every process's `value`, by rank."""
        self.barrier()
        return [value] if self.size == 1 else self._all_gather(value)

    def broadcast(self, value: Value) -> Value:
        """The leader's `value`."""
        self.barrier()
        box = [value if self.is_leader else None]
        if self.size > 1:
            with _connected():
                distributed.broadcast_object_list(box)
        return box[0]  # type: ignore[return-value]

    def share_state(self, module: nn.Module) -> None:
        """Give every process's `module` the leader's state."""
        if self.size > 1:
            module.load_state_dict(self.broadcast({name: value.cpu() for name, value in module.state_dict().items()}))

    def sum(self, statistics: Statistics) -> Statistics:
        """The sum over the processes, sent as one vector."""
        if self.size == 1:
            return statistics
        # Different kinds of chunk may name the same statistics in another order.
        ordered = {name: statistics[name] for name in sorted(statistics)}
        flat = torch.cat([value.flatten() for value in ordered.values()])
        self.barrier(len(flat))
        parts = self._all_reduce(flat, distributed.ReduceOp.SUM).split([value.numel() for value in ordered.values()])
        pairs = zip(ordered.items(), parts, strict=True)
        return Statistics({name: part.to(value).view(value.shape) for (name, value), part in pairs})
