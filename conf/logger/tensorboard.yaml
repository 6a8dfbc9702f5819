tensorboard:
  _target_: mvdp_torch.training.callbacks.EventLogger
  save_dir: null  # null: the run's folder
