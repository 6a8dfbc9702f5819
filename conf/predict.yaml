checkpoint: ???  # model.ckpt, or the run's folder
input: ???  # a CSV file with the feature columns
output: ???  # the CSV file to write; .gz compresses it
level: 0.9  # of the central interval from _lower to _upper
features: null  # for a model saved without column names: the input's columns to use, in order
adjust: true  # false ignores a regression adjustment that the checkpoint holds
particles: false  # true adds a column for each of the adjustment's particles

hydra:
  help:
    app_name: mvdp-predict
    footer: Change a setting with key=value. --hydra-help lists Hydra's flags.
    header: Write a model's predictions for each row of a CSV file.
    template: |
      ${hydra.help.header}

      $CONFIG
      ${hydra.help.footer}
