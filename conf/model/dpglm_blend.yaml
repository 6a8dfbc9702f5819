# @package _global_
# The most accurate regression: Dirichlet process experts on learned features. It has the settings of dpglm.
defaults:
  - dpglm@_global_.model

ensemble:
  size: 4
  blend: true
