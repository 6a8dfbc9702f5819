"""The EM loop that models run inside their own starts, trial moves and online updates."""

import math
from collections.abc import Callable

import torch

from mvdp_torch.posteriors import Posterior, Statistics


@torch.no_grad()
def run_em(
    posterior: Posterior,
    e_step: Callable[[], Statistics],
    iterations: int,
    *,
    tolerance: float = -math.inf,
    goal: float = math.inf,
    learn_prior: Callable[[], None] | None = None,
) -> tuple[Statistics, list[float]]:
    """Make at most `iterations` M-steps, stopping once the ELBO moves by less than `tolerance` or exceeds `goal`.

    Returns the statistics under the final parameters, and the ELBO at the start and after each step.
    """
    bounds: list[float] = []
    while True:
        statistics = e_step()
        bounds.append(float(posterior.elbo(statistics)))
        settled = len(bounds) > 1 and abs(bounds[-1] - bounds[-2]) < tolerance
        if settled or bounds[-1] > goal or len(bounds) > iterations:
            return statistics, bounds
        if learn_prior is not None:
            learn_prior()
        posterior.update(statistics)
