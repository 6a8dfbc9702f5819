# @package _global_
# A year of London's NOx at 29 stations, with the settings of appendix 9.2.
defaults:
  - /experiment/air_pollution@_global_

paper:
  source: Knoblauch, Jewson and Damoulas (2018)
  report: contrast
  published:
    air_pollution: {changepoints: 1, ordinary_changepoints: more, mae: lower, ordinary_mae: higher}
