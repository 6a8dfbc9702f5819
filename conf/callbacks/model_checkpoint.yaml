model_checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  dirpath: null  # null: checkpoints/ in the run's folder
  monitor: val/nll  # needs validation=0.1 or the like
  mode: min
  save_last: true
