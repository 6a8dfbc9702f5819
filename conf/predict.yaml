checkpoint: ???  # model.ckpt, or the run's folder
input: ???  # a CSV, TSV, Parquet, xlsx or NumPy file with the feature columns
output: ???  # the CSV or TSV file to write; .gz compresses it
level: 0.9  # of the central interval from _lower to _upper
features: null  # for a model saved without column names: the input's columns to use, in order
keep: []  # the input's columns to copy into the output, such as an id, a group or a date
adjust: true  # false ignores a regression adjustment that the checkpoint holds
particles: false  # true adds a column for each of the adjustment's particles
explain: false  # true adds each column's Shapley value, and a baseline with which they sum to the prediction
imports: []  # the modules that register a model or an encoder of your own
data:
  read:  # null: detected
    encoding: null  # such as cp1251
    separator: null  # a character, tab or space
    decimal: null  # "." or ","
    header: null  # the line that names the columns, from 1; false: there is none
    sheet: null  # of an xlsx file
    day_first: null  # true reads 01/02/2024 as the first of February

hydra:
  help:
    app_name: mvdp-predict
    footer: Change a setting with key=value. --hydra-help lists Hydra's flags.
    header: Write a model's predictions for each row of a file.
    template: |
      ${hydra.help.header}

      $CONFIG
      ${hydra.help.footer}
