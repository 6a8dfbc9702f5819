# @package _global_
# Local lines learn where the hand of a one-joint arm is. data=arm3 gives the arm of three joints.
defaults:
  - override /model: dpglm
  - override /optimizer: vbem
  - override /data: arm1

paper:
  source: Nickl (2020)
  report: clusters
  published:
    arm1: {explained_variance: 0.999}
    arm3: {explained_variance: 0.970}
