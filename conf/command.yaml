# Shared by all commands. They write their own files, so Hydra makes no folder or log of its own.
hydra:
  run:
    dir: .
  output_subdir: null
  job:
    chdir: false
  help:
    footer: Change a setting with key=value. --hydra-help lists Hydra's flags.
