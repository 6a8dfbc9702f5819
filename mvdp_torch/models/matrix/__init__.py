"""Matrix-variate Dirichlet process regression; Ong, Nott and Jasra (2017).

Generative model, with the basis functions E(x):

    π ~ stick-breaking(α) or a Pólya urn     j ~ π
    y | x, j ~ N(B_jᵀE(x), τΣ)               B_j | Σ ~ MN(0, diag ω, Σ)
    Σ ~ inverse-Wishart                      τ and each ω ~ inverse-gamma

Variational factors: q(π) q(B_1, ..., B_T, Σ) q(τ) q(ω) Π_rows q(j), in `posteriors/matrix_dp.py`.
`optim/vsugs.py` updates them a row at a time.

Shapes: n rows, d inputs, m outputs, N basis functions, T components.

**Departures from the paper**

- Algorithm 1's β̃ needs Λ⁻¹, and ω′ is the diagonal of V⁻¹. Equation 14 is a Student-t with ν − m + 1 degrees of
  freedom.
- Two components start from the two sides of one regression's residuals. A wholly random start misses separate modes.
- Online, q(ω) never feeds back into V. It is updated once a call, and the recursive bound leaves out its term.
- The batch Pólya-urn update keeps no allocations between passes: each row solves for its own share of the counts. Its
  ELBO is that of the equivalent Dirichlet(α / T) weights, and need not rise at every step. The rule that row i uses
  only the first i components, which only fixes their labels, is dropped.
- The sampler follows Zhang, Wang, Dai and Jordan (2014), appendix I, with gamma rates where the text says scales, the
  coefficients' prior counted in the update of Σ, and a_α + c − 1 in the numerator of Escobar and West's weight.
"""
