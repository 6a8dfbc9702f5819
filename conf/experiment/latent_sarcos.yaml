# @package _global_
# Zhang, Wang, Dai and Jordan, section 6.2, on a SARCOS arm: against one component, and against PCA followed by DPGLM.
defaults:
  - override /model: dp_latent_factor
  - override /data: public

data:
  name: sarcos_4449
  test_size: 500

comparison:
  factors: [4]
  repeats: 10  # each adds 1 to data.seed
  train_rows: 1000  # null: all
ensemble:
  blend: false
