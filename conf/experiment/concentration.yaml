# @package _global_
# Nickl's (2020) sweeps over the concentration of the stick-breaking prior and of the finite Dirichlet prior.
defaults:
  - override /model: dpglm

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.weights: stick_breaking,dirichlet
      model.concentration: 0.1,1,10,100,1000,10000
      seed: range(3)
