# @package _global_
# Rock strata among bursts of outliers, with the settings of the appendix's figure 1.
defaults:
  - override /model: changepoint
  - override /data: table

data:
  path: ${public:well_log.csv}
  standardize: true
model:
  method: exact
  models: [constant]
  beta_p: 0.25
  beta_rlm: 0.5
  learn_beta: true
  hazard: 0.01
  prior_shape: 0.55  # the paper has 0.5, at which a forecast has no mean
  prior_rate: 2.0
  prior_variance: 2.236
  loc: 0.0
  scale: 1.0
  window: 360
ordinary: true
annotations: ${public:tcpd/annotations.json}
scoring:
  name: well_log
  stride: 6

paper:
  source: Knoblauch, Jewson and Damoulas (2018)
  report: robustness
  published:
    well_log: {changes_in_the_two_stretches: 0, changes_unlike_full_optimisation: 0, seconds_a_step: 0.487}
