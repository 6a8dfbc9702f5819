# @package _global_
# Tables 1 and 2: one pass of VSUGS over 668 buildings, and then the regression adjustment.
defaults:
  - override /model: matrix_dp
  - override /optimizer: vsugs
  - override /data: public

data:
  name: energy
  test_size: 100
model:
  weights: polya_urn
  concentration: 3.0
  warmup_rows: 200
adjust:
  neighbors: 50

paper:
  source: Ong, Nott and Jasra (2017)
  report: adjustment
  published:  # by data set; of standardised test responses
    energy: {rmse: 0.4460, mape: 0.5752, adjusted_rmse: 0.2943, adjusted_mape: 0.4043}
