_target_: mvdp_torch.DPGMM
truncation: 100  # the most components that may be used
weights: stick_breaking  # or dirichlet
concentration: 1.0
covariance: full  # or diagonal
learn_prior: true
infer_components: true
input_prior: null  # any of loc, precision, variance and df, in standardised units
categorical: null  # lists of the 0/1 features that mark one column's levels; null: the table's categories
memory: null  # about how many of the latest rows an update remembers; null: all
