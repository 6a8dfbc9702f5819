# @package _global_
# The most accurate regression: experts on a learned embedding, blended with DPGLMs. It has the settings of dpglm.
defaults:
  - dpglm@_global_.model

ensemble:
  size: 4
  blend: true
