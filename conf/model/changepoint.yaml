# @package _global_
# The changepoint detector. It watches data.targets, regresses on data.features, and takes a series for each data.group.
model:
  _target_: mvdp_torch.ChangepointDetector
  method: auto  # compiled, or exact: the paper's β-divergence posteriors, by variance-reduced steps
  beta_p: null  # null: the method's default; with both at 0, this is ordinary BOCPD
  beta_rlm: null
  learn_beta: false
  hazard: null  # null: learned
  models: null  # kinds, such as [constant,trend], or dicts, such as {kind:ar,lags:2}
  max_run_lengths: 50
  window: 64
  warmup: 20
  prior_shape: 1.0
  prior_rate: 1.0
  prior_variance: 10.0
  loc: null
  scale: null
  level: 0.9
  period: auto  # of a cycle that is no change: none, a number, a duration such as 7D, or a list
  false_alerts: 0.0001
  min_size: 0.0

ordinary: false  # true: also run ordinary BOCPD
annotations: null  # true changepoints: a list, a list for each annotator, or a JSON file of them
