"""The commands: the only code that knows Hydra.

Each command's `main` hands a job to `runs/`, which resolves the settings in `conf/`, reports mistakes, and claims a
folder for the run.

- `train` loads rows through `sources` or `streaming`, then fits and reports through `fitting/`. `sweep_summary` gathers
  the results of a --multirun.
- `predict` and `update` read a checkpoint and new rows through `model_input`.
- `detect` runs on a whole file through `detection/`, or on a live feed through `follow/`.

`tasks` holds what differs between regression, density estimation and classification.
"""
