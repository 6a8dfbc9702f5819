"""A series' seasonality and the shape of its noise, which are no change, and how the kernels' state holds them.

These are learned from the history now and then, and every hypothesis takes them as given.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mvdp_torch.changepoint.kernels.state import MAX_CYCLES, State
from mvdp_torch.changepoint.seasonality.cycles import Cycles


class Structure(NamedTuple):
    cycles: Sequence[Cycles]  # (d,)
    coupling: np.ndarray  # (d, d), as in `State`
    atoms: np.ndarray  # (d,), a bit for ZERO and one for HELD
    volatile: np.ndarray  # (d,), whether the noise comes in calm and wild spells

    @classmethod
    def of(cls, state: State) -> Self:
        """A copy of the one that the `state` holds."""
        cycles, features = [], state.features
        for feature, profiles in zip(features, state.profiles, strict=True):
            used = range(feature["cycles"])
            periods = tuple(float(feature["periods"][index]) for index in used)
            tables = tuple(profiles[index, : feature["bins"][index]].copy() for index in used)
            cycles.append(
                Cycles(periods, tables, float(feature["centre"]), bool(feature["logged"]), float(feature["stretch"]))
            )
        return cls(cycles, state.coupling.copy(), features["atoms"].copy(), features["volatile"].copy())

    def written_to(self, state: State) -> State:
        """The `state`, changed in place but for its profiles, whose size may differ."""
        size = max((len(profile) for cycles in self.cycles for profile in cycles.profiles), default=1)
        state = state._replace(profiles=np.zeros((len(self.cycles), MAX_CYCLES, size)))
        state.coupling[:], features = self.coupling, state.features
        features["coupled"], features["atoms"], features["volatile"] = self.coupling.any(1), self.atoms, self.volatile
        for feature, profiles, cycles in zip(features, state.profiles, self.cycles, strict=True):
            feature["cycles"] = len(cycles.periods)
            for name in ("centre", "logged", "stretch", "least_noise"):
                feature[name] = getattr(cycles, name)
            for index, (period, profile) in enumerate(zip(cycles.periods, cycles.profiles, strict=True)):
                feature["periods"][index], feature["bins"][index] = period, len(profile)
                profiles[index, : len(profile)] = profile
        return state
