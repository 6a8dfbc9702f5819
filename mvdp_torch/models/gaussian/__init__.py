"""Dirichlet process mixtures of Gaussians (DPGMM) and of linear models (DPGLM); Nickl (2020).

Generative model, on standardised rows:

    π ~ stick-breaking(α)        k ~ π
    x | k ~ N(μ_k, Λ_k)          (μ_k, Λ_k) ~ normal-inverse-Wishart
    y | x, k ~ N(B_kᵀu, Σ_k)     (B_k, Σ_k) ~ matrix-normal inverse-Wishart, with u = [1, x]; DPGLM only

Variational factors: q(π) Π_k q(μ_k, Λ_k) q(B_k, Σ_k) Π_rows q(k) q(missing cells | k), each in its prior's family.

A fit reads in this order: `dpglm`, `mixture`, `products` (the E-step), `posterior` (the M-step), `search`.

Shapes: n rows, d inputs, o outputs, K components, D columns of z = [1, x, y], F products of pairs of those, G groups of
independent columns (1 for a full covariance), and t terms of an expert.

**Learned priors and floors**

With `learn_prior`, empirical Bayes learns the rest, with a full P₀; `df` is learned only together with `variance`. So
experts share slopes and noise as far as the data support it. A learned `precision` or `df` never counts for more than
2% of the rows, or a few components would pull the prior onto themselves and lose their uncertainty. With fewer than 8
rows for each column (counting 1, the experts' other terms and y), it could fit the rows exactly. It then learns only
one `precision` for the intercept, one for all the slopes, and whether to raise `variance` as a whole.

Variances have floors, applied as noise added to the data, which keeps the bound exact:

- any with at most half as many values as distinct rows: its median step² / 12; discrete columns would collapse a
  Gaussian.
- `DPGLM`'s inputs: (0.25 rows^(−1/inputs))² of the column's variance; narrower gates gain ELBO on x and lose accuracy
  on y.
- all: 1e-9 of the column's variance, and 1e-14 of the standardised value's square; rounding.

**The number of components**

The fit starts from k-means with 2√rows clusters, or `truncation` if that is fewer. Whenever the ELBO levels off, it
tries moves, and keeps those that raise the exact ELBO:

- **Merges and deletions** are ranked from the summed statistics. The best few each get two iterations.
- **Splits** are tried for all components at once, across the longest axis and then along a random direction.

Above 40,000 rows, most moves are made first on a sample of 20,000. Unused components cost nothing and do not enter
the ELBO. If all `truncation` components end up in use, a `FitWarning` says so. Data without noise always wants more,
since smaller pieces fit it better.

**Departures from the thesis**

- The term uᵀK⁻¹u carries a factor of the number of outputs, in the E-step and in the bound.
- The scale update has λ₀N/(λ₀ + N), and the stick product runs to k − 1.
- An expert's predictive has ν − outputs + 1 degrees of freedom and the scale matrix (1 + uᵀK⁻¹u) P / df.
- With `weights="dirichlet"`, `concentration` is the total mass, so the thesis's α₀ is `concentration / truncation`.
- The sampler is blocked, where the thesis reassigns one row at a time, and it draws α.
- The moves, the learned priors, the floors, missing cells and online learning are additions.
"""
