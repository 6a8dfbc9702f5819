"""All that is usual for a series, and how the kernels' state holds it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mvdp_torch.changepoint.kernels.state import MAX_CYCLES, State
from mvdp_torch.changepoint.usual.cycles import Cycles


class Structure(NamedTuple):
    cycles: Sequence[Cycles]  # (d,)
    coupling: np.ndarray  # (d, d), as in `State`
    atoms: np.ndarray  # (d,), a bit for ZERO and one for HELD
    volatile: np.ndarray  # (d,), whether the noise comes in calm and wild spells

    @classmethod
    def of(cls, state: State) -> Self:
        """A copy of the one that the `state` holds."""
        cycles, features = [], state.features
        for own, profiles in zip(features, state.profiles, strict=True):
            used = range(own["cycles"])
            periods = tuple(float(own["periods"][index]) for index in used)
            tables = tuple(profiles[index, : own["bins"][index]].copy() for index in used)
            cycles.append(Cycles(periods, tables, float(own["centre"]), bool(own["logged"]), float(own["stretch"])))
        return cls(cycles, state.coupling.copy(), features["atoms"].copy(), features["volatile"].copy())

    def written_to(self, state: State) -> State:
        """The `state`, changed in place but for its profiles, whose size may differ."""
        size = max((len(profile) for cycles in self.cycles for profile in cycles.profiles), default=1)
        state = state._replace(profiles=np.zeros((len(self.cycles), MAX_CYCLES, size)))
        state.coupling[:], own = self.coupling, state.features
        own["coupled"], own["atoms"], own["volatile"] = self.coupling.any(1), self.atoms, self.volatile
        for feature, profiles, cycles in zip(own, state.profiles, self.cycles, strict=True):
            feature["cycles"] = len(cycles.periods)
            for name in ("centre", "logged", "stretch", "least_noise"):
                feature[name] = getattr(cycles, name)
            for index, (period, profile) in enumerate(zip(cycles.periods, cycles.profiles, strict=True)):
                feature["periods"][index], feature["bins"][index] = period, len(profile)
                profiles[index, : len(profile)] = profile
        return state
