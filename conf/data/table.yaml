_target_: mvdp_torch.cli.sources.table
path: ???  # a CSV, TSV, Parquet, xlsx or NumPy file
targets: []  # the columns to predict
features: null  # null: every other usable column
column_types: null  # such as {zip: category}; a type is number, category, date, duration, text or ignore
weight: null  # a column of sample weights
group: null  # a column, or a list of them, that says which patient or shop a row is of
time: null  # a column of numbers or dates, along which trends carry on
exposure: null  # a column that the target's mean is in proportion to
censored: null  # a column that is 1 or true where the target is only a lower bound
missing_targets: skip  # or error
test_path: null  # a file of test rows, which replaces the hold-out
test_size: 0.2  # a share, or a number of rows; 0 trains on every row
split: null  # time, group, random or position (the last rows); null: the first of these that there is a column for
seed: ${seed}
read:  # null: detected
  encoding: null  # such as cp1251
  separator: null  # a character, tab or space
  decimal: null  # "." or ","
  header: null  # the line that names the columns, from 1; false: there is none
  sheet: null  # of an xlsx file
  day_first: null  # true reads 01/02/2024 as the first of February
