# @package _global_
# Nickl's (2020) sweep over the number of training rows: 250 to 1,500, as 300 are held out.
defaults:
  - override /model: dpglm

model:
  concentration: 10.0
data:
  test_size: 300

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.num_rows: 550,800,1050,1300,1800
      seed: range(3)
