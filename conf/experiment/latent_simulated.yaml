# @package _global_
# Zhang, Wang, Dai and Jordan, section 6.3: learning factors and classes together, against PCA followed by a classifier.
defaults:
  - override /model: dp_latent_factor
  - override /data: latent_classes

model:
  task: multiclass

comparison:
  factors: [2, 3, 4, 5]
  repeats: 10  # each adds 1 to data.seed; the paper has 20
  train_rows: null  # null: all
ensemble:
  blend: false
