"""The joint posterior of several terms, given more rows."""

import copy

import torch
from torch import Tensor

from mvdp_torch.models.table.effects.term import Placed, Term

SOLVER_STEPS, SOLVER_TOLERANCE = 40, 1e-7


class Smoother:
    """The joint posterior mean of `terms` given n new rows, by conjugate gradients. Each term preconditions itself."""

    def __init__(self, terms: list[Term], placed: list[Placed], weight: Tensor, noise: Tensor) -> None:
        self.terms, self.placed, self.weight, self.noise = terms, placed, weight[:, None], noise
        # Rows with a missing group key are placed in the empty group 0, and must get no effect from it.
        self.filled = [
            (term.counts[rows.groups] > 0).any(1)[:, None, None] for term, rows in zip(terms, placed, strict=True)
        ]
        self.covariances = [
            term.posterior_covariance(rows.groups, noise) * filled
            for term, rows, filled in zip(terms, placed, self.filled, strict=True)
        ]

    def _at_rows(self, cells: list[Tensor]) -> list[Tensor]:
        return [rows.at_rows(values) for values, rows in zip(cells, self.placed, strict=True)]

    def _at_cells(self, values: Tensor) -> list[Tensor]:
        return [
            rows.summed(self.weight * values) * filled for rows, filled in zip(self.placed, self.filled, strict=True)
        ]

    def __call__(self, residuals: Tensor, earlier: bool = False) -> list[Tensor]:
        """Each term's means (n, c) given `residuals` (n, c); with `earlier`, given its earlier rows too."""
        return self._at_rows(self._solve(residuals, earlier)[0])

    def gram(self, values: Tensor) -> Tensor:
        """Xᵀ V⁻¹ X (c, c) of the `values` X (n, c), where V is the rows' covariance over the noise's."""
        sums = self._products(values)
        # Where the effects dwarf the noise, rounding leaves small eigenvalues of either sign.
        eigenvalues, vectors = torch.linalg.eigh((sums + sums.T) / 2)
        return vectors * eigenvalues.abs() @ vectors.T + torch.diag(1e-9 * (self.weight * values.square()).sum(0))

    def _products(self, values: Tensor) -> Tensor:
        if len(self.terms) > 1 and self.terms[0].shared:
            # The shared term has few unknowns. Taking them as more columns spares many steps of the solver.
            prior, rest = self.terms[0].prior_root(self.placed[0].groups, self.noise), copy.copy(self)
            for name in "terms", "placed", "filled", "covariances":
                setattr(rest, name, getattr(self, name)[1:])
            size, sums = prior.shape[2], rest._products(torch.cat([self.placed[0].at_rows(prior), values], 1))
            scales, vectors = torch.linalg.eigh(sums[:size, :size])
            half = (sums[size:, :size] @ vectors) * (1 + scales.abs()).rsqrt()
            return sums[size:, size:] - half @ half.T
        means, left = self._solve(values, earlier=False)
        sums = (self.weight * values).T @ (values - sum(self._at_rows(means)))
        # Subtracting the solver's residual keeps this positive definite even if the solver stopped early.
        return sums - sum(mean.flatten(0, 1).T @ rest.flatten(0, 1) for mean, rest in zip(means, left, strict=False))

    def _solve(self, residuals: Tensor, earlier: bool) -> tuple[list[Tensor], list[Tensor]]:
        """The posterior means at the cells, and the residuals of the linear system."""
        left = self._at_cells(residuals)
        if earlier:
            left = [
                part + term.sums[rows.groups] for part, term, rows in zip(left, self.terms, self.placed, strict=True)
            ]
        means, direction, prior_part = ([torch.zeros_like(part) for part in left] for _ in range(3))
        first = before = None
        for _ in range(SOLVER_STEPS if self.terms else 0):
            steps = list(map(torch.matmul, self.covariances, left))
            if len(self.terms) == 1:
                return steps, []
            size = _dot(steps, left)
            first = size if first is None else first
            if (size <= SOLVER_TOLERANCE * first).all():
                break
            carry, before = 0 if before is None else size / before.clamp_min(1e-300), size
            direction = [step + carry * old for step, old in zip(steps, direction, strict=True)]
            # The prior's precision times the direction, which spares inverting its covariance.
            prior_part = [
                part - rows.times_gram(step) + carry * old
                for step, part, rows, old in zip(steps, left, self.placed, prior_part, strict=True)
            ]
            product = list(map(torch.add, self._at_cells(sum(self._at_rows(direction))), prior_part))  # type: ignore[arg-type]
            curvature = _dot(direction, product)
            length = (size / curvature).where(curvature > 0, 0.0)
            means = [old + length * step for old, step in zip(means, direction, strict=True)]
            left = [old - length * step for old, step in zip(left, product, strict=True)]
        return means, left

    def draws(self, residuals: Tensor, generator: torch.Generator) -> list[Tensor]:
        """A joint posterior draw of the terms for each column of `residuals` (n, c), by Matheron's rule."""

        def normal(*shape: int) -> Tensor:
            return torch.randn(*shape, residuals.shape[1], generator=generator, dtype=torch.float64).to(residuals)

        pairs = zip(self.terms, self.placed, strict=True)
        priors = self._at_rows([term.prior_root(rows.groups, 1.0) @ normal(*rows.shape) for term, rows in pairs])
        noise = normal(len(residuals)) * (self.noise / self.weight).sqrt()
        return list(map(torch.add, priors, self(residuals - sum(priors) - noise)))


def _dot(first: list[Tensor], second: list[Tensor]) -> Tensor:
    return torch.stack([(one * other).sum((0, 1)) for one, other in zip(first, second, strict=True)]).sum(0)
