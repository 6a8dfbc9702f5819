# One pass, after a batch fit to model.warmup_rows rows. For model=matrix_dp.
name: vsugs
shuffle: true
