"""Gradient descent on gates and experts for a loss of y given x, and the calibration of the result."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mvdp_torch.models.ensemble.experts import Experts, Outputs

BATCH_ROWS, STEP_SIZE, REPORT_STEPS = 128, 0.03, 25
# The log density's weight beside half the log of each output's squared error.
DENSITY_WEIGHT = 0.3
# Errors beyond this many standard deviations count only by their logarithm.
GROSS_ERROR = 2.0
# The log of the factor that the log gates start with: softer gates blend more experts.
FIRST_TEMPER = -0.5
# The step sizes of the weights, the coefficients and the noise's shape, relative to the other offsets'.
WEIGHT_STEP, COEFFICIENT_STEP, SHAPE_STEP = 3.0, 0.5, 0.3
# The least weight of the newest step in the running average that is returned.
AVERAGING = 0.03
# The strength of the prior that keeps the calibration's factors near 1, as a number of rows.
CALIBRATION_PRIOR = 3.0


class Sample(NamedTuple):
    """Standardised rows: the experts' terms (n, t), y (n, o) and weights (n,); and the least variances (o,) of y."""

    terms: Tensor
    y: Tensor
    weight: Tensor
    floor: Tensor

    def take(self, index: Tensor) -> "Sample":
        return Sample(self.terms[index], self.y[index], self.weight[index], self.floor)


class Offsets(nn.Module):
    """Changes to `start`. Those that a member's experts share let them learn from each other."""

    def __init__(self, start: Experts) -> None:
        super().__init__()
        self.start, (members, size, inputs, _) = start, start.gate_map.shape
        outputs, terms = start.coefficients.shape[2:]
        self.whitening = start.gate_map[..., 1:]
        self.centre = -torch.linalg.solve_triangular(self.whitening, start.gate_map[..., :1], upper=False)
        both: dict[str, tuple[int, ...]] = {
            "relevance": (1, inputs),
            "coefficients": (outputs, terms),
            "noise": (outputs,),
        }
        shared = both | {"temper": (), "spread": (), "df": (), "rotation": (inputs, inputs)}
        per_expert = both | {
            "weight": (),
            "centre": (inputs, 1),
            "whitening": (inputs, inputs),
            "shape": (outputs, outputs),
        }
        self.shared, self.per_expert = (
            nn.ParameterDict({name: self.centre.new_zeros(members, count, *shape) for name, shape in shapes.items()})
            for count, shapes in ((1, shared), (size, per_expert))
        )

    def forward(self) -> Experts:
        start, shared, per_expert, inputs = self.start, self.shared, self.per_expert, self.centre.shape[2]
        whitening = self.whitening * (shared["relevance"] + per_expert["relevance"]).exp()
        whitening = whitening + whitening @ (shared["rotation"] / inputs**0.5)
        whitening = whitening + per_expert["whitening"] * (2 * inputs * start.log_power.exp()).rsqrt()[..., None, None]
        temper, change = (
            shared["temper"] + FIRST_TEMPER,
            COEFFICIENT_STEP * (shared["coefficients"] + per_expert["coefficients"]),
        )
        # A change of slope pivots on the expert's centre, so that it need not be undone by one of intercept.
        pivot = nn.functional.pad(change[..., 1 : 1 + inputs] @ self.centre, (0, change.shape[-1] - 1))
        return Experts(
            log_weight=start.log_weight * temper.exp() + WEIGHT_STEP * per_expert["weight"],
            log_power=start.log_power + temper,
            gate_map=torch.cat([-whitening @ (self.centre + per_expert["centre"]), whitening], -1),
            coefficients=start.coefficients + change - pivot,
            leverage_map=start.leverage_map,
            log_noise=start.log_noise + shared["noise"] + per_expert["noise"],
            noise_shape=start.noise_shape + start.noise_shape @ (SHAPE_STEP * per_expert["shape"].tril(-1)),
            log_excess_df=start.log_excess_df + shared["df"],
            log_expert_spread=nn.functional.logsigmoid(shared["spread"][:, 0]),
            log_member_spread=start.log_member_spread,
        )


def _floored(experts: Experts, floor: Tensor) -> Experts:
    """Keep the noise variance above `floor`, since that of a constant or rounded y would shrink for ever."""
    return experts._replace(log_noise=experts.log_noise.clamp_min(floor.log() / 2))


def _loss(log_density: Tensor, errors: Tensor, share: Tensor, floor: Tensor) -> Tensor:
    """From log densities (..., n), errors (..., o, n) and the rows' shares (n,)."""
    squares = (errors / GROSS_ERROR).square().log1p() @ share * GROSS_ERROR**2
    return (squares + floor).log().sum(-1) / 2 - DENSITY_WEIGHT * (log_density @ share)


def descend(start: Experts, rows: Sample, steps: int, generator: torch.Generator) -> Iterator[tuple[int, Experts]]:
    """Adam on each member's own loss. Every few steps, yields their number and a running average of the experts."""
    offsets, share = Offsets(start), rows.y.new_full((BATCH_ROWS,), 1 / BATCH_ROWS)
    average = copy.deepcopy(offsets).requires_grad_(False)
    optimizer = torch.optim.Adam(offsets.parameters(), STEP_SIZE, betas=(0.9, 0.99), fused=True)
    cumulative = (rows.weight.cumsum(0) / rows.weight.sum())[:-1].cpu()
    for step in range(1, steps + 1):
        draws = torch.rand(BATCH_ROWS, generator=generator, dtype=cumulative.dtype)
        batch = rows.take(torch.searchsorted(cumulative, draws))
        with torch.enable_grad():
            experts = _floored(offsets(), rows.floor)
            optimizer.zero_grad()
            log_density, errors = experts.scores(experts.evaluate(batch.terms), batch.y)
            _loss(log_density, errors, share, rows.floor).sum().backward()
        optimizer.step()
        for mean, value in zip(average.parameters(), offsets.parameters(), strict=True):
            mean.lerp_(value.detach(), max(AVERAGING, 3 / (step + 2)))
        if step % REPORT_STEPS == 0:
            yield step, _floored(average(), rows.floor)


def _together(experts: Experts, outputs: Outputs, y: Tensor) -> tuple[Tensor, Tensor]:
    """The whole ensemble's log densities (n,) and errors (o, n)."""
    log_density, errors = experts.scores(outputs, y)
    return log_density.logsumexp(0) - math.log(len(log_density)), errors.mean(0)


@torch.no_grad()
def ensemble_loss(experts: Experts, rows: Sample) -> float:
    log_density, errors = _together(experts, experts.evaluate(rows.terms), rows.y)
    return float(_loss(log_density, errors, rows.weight / rows.weight.sum(), rows.floor))


def rescaled(experts: Experts, log_factors: Tensor, floor: Tensor) -> Experts:
    """With other spreads of the members and the experts, df, and noise of each output: `log_factors` is (3 + o,)."""
    changed = experts._replace(
        log_member_spread=experts.log_member_spread + log_factors[0],
        log_expert_spread=experts.log_expert_spread + log_factors[1],
        log_excess_df=experts.log_excess_df + log_factors[2],
        log_noise=experts.log_noise + log_factors[3:],
    )
    return _floored(changed, floor)


def calibrate(experts: Experts, rows: Sample) -> Tensor:
    """The factors for `rescaled` under which `rows`, which the experts have not seen, are likeliest."""
    outputs, share = experts.evaluate(rows.terms), rows.weight / rows.weight.sum()
    log_factors = rows.y.new_zeros(3 + rows.y.shape[1], requires_grad=True)
    optimizer = torch.optim.LBFGS([log_factors], max_iter=12, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        log_density = _together(rescaled(experts, log_factors, rows.floor), outputs, rows.y)[0]
        loss = CALIBRATION_PRIOR * log_factors.square().sum() / len(share) - log_density @ share
        loss.backward()
        return loss.detach()

    optimizer.step(closure)
    return log_factors.detach().nan_to_num(0.0, 0.0, 0.0)
