"""What rows share beyond their columns: a level that moves in time, and an effect for each group.

    z = mean(x) + g(t) + Σ_columns [b_group(t) + c_groupᵀu(x)] + √scale_group · noise

g and each b are Gaussian processes in time, and c holds a group's slopes on columns and cycles (term.py). The evidence
chooses the slopes, and shrinks them and the scales to the common ones (evidence.py). `Effects` conditions these terms
jointly (effects.py). The encoder never sees a group, and sees the time only within the training range.

A backbone that learned z itself would take the groups' differences for noise. So the regression's start sets the terms'
variances, and each row's leave-one-out effect is subtracted from its target. In the end the effects are conditioned on
the backbone's held-back residuals.
"""

from mvdp_torch.models.table.effects.effects import Effect, Effects, Place
from mvdp_torch.models.table.effects.levels import GroupLevels

__all__ = ["Effect", "Effects", "GroupLevels", "Place"]
