# @package _global_
# The default regression, mv.TableModel. Of dpglm's settings it uses truncation and concentration, and train.yaml has its
# encoder's. With ensemble.blend=false, the other settings apply to an ensemble of that size.
defaults:
  - dpglm@_global_.model

ensemble:
  size: 4
  blend: true
