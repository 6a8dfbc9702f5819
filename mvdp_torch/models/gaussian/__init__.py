"""Dirichlet process mixtures of Gaussians (DPGMM) and of linear models (DPGLM); Nickl (2020).

Generative model, on standardised rows:

    π ~ stick-breaking(α)        k ~ π
    x | k ~ N(μ_k, Λ_k)          (μ_k, Λ_k) ~ normal-inverse-Wishart
    y | x, k ~ N(B_kᵀu, Σ_k)     (B_k, Σ_k) ~ matrix-normal inverse-Wishart, with u = [1, x]; DPGLM only

Variational factors: q(π) Π_k q(μ_k, Λ_k) q(B_k, Σ_k) Π_rows q(k) q(missing cells | k), each in its prior's family.

A fit reads in this order: `dpglm`, `mixture`, `products` (the E-step), `posterior` (the M-step), `search`.

Shapes: n rows, d inputs, o outputs, K components, D columns of z = [1, x, y], F products of pairs of those, G groups of
independent columns (1 for a full covariance), and t terms of an expert.
"""
