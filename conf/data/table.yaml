_target_: mvdp_torch.cli.sources.table
path: ???  # a CSV file with a header line
targets: []  # the columns to predict
features: null  # null: every other usable column
test_path: null  # a file of test rows, which replaces the hold-out
test_size: 0.2  # a share, or a number of rows; 0 trains on every row
split: random  # or position, which holds out the last rows
seed: ${seed}
