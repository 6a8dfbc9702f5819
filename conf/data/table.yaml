_target_: mvdp_torch.cli.sources.table
path: ???  # a CSV, TSV, Parquet, xlsx or NumPy file
targets: []  # the columns to predict
features: null  # null: every other usable column
weight: null  # a column of sample weights
missing_targets: skip  # or error
test_path: null  # a file of test rows, which replaces the hold-out
test_size: 0.2  # a share, or a number of rows; 0 trains on every row
split: random  # or position, which holds out the last rows
seed: ${seed}
read:  # null: detected
  encoding: null  # such as cp1251
  separator: null  # a character, tab or space
  decimal: null  # "." or ","
  header: null  # the line that names the columns, from 1; false: there is none
  sheet: null  # of an xlsx file
  day_first: null  # true reads 01/02/2024 as the first of February
