checkpoint: ???  # model.ckpt, or the run's folder
input: ???  # a file of new rows, in the order in which they came, with their targets
output: null  # the checkpoint to write; null: the same one, which is replaced whole or not at all
targets: null  # the input's target columns; null: those that the model was fitted to
features: null  # for a model saved without column names: the input's columns to use, in order
again: false  # true also learns the rows that this checkpoint has seen
imports: []  # the modules that register a model of your own
data:
  read:  # null: detected
    encoding: null  # such as cp1251
    separator: null  # a character, tab or space
    decimal: null  # "." or ","
    header: null  # the line that names the columns, from 1; false: there is none
    sheet: null  # of an xlsx file
    day_first: null  # true reads 01/02/2024 as the first of February

hydra:
  help:
    app_name: mvdp-update
    footer: Change a setting with key=value. --hydra-help lists Hydra's flags.
    header: Teach a checkpoint the rows of a file, without the earlier ones.
    template: |
      ${hydra.help.header}

      $CONFIG
      ${hydra.help.footer}
