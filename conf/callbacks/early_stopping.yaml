early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: val/nll  # needs validation=0.1 or the like
  mode: min
  patience: 10
  min_delta: 0.0
