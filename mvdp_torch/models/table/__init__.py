"""The default model: a basis and networks give the mean, and a variational head makes every prediction.

    z = warp⁻¹(y)                                          targets.py; gross errors are left out first (outliers/)
    φ(x) = [1, linear terms, kernels]                      encoder/basis.py
    m(x), and modes j with an offset and a scale           encoder/networks.py
    mean(x) = Wᵀ φ(x) + w m(x)                             linear.py and regression.py; joined in backbone.py
    (z - mean - offset_j) / scale_j | k ~ N(B_kᵀ u, Σ_k)   head/experts.py

Groups and a time add their effects to the mean (effects/). With an exposure, head/totals.py takes the experts' place.
For classes and labels, W regresses their indicators, the networks give logits, and head/probit.py predicts from both.

The posterior is cut in two (Plummer, 2015): q(W) does not depend on the experts, and they see each training row through
the network and the W that held it back (folds.py, rows.py). A joint posterior would trust networks that have seen the
targets, and would need the basis's Gram matrix anew at every step.

Shapes: n rows, d inputs, o targets, T linear terms, F features, M networks, J modes, K experts, U inputs of an expert.

**Terms**

- **Backbone:** the basis, the networks and the linear regression. It gives the head a `Summary` of each row.
- **Held back:** predicted by the network and the W that were fitted without the row's fold; that is, out of fold.
- **Source:** a column of the user's table. It may become several inputs, as a category does.
- **Column scale:** a network's learned factor on a source. **Gate:** an expert's weight, which depends on the row.
- **Leverage:** the posterior variance of a row's mean, in units of the noise variance.
- **Novelty:** the variance that is added for inputs outside the training range.

A prediction is `TableModel.forward` in model.py, a fit is in `training/table/`, and `partial_fit` is in updating/.
"""
