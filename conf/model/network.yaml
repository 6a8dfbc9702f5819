# @package _global_
# An encoder under a Dirichlet process head, trained together. train.yaml has the encoder's settings.
model:
  _target_: mvdp_torch.Network
  task: regression  # or multiclass, multilabel
  truncation: null  # the most experts; null: 8, or 4 for a classifier
  concentration: 1.0
  beta: 0.0  # above 0, such as 0.25, wrong targets are ignored
encoder:
  # Or mvdp_torch.nn.KernelBasis, or your own module. It is called with the number of encoded columns, and with any
  # settings that you add as +encoder.NAME=VALUE.
  _target_: mvdp_torch.nn.MLPEnsemble
