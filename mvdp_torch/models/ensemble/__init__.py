"""Averages of several fits of a model, and what is learned on top of them.

    p(y | x) = mean over members m of Σ_k gate_mk(x) Student-t(y | expert_mk(x))

Each member keeps its own variational factors. A refinement starts from their predictives and tunes gates and experts as
point estimates, on a loss of y given x.

Shapes: n rows, d inputs, o outputs, M members, K experts a member, t terms of an expert.

**The refinement**

The ELBO spends most of its effort on the density of x, and trains each expert alone. The refinement starts from the
variational fit and trains each member's blend of experts by Adam, on half the log of each output's squared error plus
0.3 times the negative log density. Errors beyond two standard deviations of y count only by their logarithm.

- **Shared by a member's experts:** a temperature of the gates, a relevance for each input and a linear map of the
  inputs, and changes to the slopes and the noise. **Each expert's own:** its gate's weight, centre and shape, slopes
  and noise.
- Neighbouring experts of a smooth function disagree more than their blend errs, so the experts' centres are drawn
  towards the blend by a learned factor. Where y has several modes, that factor stays near 1.
- **A trial run** holds back 15% of the distinct training rows, at most 1,000, and refits copies of the members
  without them. The held-back loss chooses the number of steps, from 0 to between 600 and 2,000. The held-back
  likelihood then sets the noise, the tails and the spread between members, which keeps the intervals near their
  level.
- The chosen number of steps is then run again on all the rows. With 0 steps the members' own predictives are kept.
  `model.metadata["fit"]["refinement"]` holds the steps and the losses.
"""

from mvdp_torch.models.ensemble.model import Ensemble

__all__ = ["Ensemble"]
