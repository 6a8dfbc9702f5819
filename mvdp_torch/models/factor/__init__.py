"""The Dirichlet process latent factor model, a mixture of factor analysers; Zhang, Wang, Dai and Jordan (2014).

Generative model:

    π ~ stick-breaking(α)        k ~ π        η ~ N(0, I)
    x | η, k ~ N(A_k [1, η], diag σ_k²)
    z | η, k ~ N(B_k [1, η], diag τ_k²)       y is z, its largest entry (classes) or its signs (labels)

Loadings are normal with a learned relevance for each factor, and noise variances inverse-gamma, or 1 under a probit.

Variational factors: q(π) Π q(a column's loadings, its variance) Π_rows q(k) q(η | k) q(z | k). The paper only samples.

Shapes: n rows, d inputs, o outputs, K components, t = 1 + factors terms, and D columns of a block.

The paper has only a sampler. The variational form is a mixture of factor analysers with a normal-inverse-gamma factor
for each column, and truncated normal scores for labels. An epoch's cost is linear in the rows, the inputs and the
components; rows with missing cells cost about `num_factors` times as much.

- Each factor's loadings on x have a learned precision, which grows without bound when the factor is not needed. Whole
  steps also rotate the factors to the best basis (Luttinen and Ilin, 2010), and a regression deletes its weakest
  factors while that raises the ELBO and costs y little.
- The components share a learned prior for each column's noise. No noise variance falls below 0.001 of its column's.
- The loadings of a label's score have a fixed prior, with a total variance of 4. Learned, it would shrink them to
  nothing.
- The fit starts from k-means with a component for every 60 rows, or 12 in a classifier, up to `truncation`. A
  regression deletes a component when that raises both the ELBO and its share about y. A classifier deletes neither
  components nor factors: the ELBO is mostly about x, and would keep too few to separate the classes.
- `tolerance` counts for each column of x and y, since the ELBO grows with their number.
"""
