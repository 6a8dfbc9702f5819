"""A Dirichlet process mixture of multinomial probit regressions; Zhang, Wang, Dai and Jordan (2014).

Generative model, with the features g(x) = [1, x, kernels]:

    π ~ stick-breaking(α)        t ~ π
    y | x, t = argmax_c (b_tcᵀg(x) + ε_c), with standard normal ε
    b_tc ~ N(0, diag λ)          each group's λ ~ inverse-gamma

Variational factors: q(π) q(λ) Π q(b_tc) Π_rows q(t) q(the winner's ε), with Gaussian q(b). The paper only samples.

Shapes: n rows, d inputs, C classes, N features, T components.

**Variational fit**

The optimizers `"svrg"`, `"vbem"` and `"adam"` raise the same bound; Adam needs hundreds of epochs, and the others
about 20. Σ is fixed at I, and each class of each component has a normal factor with full covariance. An epoch costs
rows × `truncation` × classes × (inputs + `num_basis`)². The bound is not conjugate, so `mv.fit` shortens any step
that would lower it. With few rows the probabilities are too cautious.

**Gibbs sampling**

`optimizer="gibbs"` has no truncation, and also draws α and Σ. Σ has the prior IW(I, classes) on orthonormal contrasts
of the scores; unlike the paper's, it does not depend on which class comes last. With three or more classes the
probabilities are simulated, from random numbers kept with the draws, so they are repeatable and smooth in x.

Chains move slowly between one component and several. Expect a warning about R-hat at the default length, and raise
`burn_in` and `thin` when the number of components matters.
"""
