# @package _global_
# The DP latent factor model with several labels a row, on the published split. data.name=scene gives the other set.
defaults:
  - override /model: dp_latent_factor
  - override /data: public

data:
  name: yeast
model:
  task: multilabel
threshold: f1  # chosen on the training rows
ensemble:
  blend: false

paper:
  source: Zhang, Wang, Dai and Jordan (2014)
  report: scores
  published:
    yeast: {macro_f1: 0.390, micro_f1: 0.639, active_components: 4 to 6}
    scene: {macro_f1: 0.587, micro_f1: 0.601}
