"""What rows share beyond their columns: a level that moves in time, and an effect for each group.

    z = mean(x) + g(t) + Σ_columns b_group(t) + noise

g and each b are Gaussian processes in time (term.py), which `Effects` conditions jointly (effects.py). The encoder
never sees a group, and sees the time only within the training range.

A backbone that learned z itself would take the groups' differences for noise, and could not take a censored target or
a rate at all. So a small mixed model is fitted first (pilot.py). It sets the terms' variances, and gives the backbone
normal targets without the effects (likelihood.py). The effects are then conditioned on the backbone's residuals.
"""

from mvdp_torch.models.table.effects.effects import Effect, Effects
from mvdp_torch.models.table.effects.likelihood import Observed
from mvdp_torch.models.table.effects.pilot import Pilot

__all__ = ["Effect", "Effects", "Observed", "Pilot"]
