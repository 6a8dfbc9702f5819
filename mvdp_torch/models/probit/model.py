"""Multinomial probit regression with a matrix-variate Dirichlet process (Zhang, Wang, Dai and Jordan, 2014)."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical

from mvdp_torch.core.chunking import CHUNK_ELEMENTS, map_rows
from mvdp_torch.core.inputs import Rows, check_counts, check_gamma_prior, check_model_size, check_positive
from mvdp_torch.core.kernels import KernelBasis
from mvdp_torch.core.labels import as_one_hot, check_several_classes
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.gaussian.products import MIN_LOGIT
from mvdp_torch.models.probit.orthant import orthant_log_probs
from mvdp_torch.models.probit.posterior import LabelBound, ProbitPosterior, label_bound, probit_sums
from mvdp_torch.models.probit.sampler import ProbitSampler
from mvdp_torch.models.registry import register
from mvdp_torch.models.review import review_fit
from mvdp_torch.models.trainable import RefinementRows
from mvdp_torch.optim.em import run_em
from mvdp_torch.posteriors import Statistics
from mvdp_torch.posteriors.base import Total
from mvdp_torch.posteriors.inverse_gamma import InverseGamma
from mvdp_torch.posteriors.matrix_dp import Expanded
from mvdp_torch.posteriors.probit import NODES, argmax_log_probs
from mvdp_torch.posteriors.weights import StickBreaking

TRIAL_STEPS = 10


@register
class DPProbit(VariationalModel[Expanded]):
    """The class is the largest entry of Bᵀg(x) plus normal noise, where each row draws B from a Dirichlet process.

    g(x) is 1, the standardised inputs, and Gaussian kernels. Each of the three has a learned prior variance λ.

    Args:
        in_features: The number of columns of x.
        num_classes: The number of classes; y holds their numbers, from 0.
        num_basis: How many kernels; with 0, each component is linear.
        kernel_width: w in exp(-d² / 2w). By default, half the squared mean distance between standardised rows.
        truncation: The number of components of a variational fit.
        concentration: The Dirichlet process's α.
        scale_prior: The shape and rate of each λ's inverse-gamma prior.

    References:
        Zhang, Wang, Dai and Jordan (2014).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> model = mv.fit(mv.DPProbit(2, num_classes=2), x, x[:, 0] > 0, max_epochs=5)
        >>> model(x[:5]).probs.shape
        torch.Size([5, 2])
    """

    task = "multiclass"
    blendable = True
    sampler = ProbitSampler
    posterior: ProbitPosterior

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        *,
        num_basis: int = 100,
        kernel_width: float | None = None,
        truncation: int = 3,
        concentration: float = 1.0,
        scale_prior: Sequence[float] = (0.5, 0.5),
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        check_counts(in_features=in_features, truncation=truncation)
        check_counts(least=2, num_classes=num_classes)
        check_counts(least=0, num_basis=num_basis)
        check_positive(concentration=concentration)
        check_model_size(
            lambda d, classes, basis, size: size * classes * ((1 + d + basis) ** 2 + classes),
            in_features=in_features,
            num_classes=num_classes,
            num_basis=num_basis,
            truncation=truncation,
        )
        super().__init__(in_features, num_classes, config)
        self.num_classes, self.num_features = self.out_features, int(1 + in_features + num_basis)
        self.basis = KernelBasis(in_features, num_basis, "gaussian", kernel_width) if num_basis else None
        groups = torch.repeat_interleave(torch.tensor([1, in_features, num_basis]))
        scales = InverseGamma(int(groups[-1]) + 1, *check_gamma_prior("scale_prior", scale_prior))
        self.posterior = ProbitPosterior(StickBreaking(truncation, concentration), scales, groups, num_classes)

    def review(self, data: RefinementRows) -> None:
        review_fit(self, data)

    def _check_targets(self, y: Any) -> Tensor:
        return as_one_hot(y, self.num_classes, self.x_scaler.loc)

    def _fit_scalers(self, rows: Rows, weight: Tensor) -> None:
        check_several_classes(rows.y)
        self.x_scaler.fit(rows.x, weight)

    def _features(self, x: Tensor) -> Tensor:
        """g (n, N), from x (n, d) in the user's units."""
        x = self.x_scaler(self.x_scaler.impute(x))
        kernels = [] if self.basis is None else [self.basis(x)]
        return torch.cat([torch.ones_like(x[:, :1]), x / math.sqrt(self.in_features), *kernels], 1)

    @property
    def chunk_rows(self) -> int:
        return max(256, CHUNK_ELEMENTS // self.posterior.loc.numel())

    def encode_rows(self, rows: Rows) -> Expanded:
        return Expanded(self._features(rows.x), rows.y, rows.weight)

    def _joint(self) -> Callable[[Expanded], tuple[Tensor, LabelBound]]:
        """A function of rows: E log p(component, label) (T, n), and the labels' part of it."""
        weights, scores = self.posterior.weights, self.posterior.scores()
        log_weights = weights.expected_log(weights.value(self.posterior.size))[:, None]

        def evaluate(rows: Expanded) -> tuple[Tensor, LabelBound]:
            bound = label_bound(*scores(rows.features), rows.targets)
            return bound.value + log_weights, bound

        return evaluate

    def e_step(self) -> Callable[[Expanded], Statistics]:
        evaluate = self._joint()

        def statistics(rows: Expanded) -> Statistics:
            joint, bound = evaluate(rows)
            logits = joint.log_softmax(0)
            sums = probit_sums(rows, torch.where(logits > MIN_LOGIT, logits.exp(), 0.0), bound)
            return Statistics(sums, log_likelihood=rows.weighted(joint.logsumexp(0)).sum())

        return statistics

    def row_bound(self) -> Callable[[Expanded], Tensor]:
        evaluate = self._joint()
        return lambda rows: rows.weighted(evaluate(rows)[0].logsumexp(0)).sum()

    def start_posterior(self, rows: Rows, num_rows: float, seed: int) -> None:
        """Fit one component, then give the rows that it misclassifies to a second."""
        assert rows.weight is not None
        if self.basis is not None:
            self.basis.fit(self.x_scaler(rows.x), rows.weight, seed)
            if not self.basis.fixed_width:
                # The width divides a squared distance. Left as a distance, the kernels would vanish in many inputs.
                self.basis.width.square_().div_(2)
        encoded, classes, size = self.encode_rows(rows), rows.y.argmax(1), self.posterior.size
        self.posterior.start_from_labels(encoded, torch.zeros_like(classes))
        wrong = (encoded.features @ self.posterior.loc[0].T).argmax(1) != classes
        # A rare class is mostly misclassified. Its rows stay: in a component of its own, it would be predicted at its
        # base rate everywhere.
        wrong &= (2 * (rows.weight * wrong) @ rows.y < rows.weight @ rows.y)[classes]
        if size > 1 and wrong.any():
            self.posterior.start_from_labels(encoded, wrong.long())

    @torch.no_grad()
    def search_structure(self, total: Total, num_rows: float, generator: torch.Generator) -> bool:
        """Try emptying the smallest component, which may only hold rows that the others have yet to learn."""
        posterior = self.posterior
        counts = posterior.weights.counts(posterior.size)
        if (counts >= 0.5).sum() < 2:
            return False
        kept, before = copy.deepcopy(posterior.state_dict()), posterior.elbo(total(self.e_step()))
        posterior.empty(int(counts.masked_fill(counts < 0.5, torch.inf).argmin()))
        if run_em(posterior, lambda: total(self.e_step()), TRIAL_STEPS - 1, goal=float(before))[1][-1] > before:
            return True
        posterior.load_state_dict(kept)
        return False

    def forward(self, x: Any) -> Categorical:
        """The posterior predictive of the class given x (..., in_features); after sampling, averaged over the draws."""
        x = self.query(x)
        features = self._features(x.reshape(-1, self.in_features))
        logits = self._sampled_logits(features) if self.draws else self._variational_logits(features)
        return Categorical(logits=logits.reshape(*x.shape[:-1], self.num_classes), validate_args=False)

    def _variational_logits(self, features: Tensor) -> Tensor:
        scores, log_weights = self.posterior.scores(), self.posterior.weights.log_mean(self.posterior.size)

        def mix(part: Tensor) -> Tensor:
            mean, variance = scores(part)
            fitted = (argmax_log_probs(mean, (1 + variance).sqrt()) + log_weights[:-1, None, None]).logsumexp(0)
            # The components beyond the truncation are at the prior, which favours no class.
            return fitted.logaddexp(log_weights[-1] - math.log(self.num_classes))

        work = self.posterior.size * self.num_classes * max(self.num_features, self.num_classes * len(NODES))
        return map_rows(mix, features, work)

    def _sampled_logits(self, features: Tensor) -> Tensor:
        draws = self.draws

        def mix(part: Tensor) -> Tensor:
            inflation = 1 + part.square() @ draws["coefficient_variances"].T
            mean = torch.einsum("nf,kfc->nkc", part, draws["coefficients"]) / inflation.sqrt()[..., None]
            log_probs = orthant_log_probs(mean, draws["noise_root"], draws["uniforms"])
            return (log_probs + draws["log_weights"][:, None]).logsumexp(1)

        return map_rows(mix, features, draws["uniforms"].numel() * self.num_classes)
