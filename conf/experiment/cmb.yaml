# @package _global_
# The cosmic microwave background's power spectrum, whose noise grows along x.
defaults:
  - override /data: public

data:
  name: cmb
  test_size: 150
