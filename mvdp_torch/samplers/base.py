"""What a model's Gibbs sampler supplies, and the random draws that samplers share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.samplers.urn import Concentration


class Random:
    """A chain's own random numbers, as float64 tensors on the CPU."""

    def __init__(self, seed: Sequence[int]) -> None:
        self.seed = [key % 2**64 for key in seed]
        self.numpy = np.random.default_rng(self.seed)

    def state(self) -> dict[str, Any]:
        bits: Any = self.numpy.bit_generator
        return {"bits": bits.state, "children": bits.seed_seq.n_children_spawned}

    def load_state(self, state: dict[str, Any]) -> None:
        self.numpy = np.random.default_rng(np.random.SeedSequence(self.seed, n_children_spawned=state["children"]))
        self.numpy.bit_generator.state = state["bits"]

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.numpy.standard_normal(shape))

    def gamma(self, shape: Tensor | float, rate: Tensor) -> Tensor:
        return torch.as_tensor(self.numpy.standard_gamma(np.asarray(shape), tuple(rate.shape))) / rate

    def inverse_wishart_tril(self, scale_tril: Tensor, df: Tensor) -> Tensor:
        """Cholesky factors (..., m, m) of draws from IW(scale, df), by Bartlett's decomposition."""
        size = scale_tril.shape[-1]
        degrees = (df[..., None] - torch.arange(size - 1, -1, -1)).expand(scale_tril.shape[:-1])
        roots = self.gamma(degrees / 2, torch.full_like(degrees, 0.5)).sqrt()
        factor = self.normal(*scale_tril.shape).tril(-1) + torch.diag_embed(roots)
        return torch.linalg.solve_triangular(factor, scale_tril, upper=False, left=False)


class Sampler(ABC):
    """One Markov chain over a model's unknowns. The model's scaling and priors are already set."""

    # The most epochs of a variational fit to run first, which sets the start and any prior that the model learns.
    pilot_epochs: ClassVar[int] = 0
    # The attributes that a sweep changes, besides α and the random numbers: tensors, arrays and floats.
    changing: ClassVar[tuple[str, ...]] = ()

    def __init__(self, model: Any, rows: Rows, random: Random, concentration: Concentration) -> None:
        self.model, self.random, self.concentration = model, random, concentration

    def _places(self) -> list[tuple[Any, str]]:
        """The chain's state, as objects and the names of their attributes."""
        return [(self.concentration, "value"), *((self, name) for name in self.changing)]

    def state(self) -> dict[str, Any]:
        """Tensors and built-in types, from which `load_state` puts a new chain on the same course."""
        values = [getattr(owner, name) for owner, name in self._places()]
        values = [
            torch.as_tensor(value) if isinstance(value, np.ndarray | Tensor) else float(value) for value in values
        ]
        return {"random": self.random.state(), "values": values}

    def load_state(self, state: dict[str, Any]) -> None:
        self.random.load_state(state["random"])
        for (owner, name), value in zip(self._places(), state["values"], strict=True):
            setattr(owner, name, value.numpy() if isinstance(getattr(owner, name), np.ndarray) else value)

    @abstractmethod
    def sweep(self) -> None:
        """Draw every unknown once."""

    @abstractmethod
    def trace(self) -> dict[str, float]:
        """Summaries of the state that do not depend on the order of the components."""

    @abstractmethod
    def draw(self) -> dict[str, Tensor]:
        """What the model's predictive needs of the state, a row per component."""

    @abstractmethod
    def start_variational(self) -> None:
        """Set the model's variational posterior from the state."""
