"""Refining a fitted ensemble of DPGLMs: a trial run without some rows decides how long to tune, if at all."""

import warnings
from collections.abc import Callable, Mapping

import torch

from mvdp_torch.core.inputs import Rows
from mvdp_torch.data.holding import stretches
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.models.ensemble.experts import Experts
from mvdp_torch.models.ensemble.tuning import Sample, calibrate, descend, ensemble_loss, rescaled
from mvdp_torch.models.gaussian.dpglm import DPGLM
from mvdp_torch.models.review import without
from mvdp_torch.models.trainable import RefinementRows, Rounds

# With fewer rows, too few are held back to judge by.
MIN_ROWS = 200
HELD_BACK_SHARE, MAX_HELD_BACK = 0.15, 1000
MIN_STEPS, MAX_STEPS, ROWS_PER_STEP = 600, 2000, 4
# Tuning stops when the held-back loss has not fallen for this many steps, plus half of those taken.
PATIENCE = 100
# Rows beyond this many standard deviations are left to the variational fit.
MAX_DEVIATION = 100.0
# The most numbers in the members' gates.
MAX_SIZE = 5_000_000
# The greatest share of the rows that may lie in components where most rows have gaps.
MAX_UNSEEN = 0.02


def _standardised(first: DPGLM, rows: Rows) -> tuple[Sample, torch.Tensor]:
    """The rows as the experts take them, and which are usable (n,): those that are complete and not far out."""
    x, y = first.x_scaler(rows.x), first.y_scaler(rows.y)
    sample = Sample(first._terms(x), y, rows.weight_or_ones, first.posterior.block("experts").variance_floor[0])
    return sample, (torch.cat([x, y], 1).abs() < MAX_DEVIATION).all(1)


def _unseen_share(member: DPGLM, rows: Rows, usable: torch.Tensor) -> float:
    """The share of the rows in components that have mostly unusable rows, and that tuning could thus move freely."""
    if usable.all():
        return 0.0
    counts, seen = (member.statistics(member.encode(*part))["moments"][:, 0] for part in (rows, rows.take(usable)))
    return float(counts[seen < counts / 2].sum() / counts.sum())


def _hold_back(order: torch.Tensor, num_rows: int, recording: bool) -> tuple[torch.Tensor, ...]:
    """From the usable rows' shuffled indices, those to hold back and those to tune on."""
    if recording:
        # Hold back whole stretches: a single row could be predicted from its neighbours.
        inside = stretches(num_rows, HELD_BACK_SHARE).to(order.device)[order]
        if inside.any() and not inside.all():
            return order[inside], order[~inside]
    return order.tensor_split([min(int(HELD_BACK_SHARE * len(order)), MAX_HELD_BACK)])


def refine(
    members: list[DPGLM],
    data: RefinementRows,
    generator: torch.Generator,
    install: Callable[[Mapping[str, torch.Tensor]], None],
) -> Rounds:
    """Tune the members' gates and experts, and `install` them if that helped on held-back rows."""
    rows, whole, recording = data
    scalings = [torch.cat([*member.x_scaler.buffers(), *member.y_scaler.buffers()]) for member in members]
    if not all(torch.equal(scaling, scalings[0]) for scaling in scalings):
        raise InputError("The members were started on different rows, so they cannot be refined; drop warm_start.")
    sample, usable = _standardised(members[0], rows)
    order = usable.nonzero()[:, 0]
    order = order[torch.randperm(len(order), generator=generator)]
    size = len(members) * max(member.posterior.size for member in members) * sample.terms.shape[1] ** 2
    if size > MAX_SIZE:
        warnings.warn("The ensemble has too many inputs and components to be refined.", FitWarning, stacklevel=4)
    if size > MAX_SIZE or len(order) < MIN_ROWS or _unseen_share(members[0], rows, usable) > MAX_UNSEEN:
        return {"steps": 0}
    held, rest = _hold_back(order, len(usable), recording)
    kept = rows.take(torch.ones_like(usable).index_fill(0, held, False))
    start, held_back = (
        Experts.of([without(member, kept, keep_prior=True) for member in members] if whole else members),
        sample.take(held[:MAX_HELD_BACK]),
    )
    best, best_steps = start, 0
    unrefined = best_loss = ensemble_loss(start, held_back)
    yield {"refinement/held_back_loss": unrefined}
    most = min(max(MIN_STEPS, len(order) // ROWS_PER_STEP), MAX_STEPS)
    for steps, experts in descend(start, sample.take(rest), most, generator):
        loss = ensemble_loss(experts, held_back)
        yield {"refinement/held_back_loss": loss}
        if loss < best_loss:
            best, best_steps, best_loss = experts, steps, loss
        elif steps > 1.5 * best_steps + PATIENCE:
            break
    if best_steps:
        log_factors = calibrate(best, held_back)
        if whole:
            for _, experts in descend(Experts.of(members), sample.take(order), best_steps, generator):
                best = experts if all(value.isfinite().all() for value in experts) else best
        install(rescaled(best, log_factors, sample.floor)._asdict())
    return {"steps": best_steps, "held_back_loss": best_loss, "unrefined_loss": unrefined}
