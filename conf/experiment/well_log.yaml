# @package _global_
# Rock strata in a well-log with bursts of outliers. The detector keeps its defaults.
data:
  path: ${public:well_log.csv}

detector: {}
ordinary: true
annotations: ${public:tcpd/annotations.json}
scoring:
  name: well_log
  stride: 6
