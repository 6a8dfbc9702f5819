# @package _global_
# Several DPGLMs, refined by gradient. It has the settings of dpglm.
defaults:
  - dpglm@_global_.model

ensemble:
  size: 4
