# @package _global_
# Figure 6.3: local lines follow the cosmic microwave background's spectrum, whose noise grows along x.
defaults:
  - override /model: dpglm
  - override /optimizer: vbem
  - override /data: public

data:
  name: cmb
  test_size: 150

paper:
  source: Nickl (2020)
  report: clusters
  published:
    cmb: {explained_variance: 0.17, active_components: 9}
