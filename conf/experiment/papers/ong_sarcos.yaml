# @package _global_
# Tables 3 and 4: one pass of VSUGS over 2,000 rows of a robot arm, and then the regression adjustment.
defaults:
  - override /model: matrix_dp
  - override /optimizer: vsugs
  - override /data: public

data:
  name: sarcos_4449
  test_size: 2449  # all the other rows; the paper tests on 500
model:
  weights: polya_urn
  concentration: 12.0
  warmup_rows: 500
adjust:
  neighbors: 50

paper:
  source: Ong, Nott and Jasra (2017)
  report: adjustment
  published:  # by data set; of standardised test responses
    sarcos_4449: {rmse: 0.3714, mape: 1.2140, adjusted_rmse: 0.3124, adjusted_mape: 0.9770}
