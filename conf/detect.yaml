defaults:
  - _self_
  - experiment: null

data:
  path: ???  # a CSV, TSV, Parquet, xlsx or NumPy file with a row a step; with follow, - is standard input
  columns: null  # null: every numeric column with no other role
  time: null  # carried to the outputs; null: a lone date column, if there is one
  use_times: true  # dates or numbers in that column set the spacing; false: they are only labels
  series: null  # the column that names the series, in a long table with a row for each series and time
  covariates: null  # columns that the series regress on
  independent: false  # true: each column is a series of its own, all in one batch
  season: null  # a number of rows, such as 7: subtract each column's mean at each phase
  standardize: false  # true: scale each column by the whole file's mean and standard deviation
  read:  # null: detected
    encoding: null  # such as cp1251
    separator: null  # a character, tab or space
    decimal: null  # "." or ","
    header: null  # the line that names the columns, from 1; false: there is none
    sheet: null  # of an xlsx file
    day_first: null  # true reads 01/02/2024 as the first of February

detector:  # null: ChangepointDetector's default
  beta_p: null
  beta_rlm: null
  learn_beta: null
  hazard: null
  models: null  # kinds, such as [constant,trend], or dicts, such as {kind:ar,lags:2}
  max_run_lengths: null
  window: null
  warmup: null
  prior_shape: null
  prior_rate: null
  prior_variance: null
  loc: null
  scale: null
  level: null
  period: null  # of a cycle that is no change: auto, none, a number, a duration such as 7D, or a list
  method: null  # auto, compiled or exact
  false_alerts: null  # how many alerts a step a calm series may raise, such as 1e-4; with dates also 1/30D
  min_size: null  # events smaller than this share of the level raise no alert

follow: false  # true: read rows as they come, and print each alert as a line of JSON; the same run_dir goes on
checkpoint_seconds: 60  # with follow, the time between checkpoints
replayed: null  # with follow, whether a pipe without times starts again from its first row; null: if it looks so
max_series: 10000  # with follow, the most series at a time; each takes up to about 1.2 MB of memory
expire_after: null  # with follow, forget a series that has had none of so many last rows of the feed; null: never

n_jobs: null  # how many threads share the series of a long table; -1: all cores
ordinary: false  # true: also run ordinary BOCPD, the same with both betas at 0
ordinary_detector: null  # the settings in which that one differs otherwise, such as {prior_rate:2}
warn_exact: true  # false: no warning when loc or a model makes the detector choose the exact method
outlier_threshold: 4.0  # in the forecast's standard deviations
annotations: null  # true changepoints: a list, a list for each annotator, or a JSON file of them
scoring:
  name: null  # which series' annotations, in a file that has several
  stride: 1  # the annotations index every stride-th row
  margin: 5  # how far off a changepoint may be, in the annotations' steps
resume: null  # an earlier run's folder or model.ckpt; rows of data.path that it has seen are skipped
run_dir: null  # null: a new folder under lightning_logs/

hydra:
  help:
    app_name: mvdp-detect
    footer: Change a setting with key=value. experiment=well_log and experiment=air_pollution use public data.
    header: Find the changepoints of a series in a file, and write them to a run's folder.
    template: |
      ${hydra.help.header}

      $CONFIG
      ${hydra.help.footer}
