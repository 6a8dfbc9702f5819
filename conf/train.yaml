defaults:
  - _self_
  - model: dpglm_blend
  - optimizer: svrg
  - data: sine
  - trainer: default
  - callbacks: null
  - logger: tensorboard
  - experiment: null

seed: 0
run_dir: null  # null: a new folder under lightning_logs/
resume: false  # true goes on with the run in run_dir, if there is one
validation: 0  # a share or a number of the training rows, held back for the val/ curves and for callbacks
level: 0.9  # of the central interval whose coverage is measured
report: true  # false skips report.html, summary.csv and the figures of regimes and effects
threshold: null  # multi-label: the probability above which a label is predicted; null: 0.5; f1: the best on training or held-back rows
support: auto  # or real, positive, nonnegative, count, unit, bounds such as [0,100], or a list with one for each target
monotone: null  # the columns along which predictions only rise or fall: 'monotone={price: -1, area: 1}'
encoder:  # of the default model, and of model=network. What null means for each is in brackets.
  size: null  # the number of networks (8; 4)
  width: null  # their hidden units (64)
  num_basis: null  # the number of kernels (about 512; 64 for a KernelBasis)
  lr: null  # the networks' first learning rate (0.012; 0.0025)
  max_steps: null  # their most steps (by the rows)
ensemble:
  blend: false  # true fits the default model, mv.TableModel, in the named model's place
  beta: 0.25  # the default model's robustness to gross errors in real targets; 0 trusts every target
  size: null  # a number averages that many fits of the model
  refine: null  # tune gates and experts afterwards; null: true for an ensemble of dpglm
  redundancy: null  # how many consecutive rows count as one; null: measured, and above 1 only in a dense recording
adjust:
  neighbors: null  # a number, such as 50, adds the regression adjustment

hydra:
  callbacks:
    summary:
      _target_: mvdp_torch.cli.sweep_summary.SweepSummary
  help:
    app_name: mvdp-train
    footer: Change a setting with key=value. --hydra-help lists Hydra's flags.
    header: Fit a model, and write its checkpoint, metrics and figures to a run's folder.
