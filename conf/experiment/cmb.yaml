# @package _global_
# The default model on the cosmic microwave background's spectrum. papers/nickl_cmb has the thesis's model.
defaults:
  - override /data: public

data:
  name: cmb
  test_size: 150
