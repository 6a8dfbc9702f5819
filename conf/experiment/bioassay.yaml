# @package _global_
# The prior check of Ong, Nott and Jasra (2017), section 6.1. It simulates its own data.
defaults:
  - override /model: matrix_dp
  - override /optimizer: vsugs
  - override /data: null

model:
  num_basis: 50
  truncation: 4
  concentration: 100.0
  omega_prior: [5.0, 0.5]

prior_check:
  simulator: mvdp_torch.data.bioassay
  names: [sigma0, sigma1]
  bounds: [[0.1, 10.0], [0.1, 20.0]]
  base: [10.0, 2.5]
  choice: [4.0, 4.0]  # also checked by direct simulation
  gamma: 0.05
  grid_size: 100
  num_simulations: 400000
  neighbors: 1000
  num_reference: 20000  # cheap here: the statistic takes few distinct values
  num_direct: 10000
