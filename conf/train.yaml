defaults:
  - _self_
  - command
  - model: dpglm
  - optimizer: svrg
  - data: sine
  - trainer: default
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
run_dir: null  # null: a new folder under lightning_logs/
level: 0.9  # of the central interval whose coverage is measured

hydra:
  help:
    app_name: mvdp-train
    header: Fit a model, and write its checkpoint, metrics and figures to a run's folder.
  sweep:
    dir: ${sweep_dir:${run_dir}}
    subdir: ${hydra.job.num}
