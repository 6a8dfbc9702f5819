"""Matrix-variate Dirichlet process regression; Ong, Nott and Jasra (2017).

Generative model, with the basis functions E(x):

    π ~ stick-breaking(α) or a Pólya urn     j ~ π
    y | x, j ~ N(B_jᵀE(x), τΣ)               B_j | Σ ~ MN(0, diag ω, Σ)
    Σ ~ inverse-Wishart                      τ and each ω ~ inverse-gamma

Variational factors: q(π) q(B_1, ..., B_T, Σ) q(τ) q(ω) Π_rows q(j). `vsugs` updates them a row at a time.

Shapes: n rows, d inputs, m outputs, N basis functions, T components.
"""
