# @package _global_
# The default model on a robot arm's inverse dynamics: train on the first 11,000 rows of a recording, and test on the rest.
defaults:
  - override /data: public

data:
  name: sarcos_13922
  test_size: 2922
