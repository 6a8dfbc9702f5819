# Each chain makes burn_in + draws * thin sweeps.
name: gibbs
chains: 2
burn_in: 500
draws: 50
thin: 10
concentration_prior: [4.0, 1.0]  # gamma shape and rate; null holds model.concentration fixed
finish_variational: false  # true starts a variational fit from the last state, in place of the draws
