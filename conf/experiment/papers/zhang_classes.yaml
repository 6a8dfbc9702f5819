# @package _global_
# The DP multinomial probit model on few training rows. data.name picks another of the paper's four sets.
defaults:
  - override /model: dp_probit
  - override /data: public

data:
  name: car_evaluation
  test_size: ${paper.test_sizes.${data.name}}
ensemble:
  blend: false

paper:
  source: Zhang, Wang, Dai and Jordan (2014)
  report: scores
  test_sizes: {car_evaluation: 0.9, synthetic_control: 0.6, waveform: 0.975, balance_scale: 0.6}
  published:
    car_evaluation: {accuracy: 0.7369}
    synthetic_control: {accuracy: 0.8458}
    waveform: {accuracy: 0.8416}
    balance_scale: {accuracy: 0.8497}
