# @package _global_
# The most accurate regression: several DPGLMs, refined by gradient. It has the settings of dpglm.
defaults:
  - dpglm@_global_.model

ensemble:
  size: 4
