"""The Viterbi path's back pointers, kept only for starts that have been the likeliest at some time."""

from typing import Any

import torch
from torch import Tensor

from mvdp_torch.changepoint.exact.recursion import Recursion
from mvdp_torch.changepoint.exact.state import State
from mvdp_torch.changepoint.results import Segment
from mvdp_torch.changepoint.segment_models import AR

# For one series, by a segment's start: when it was declared, and the summary of the segment before it.
Links = dict[int, Any]


def declare(state: State, links: list[Links], time: int) -> tuple[Tensor, Tensor]:
    """The likeliest starts (S,), and whether each is new. A new one is added to its series' links."""
    best = state["best_slot"].unsqueeze(1)
    start, new = state["start"].gather(1, best).squeeze(1), ~state["declared"].gather(1, best).squeeze(1)
    if new.any():
        series = new.nonzero().squeeze(1)
        slots = (series, state["best_slot"][series])
        state["declared"][slots] = True
        parents = state["parent"][slots].tolist()
        for index, first, parent in zip(series.tolist(), start[series].tolist(), parents, strict=True):
            links[index][first] = [time, parent]
    return start, new


def forget_abandoned(state: State, links: list[Links]) -> None:
    """Drop the links that no slot's path goes through."""
    ends = torch.cat([state["start"], state["parent"][..., 0].long()], 1).tolist()
    for series, starts in enumerate(ends):
        kept: Links = {}
        for start in starts:
            while start in links[series] and start not in kept:
                kept[start] = links[series][start]
                start = int(kept[start][1][0])
        links[series] = kept


def segments(recursion: Recursion, state: State, links: list[Links], stop: int) -> list[list[Segment]]:
    """Each series' likeliest segmentation of its first `stop` observations."""
    found = []
    for series, summary in enumerate(recursion.summary(state).tolist()):
        path, end, scale = [], stop, state["covariate_scale"][series].cpu()
        while summary:
            declared_at, earlier = links[series].get(int(summary[0]), (0, None))
            path.append(_describe(recursion, summary, end, declared_at, scale, state["covariate_loc"][series].cpu()))
            summary, end = earlier, int(summary[0])
        found.append(path[::-1])
    return found


def _describe(
    recursion: Recursion,
    summary: list[float],
    stop: int,
    declared_at: int,
    covariate_scale: Tensor,
    covariate_loc: Tensor,
) -> Segment:
    settings, (start, index, probability) = recursion.settings, summary[:3]
    bank, model = [(bank, model) for bank in recursion.banks for model in bank.models][int(index)]
    features, terms = settings.features, model.terms(settings.features, settings.covariates)
    values = torch.tensor(summary[3:], dtype=torch.float64)
    centre, unit, noise = values[: 3 * features].view(3, features)
    mean = values[3 * features :][: bank.groups * bank.size].view(bank.groups, bank.size)
    level = centre + unit * (mean[0, :features] if bank.shared else mean[:, 0])
    coefficients = mean[:, bank.size - bank.terms :][:, : len(terms)].expand(features, -1)
    coefficients = model.to_user_units(coefficients, unit[:, None], covariate_scale)
    if model.kind == "covariates":
        level = level - coefficients @ covariate_loc
    elif model.kind == "correlated":
        level = centre + (level - centre) / (1 - coefficients[:, 0])
    parameters = {"level": level, **dict(zip(terms, coefficients.T, strict=True)), "noise_std": noise * unit}
    if isinstance(model, AR):
        parameters["centre"] = centre
    listed = {name: value.tolist() for name, value in parameters.items()}
    return Segment(int(start), stop, recursion.names[int(index)], listed, probability if start else 1.0, declared_at)
