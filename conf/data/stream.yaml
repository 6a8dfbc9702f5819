# A file larger than memory, read in chunks.
_target_: mvdp_torch.cli.streaming.stream
path: ???  # with several processes, {rank} in it stands for each one's number
targets: []  # the columns to predict
features: null  # null: every other usable column
column_types: null  # such as {zip: category}; a type is number, category, date, duration, text or ignore
weight: null  # a column that says how many rows each row counts as
group: null  # a column, or a list of them, that says which patient or shop a row is of
time: null  # a column of numbers or dates, along which trends carry on
exposure: null  # a column that the target's mean is in proportion to
censored: null  # a column that is 1 or true where the target is only a lower bound
missing_targets: skip  # or error
test_path: null  # a file of test rows, which replaces the hold-out and is read whole
test_size: 0.2  # a share, or a number of rows; 0 trains on every row
max_test_rows: 10000  # held-out rows are kept in memory
seed: ${seed}
read:  # null: detect
  encoding: null
  separator: null
  decimal: null
  header: null
  sheet: null
  day_first: null
