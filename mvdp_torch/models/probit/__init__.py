"""A Dirichlet process mixture of multinomial probit regressions; Zhang, Wang, Dai and Jordan (2014).

Generative model, with the features g(x) = [1, x, kernels]:

    π ~ stick-breaking(α)        t ~ π
    y | x, t = argmax_c (b_tcᵀg(x) + ε_c), with standard normal ε
    b_tc ~ N(0, diag λ)          each group's λ ~ inverse-gamma

Variational factors: q(π) q(λ) Π q(b_tc) Π_rows q(t) q(the winner's ε), with Gaussian q(b). The paper only samples.

Shapes: n rows, d inputs, C classes, N features, T components.
"""
