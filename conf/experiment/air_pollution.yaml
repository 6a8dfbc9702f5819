# @package _global_
# A year of London's NOx, with the settings of Knoblauch, Jewson and Damoulas (2018), appendix 9.2.
data:
  path: ${public:air_pollution.csv}
  season: 7
  standardize: true

detector:
  beta_p: 0.005
  beta_rlm: 0.1
  hazard: 0.001
  prior_shape: 1.0
  prior_rate: 25.0
  prior_variance: 20.0
  loc: 0.0
  scale: 1.0
  window: 64  # the paper has 300, which is slow for 29 stations
  # The paper gives no rings. The inner one (km) is the least that gives every station a neighbour, and the outer one
  # reaches the median distance.
  models:
    - {kind: ar, lags: 1}
    - {kind: ar, lags: 2}
    - {kind: ar, lags: 3}
    - {kind: spatial_var, lags: 1, radii: [8, 18], distances: "${public:air_pollution_distances_euclidean.csv}"}
    - {kind: spatial_var, lags: 2, radii: [8, 18], distances: "${public:air_pollution_distances_euclidean.csv}"}
    - {kind: spatial_var, lags: 3, radii: [8, 18], distances: "${public:air_pollution_distances_euclidean.csv}"}
    - {kind: spatial_var, lags: 1, radii: [10, 28], distances: "${public:air_pollution_distances_road.csv}"}
    - {kind: spatial_var, lags: 2, radii: [10, 28], distances: "${public:air_pollution_distances_road.csv}"}
    - {kind: spatial_var, lags: 3, radii: [10, 28], distances: "${public:air_pollution_distances_road.csv}"}

ordinary: true
# The paper takes its ordinary run from earlier work, without giving the priors. Under the flat ones above, which it says
# suit only the robust run, ordinary BOCPD finds no change. So that run has our defaults.
ordinary_detector: {hazard: null, prior_rate: null, prior_variance: null, loc: null, scale: null}
warn_exact: false  # these models need the exact method
