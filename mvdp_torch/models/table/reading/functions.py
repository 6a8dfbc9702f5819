"""Joint draws of a model's latent mean: a sum of random fields, one for each source of uncertainty."""

import math

import torch
from torch import Tensor

from mvdp_torch.models.reading.reader import normal
from mvdp_torch.models.table.backbone import Backbone, Summary
from mvdp_torch.models.table.parts import Parts

WAVES = 512


def _regression_field(backbone: Backbone, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draws (count, n, o) of the linear regression, each scaled to a variance of 1.

    What the centres miss of the kernel is drawn by random Fourier features (Wilson et al., 2020).
    """
    basis, linear, terms = backbone.basis, backbone.linear, backbone.terms(backbone.values(x))
    features, size = basis(terms), linear.loc.shape[1]
    # The spectrum of the Matérn 3/2 kernel is a Student-t of three degrees of freedom.
    frequencies = normal(generator, x, WAVES, terms.shape[1]) / normal(generator, x, WAVES, 3).norm(dim=1, keepdim=True)
    phases = 1e3 * normal(generator, x, WAVES)
    at_points, at_centres = ((points @ frequencies.T + phases).cos() for points in (basis.points(terms), basis.centres))
    missed = at_points - features[:, -len(basis.centres) :] @ basis.whitening.T @ (basis.whitening @ at_centres)
    missed = missed * (2 / WAVES * linear.kernel_variance).sqrt()
    by_output = []
    for root in linear.root:
        loadings = torch.cat([features @ root, missed], 1)
        loadings = loadings * loadings.square().sum(1, keepdim=True).clamp_min(1e-30).rsqrt()
        by_output.append(loadings @ normal(generator, x, count, loadings.shape[1], size // len(linear.root)))
    return torch.cat(by_output, 2)


def latent_draws(
    model: Parts,
    x: Tensor,
    summary: Summary,
    variance: Tensor,
    noise: Tensor,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Deviations (count, n, o) from the mean at x (n, d), with that `variance` (n, o). `noise` is a variance too."""
    assert summary.leverage is not None
    size, covered = summary.mean.shape[1], summary.leverage()[:, None] * noise + summary.disagreement
    latent = (
        _regression_field(model.backbone, x, count, generator) * (summary.leverage()[:, None] * noise + 1e-30).sqrt()
    )
    # The remaining variance, from the experts' coefficients and from extrapolation, moves all the rows together.
    common = normal(generator, x, count, 1, size)
    if (deviations := summary.deviations) is not None:
        weights = normal(generator, x, count, len(deviations), size) / math.sqrt(len(deviations))
        latent = latent + torch.einsum("cmo,mon->cno", weights, deviations)
    if summary.effect is not None:
        draws, variances = model.effects.draws(model.backbone.roles.place(x), count, generator)
        latent, covered = latent + draws, covered + variances
    covered = covered + 1e-30
    return (
        latent * ((variance / covered).clamp(1e-30, 1)).sqrt() + common * (variance - covered).clamp_min(1e-30).sqrt()
    )


def probability_draws(
    model: Parts, x: Tensor, summary: Summary, probs: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Draws (count, n, o) about a classifier's `probs` at x, made where a share's variance is constant: arcsin √p."""
    assert summary.leverage is not None
    shifts = _regression_field(model.backbone, x, count, generator) * summary.leverage()[:, None].sqrt()
    if summary.effect is not None:
        shifts = shifts + normal(generator, x, count, 1, probs.shape[1]) * summary.effect.ratio.sqrt()
    if model.head.exclusive and probs.shape[1] == 2:
        shifts = shifts[..., 1:] * shifts.new_tensor([-1, 1])
    draws = (probs.clamp(1e-12, 1 - 1e-7).sqrt().asin() + shifts / 2).clamp(1e-6, math.pi / 2).sin().square()
    return draws / draws.sum(2, keepdim=True) if model.head.exclusive else draws
