# @package _global_
model:
  _target_: mvdp_torch.DPProbit
  num_basis: 100  # 0: linear components
  kernel_width: null  # null: half the squared mean distance between standardised rows
  truncation: 3
  concentration: 1.0
  scale_prior: [0.5, 0.5]  # inverse-gamma shape and rate
ensemble:
  blend: true  # false: the paper's model alone
