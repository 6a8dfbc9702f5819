"""Updating the linear regression as rows arrive, and restarting it when their relation has changed.

The regression's statistics add up, so each update is exact for the fixed encoder. If the level and the slopes drift
(drift.py), their random steps are integrated out of the earlier rows' statistics, which is exact too. At a change the
statistics are dropped, and the function learned so far becomes the prior mean. The prior variances of the departure
from it are then chosen by the evidence.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.linalg import cholesky, diagonal, invert_tril
from mvdp_torch.models.table.backbone import Backbone
from mvdp_torch.models.table.encoder.basis import unexplained
from mvdp_torch.models.table.ridge import MIN_NOISE, by_posterior, learn_ridge, prior_precision, solve
from mvdp_torch.models.table.updating.drift import MAX_TERMS, Drift
from mvdp_torch.nn.kernel_basis import matern

# The prior's variances are learned again once the rows have grown by this factor.
RELEARN_GROWTH = 1.2
# After a change the earlier function is multiplied by 1 + δ, where δ has this prior variance.
FACTOR_VARIANCE = 0.3
# A row becomes a new centre if there is room, and this share of its kernel's variance is unexplained.
MIN_UNEXPLAINED = 1e-3


class OnlineRegression(Sized):
    """The linear regression's sufficient statistics since the last change. It is false until it is started.

    They are sums of products of φ, a base function b(x), and d = z - b(x). The base is the linear regression with the
    coefficients `base_loc` and the networks' weight `base_weight`.
    """

    base_loc: Tensor  # (F, o)
    base_weight: Tensor  # (o,)
    gram: Tensor  # (P, F, F)
    cross: Tensor  # (2, F, o), of φd and φb
    squares: Tensor  # (3, o), of d², db and b²
    count: Tensor  # (o,)
    learned_at: Tensor  # (), the count at which the prior's variances were last learned

    def __init__(self) -> None:
        super().__init__(buffers="base_loc base_weight gram cross squares count learned_at")
        self.drift = Drift()

    def __bool__(self) -> bool:
        return bool(len(self.count))

    def start(self, backbone: Backbone) -> None:
        """Recover the fit's own sums from its posterior, which spares every checkpoint a second copy."""
        linear = backbone.linear
        tril, loc = invert_tril(linear.root.double().mT), linear.loc.double()
        grouped = loc.T.unflatten(0, (len(tril), -1))
        cross = (grouped @ tril @ tril.mT).flatten(0, 1).T
        squares = linear.error.square() * linear.count + (loc * cross).sum(0)
        gram = tril @ tril.mT - prior_precision(backbone.basis.kernel_precision(), linear.ratios.double(), 0 * tril)
        self.assign(base_loc=0 * loc, base_weight=linear.weight, gram=gram, cross=torch.stack([cross, 0 * cross]))
        self.assign(squares=pad(squares[None], (0, 0, 0, 2)), count=linear.count, learned_at=linear.count.mean())

    def restart(self, backbone: Backbone) -> None:
        """Drop the rows so far, and start from the function that they gave."""
        self.assign(base_loc=backbone.linear.loc, base_weight=backbone.linear.weight)
        backbone.linear.assign(changed=self.count.new_ones(()))
        self.drift.load_state_dict(Drift().state_dict())
        self.clear()

    def clear(self) -> None:
        self.assign(**{name: 0 * getattr(self, name) for name in ("gram", "cross", "squares", "count", "learned_at")})

    def grow(self, backbone: Backbone, terms: Tensor) -> None:
        """Centre more kernels on the rows `terms` (n, T), if the fit had too few rows to use its budget."""
        basis, linear = backbone.basis, backbone.linear
        if (room := backbone.centre_budget(len(self.count), 0) - len(basis.centres)) <= 0:
            return
        fresh = basis.points(terms[unexplained(basis(terms), basis.whitening) > MIN_UNEXPLAINED][:room].unique(dim=0))
        if not len(fresh):
            return
        # The earlier rows are gone, so their values of a new kernel are interpolated from the old kernels.
        whitening, size = basis.whitening.double(), len(self.base_loc)
        guess = pad(matern(fresh, basis.centres).double() @ whitening.T @ whitening, (size - len(whitening), 0))
        widen = torch.cat([torch.eye(size).to(guess), guess])
        self.assign(gram=widen @ self.gram.double() @ widen.T, cross=widen @ self.cross.double())
        self.assign(base_loc=pad(self.base_loc, (0, 0, 0, len(fresh))))
        linear.assign(
            **{
                name: pad(getattr(linear, name), (0, 0, 0, len(fresh)))
                for name in ("loc", "lines", "fold_loc", "fold_lines")
            }
        )
        basis.assign_centres(torch.cat([basis.centres, fresh]))

    def add(
        self, features: Tensor, networks: Tensor, z: Tensor, weight: Tensor, covariance: Tensor | None, changed: bool
    ) -> None:
        """Rows with these `features` (n, F), `networks`' means, targets and weights (n, o).

        `covariance` (o or 1, n, n) is that of the rows' effects, if they have any, in units of the noise variance.
        """
        base = features @ self.base_loc + networks * self.base_weight
        features, both, weight = self._whitened(features, [z - base, base * changed], weight * ~z.isnan(), covariance)
        cross, both = (part.unflatten(2, (2, -1)).permute(2, 1, 0, 3).flatten(2) for part in (features.mT @ both, both))
        self.assign(gram=self.gram + features.mT @ features, cross=self.cross + cross)
        self.assign(squares=self.squares + (both[[0, 0, 1]] * both[[0, 1, 1]]).sum(1))
        self.assign(count=self.count + weight.sum(1).repeat_interleave(len(self.count) // len(weight)))

    def _whitened(
        self, features: Tensor, targets: list[Tensor], weight: Tensor, covariance: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each posterior, as independent rows of weight 1: the features (P, n, F), and the `targets` side by side.

        The rows' weights (P, n) come third.
        """
        posteriors = len(self.gram)
        weight = weight.T.unflatten(0, (posteriors, -1)).amin(1)
        both = torch.stack(targets, 1).nan_to_num(0.0).unflatten(2, (posteriors, -1)).movedim(2, 0).flatten(2)
        values = (weight.sqrt()[..., None] * torch.cat([features.expand(posteriors, -1, -1), both], 2)).double()
        if covariance is not None:
            shared = covariance.unflatten(0, (posteriors, -1)).mean(1) * (weight[..., None] * weight[:, None]).sqrt()
            tril = cholesky(shared + torch.eye(len(features)).to(shared))
            values = torch.linalg.solve_triangular(tril, values, upper=False)
        return values[..., : features.shape[1]], values[..., features.shape[1] :], weight

    def let_drift(
        self, backbone: Backbone, features: Tensor, errors: Tensor, weight: Tensor, covariance: Tensor | None
    ) -> None:
        """Before rows are added, with these `errors` (n, o): choose the pace, and let the earlier rows' lines drift."""
        size, noise = min(MAX_TERMS, 1 + backbone.basis.in_features), backbone.linear.noise.double()
        if not self.drift:
            self.drift.start(self._line_precision(size), errors.shape[1])
        terms, errors, _ = self._whitened(features[:, :size], [errors], weight * ~errors.isnan(), covariance)
        # A slope's steps are in units of its standardised column.
        steps = len(features) * pad(backbone.basis.linear_scale[: size - 1].double() ** -2, (1, 0), value=1.0)
        self.drift.filter(terms, errors, noise, steps)
        if (window := self.drift.window.double()).isinf().all():
            return
        # The Schur complement of the steps, which enter the earlier rows as further coefficients.
        roots, gram = (steps.sqrt() / window[:, None])[..., None], self.gram.double()
        tril = cholesky(roots * gram[:, :size, :size] * roots.mT + torch.eye(size).to(gram))
        shared = torch.linalg.solve_triangular(tril, roots * gram[:, :size], upper=False)
        cross = by_posterior(self.cross.double()[:, :size], len(gram))
        cross = torch.linalg.solve_triangular(tril, roots * cross, upper=False)
        self.assign(gram=gram - shared.mT @ shared, cross=self.cross - (shared.mT @ cross).movedim(1, 2).flatten(2))
        self.assign(squares=self.squares - (cross[[0, 0, 1]] * cross[[0, 1, 1]]).sum(2).flatten(1))

    def _line_precision(self, size: int) -> Tensor:
        """Of the first `size` features alone, (P, size, size). It is definite even if they are collinear."""
        gram = self.gram[:, :size, :size].double()
        return gram + torch.diag_embed(1e-4 * diagonal(gram) + 1e-8)

    def follow(self, change: Tensor) -> None:
        """Tell the filters, whose means are relative to the regression's, of a `change` (F, o) in its coefficients."""
        size = self.drift.offsets.shape[2]
        moved = self.gram[:, :size].double() @ by_posterior(change.double(), len(self.gram))
        self.drift.assign(offsets=self.drift.offsets - torch.linalg.solve(self._line_precision(size), moved))

    def publish(self, backbone: Backbone) -> None:
        """Give the linear regression the posterior of these sums."""
        linear, basis, count = backbone.linear, backbone.basis, self.count.double()
        gram, cross, (of_targets, joint, base) = self.gram.double(), self.cross.double(), self.squares.double()

        def posterior() -> Any:
            tril = cholesky(gram + prior_precision(basis.kernel_precision(), linear.ratios.double(), gram))
            locs, noise = solve(tril[None], cross), linear.noise.repeat_interleave(len(count) // len(tril))
            spread = (base - (locs[1] * cross[1]).sum(0)).clamp_min(0) + noise.clamp_min(MIN_NOISE) / FACTOR_VARIANCE
            return tril, locs, (joint - (locs[0] * cross[1]).sum(0)) / spread

        if count.mean() >= RELEARN_GROWTH * self.learned_at:
            factor = posterior()[2] if self.learned_at else 0 * count
            squares = of_targets - factor * (2 * joint - factor * base)
            ridge = learn_ridge(basis, gram, cross[0] - factor * cross[1], squares, count, len(gram))
            linear.assign(ratios=ridge.ratios, noise=ridge.noise)
            self.assign(learned_at=count.mean())
        tril, locs, factor = posterior()
        # The networks of a monotone model may be dropped, but not turned round.
        factor = factor.clamp_min(-1) if backbone.monotone else factor
        linear.assign(
            loc=(1 + factor) * self.base_loc + locs[0] - factor * locs[1], weight=(1 + factor) * self.base_weight
        )
        linear.assign(root=invert_tril(tril).mT, count=count)
        if not backbone.is_real:
            # The probit weighs the lines and the rest apart, so it can come to rely on what drifts.
            size = 1 + basis.in_features
            lines = solve(cholesky(self._line_precision(size)), (gram[0, :size] @ linear.loc.double()))
            linear.assign(lines=pad(lines, (0, 0, 0, len(basis.centres))))
