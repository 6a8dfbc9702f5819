# @package _global_
model:
  _target_: mvdp_torch.DPLatentFactor
  task: regression  # or multiclass, multilabel
  num_factors: null  # the most factors; null: as many as inputs, up to 32
  truncation: 20  # the most components; 1 is a plain latent factor regression
  concentration: 1.0
ensemble:
  blend: true  # false: the paper's model alone
