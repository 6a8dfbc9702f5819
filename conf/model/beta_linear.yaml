_target_: mvdp_torch.BetaLinearRegression
beta: 0.25  # 0 is ordinary Bayesian linear regression
prior_variance: 100.0
noise_prior: [1.0, 1.0]  # inverse-gamma shape and rate
