_target_: mvdp_torch.MatrixDPRegression
basis: laplace  # or gaussian
num_basis: 200
kernel_width: null  # null: the mean distance between standardised rows
truncation: 10
weights: stick_breaking  # or polya_urn
concentration: 3.0
tau_prior: [5.0, 0.5]  # inverse-gamma shape and rate
omega_prior: [20.0, 0.5]
covariance_prior: null  # scale and df, for standardised targets
warmup_rows: 500  # for optimizer=vsugs
