"""The Dirichlet process latent factor model, a mixture of factor analysers; Zhang, Wang, Dai and Jordan (2014).

Generative model:

    π ~ stick-breaking(α)        k ~ π        η ~ N(0, I)
    x | η, k ~ N(A_k [1, η], diag σ_k²)
    z | η, k ~ N(B_k [1, η], diag τ_k²)       y is z, its largest entry (classes) or its signs (labels)

Loadings are normal with a learned relevance for each factor, and noise variances inverse-gamma, or 1 under a probit.

Variational factors: q(π) Π q(a column's loadings, its variance) Π_rows q(k) q(η | k) q(z | k). The paper only samples.

Shapes: n rows, d inputs, o outputs, K components, t = 1 + factors terms, and D columns of a block.
"""
