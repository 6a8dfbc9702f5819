# @package _global_
# Nickl's (2020) sweeps over the concentration of the stick-breaking prior and of the finite Dirichlet prior.
# At a concentration of 1,000, stick-breaking explains 0.82 of the variance where table 6.2 has 0.95. Our predictive gives
# the unused components their weight, which is then large. Without them it explains 0.97.
defaults:
  - override /model: dpglm

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.weights: stick_breaking,dirichlet
      model.concentration: 0.1,1,10,100,1000,10000
      seed: range(3)
