max_epochs: null  # null: until convergence
tolerance: 1.0e-4  # the gain in ELBO a row below which the fit has converged
# The rest go to pytorch_lightning.Trainer; add others as +trainer.NAME=VALUE.
accelerator: cpu
enable_progress_bar: true
