"""One step of the recursion over run lengths and models, for a batch of series.

Each series has R slots. A slot is the hypothesis that the present segment began at its `start`, with a posterior for
each of the M models. `joint` (S, R, M) is their log posterior, and `path` the log score of the best segmentation that
ends in each, relative to the best of all.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.changepoint import scores
from mvdp_torch.changepoint.bank import make_banks
from mvdp_torch.changepoint.segment_models import Context
from mvdp_torch.changepoint.state import Settings, State
from mvdp_torch.changepoint.units import first_unit, typical_change
from mvdp_torch.posteriors import nig
from mvdp_torch.posteriors.nig import Design

# The anchor moves every this many points. A minibatch is that many newest points, and a few of the older ones.
ANCHOR_PERIOD, OLDER_POINTS = 8, 4
# A changepoint's probability counts starts within this many steps.
NEARBY = 5
# The default hazard is 1 / t, which expects as many changes at every time scale, until it has fallen to this.
MIN_HAZARD = 0.001
# Limits on standardised values, which keep their squares finite and their regressions solvable.
MAX_VALUE, MAX_REGRESSOR = 1e50, 1e6
LEARNING_RATE, MAX_LOG_STEP, MAX_ERROR, BETA_RANGE = 0.5, 0.1, 5.0, (1e-4, 2.0)


class Forecast(NamedTuple):
    """A mixture of Student-t distributions over K = R × M hypotheses, in the user's units."""

    log_weights: Tensor  # (S, K)
    df: Tensor  # (S, K)
    loc: Tensor  # (S, K, d)
    scale: Tensor  # (S, K, d)


class Recursion:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.banks = settings, make_banks(settings)
        self.models = [model for bank in self.banks for model in bank.models]
        names = [model.name for model in self.models]
        self.names = [f"{n} #{names[: i + 1].count(n)}" if names.count(n) > 1 else n for i, n in enumerate(names)]

    def initial(self, first: Tensor, covariates: Tensor) -> State:
        """The state before any observation, scaled by the warm-up's values (S, d, n) and covariates (S, c, n)."""
        settings, series = self.settings, len(first)
        slots, zeros = (series, settings.run_lengths), first.new_zeros
        early = first.masked_fill((~first.isnan()).cumsum(-1) > NEARBY, math.nan).nanmedian(-1).values.nan_to_num()
        centre = early if settings.loc is None else settings.loc.to(first).expand_as(early)
        unit = first_unit(first) if settings.scale is None else settings.scale.to(first).expand_as(early)
        joint = zeros(*slots, len(self.models)).fill_(-math.inf)
        joint[:, 0] = -math.log(len(self.models))
        covariate_loc = covariates.nanmean(-1).nan_to_num()
        covariate_scale = (covariates - covariate_loc[..., None]).square().nanmean(-1).sqrt()
        parameters = max(bank.groups * bank.size for bank in self.banks)
        state = State(
            values=zeros(series, settings.features, settings.history).fill_(math.nan),
            filled=centre[..., None].repeat(1, 1, settings.history),
            covariates=zeros(series, settings.covariates, settings.history),
            covariate_loc=covariate_loc,
            covariate_scale=torch.where(covariate_scale > 1e-13 * covariate_loc.abs(), covariate_scale, 1.0),
            level=centre.clone(),
            scale=unit.clone(),
            seen=zeros(series, dtype=torch.long),
            start=zeros(slots, dtype=torch.long),
            centre=centre[:, None].repeat(1, slots[1], 1),
            unit=unit[:, None].repeat(1, slots[1], 1),
            joint=joint,
            path=joint + math.log(len(self.models)),
            probability=zeros(slots),
            declared=zeros(slots, dtype=torch.bool),
            parent=zeros(*slots, 3 + 3 * settings.features + parameters),
            beta_p=zeros(series).fill_(settings.beta_p),
            beta_rlm=zeros(series).fill_(settings.beta_rlm),
        )
        state["declared"][:, 0] = True
        if settings.learn_beta:
            state.update(joint_slope=torch.zeros_like(joint), loss_slope=zeros(series, 2))
        for bank in self.banks:
            state.update({key: value.to(first) for key, value in bank.initial(series).items()})
        return state

    def summary(self, state: State) -> Tensor:
        """The best segmentation's last segment, (S, F): start, model, probability, centre, unit, σ and coefficients."""
        series, best = torch.arange(len(state["path"]), device=state["path"].device), state["path"].flatten(1).argmax(1)
        slots, model = (series, best // len(self.models)), best % len(self.models)
        width = state["parent"].shape[-1] - 3 - 3 * self.settings.features
        parts = []
        for bank in self.banks:
            value = bank.get(state)
            mean = torch.nn.functional.pad(value.mean[slots].flatten(2), (0, width - bank.groups * bank.size))
            noise = (value.rate[slots] / value.shape[slots]).sqrt().expand(-1, -1, self.settings.features)
            parts.append(torch.cat([noise, mean], -1))
        own = torch.cat(parts, 1)[series, model]
        head = torch.stack([state["start"][slots], model, state["probability"][slots]], 1)
        return torch.cat([head, state["centre"][slots], state["unit"][slots], own], 1)

    def _open_segment(self, state: State, time: int) -> tuple[Tensor, Tensor]:
        """Give the least likely slot to a segment that starts now."""
        settings, parent = self.settings, self.summary(state)
        worth = torch.maximum(state["joint"], state["path"]).amax(-1)
        # A young segment has had no time to earn its place, and pruning by probability alone would lose every change.
        spared = (state["start"] > time - settings.run_lengths // 3) & (worth > -math.inf)
        slots = (torch.arange(len(worth), device=worth.device), worth.masked_fill(spared, math.inf).argmin(1))
        # Until the second observation there is no segment to end.
        hazard = settings.hazard or max(MIN_HAZARD, 1 / (time + 2))
        odds = math.log(hazard / (1 - hazard) / len(self.models))
        weight = torch.full_like(parent[:, :1], odds).masked_fill(state["seen"][:, None] == 0, -math.inf)
        newborn: dict[str, Tensor | float] = {"start": time, "probability": 0.0, "declared": False, "parent": parent}
        newborn |= {"centre": state["level"], "unit": state["scale"], "joint": weight, "path": weight}
        for name, value in newborn.items():
            state[name][slots] = value
        if settings.learn_beta:
            state["joint_slope"][slots] = 0.0
        for bank in self.banks:
            bank.reset(state, slots)
        return slots

    def _designs(self, state: State, time: int, ages: Tensor) -> tuple[list[Tensor], list[Design], Tensor]:
        """Each bank's regressors and design for the points `ages` (n,) steps ago, and which are in each segment."""
        centre, unit = state["centre"][..., None], state["unit"][..., None]

        def past(name: str, steps: Tensor) -> Tensor:
            return state[name].index_select(-1, steps).unsqueeze(1)

        values, elapsed = past("values", ages), (time - ages - state["start"][..., None, None]).to(unit)
        y = ((values - centre) / unit).clamp_(-MAX_VALUE, MAX_VALUE).nan_to_num_(0.0)

        def lag(steps: int) -> Tensor:
            return ((past("filled", ages + steps) - centre) / unit).clamp_(-MAX_REGRESSOR, MAX_REGRESSOR)

        context = Context(lag, elapsed, past("covariates", ages))
        regressors, missing = [bank.regressors(context, y) for bank in self.banks], values.isnan()
        inside = (elapsed >= 0).to(y)
        if len(ages) > 1:
            # A weight of 0 is far cheaper than a count of features for every point.
            absent = missing.all(2, keepdim=True)
            missing, inside = missing & ~absent, inside * ~absent
        present = (~missing).to(y) if missing.any() else None
        designs = [bank.design(x, y, present) for bank, x in zip(self.banks, regressors, strict=True)]
        return regressors, designs, inside.unsqueeze(2)

    def forecast(self, state: State, time: int, y: Tensor, covariates: Tensor) -> tuple[Forecast, list[Design], Tensor]:
        """Make room for y (S, d), and predict it. Also returns its designs, and the slots (S, R) that were opened."""
        slots = self._open_segment(state, time)
        state.push("values", y)
        state.push("filled", torch.where(y.isnan(), state["filled"][..., 0], y))
        standard = (covariates - state["covariate_loc"]) / state["covariate_scale"]
        state.push("covariates", standard.clamp(-MAX_REGRESSOR, MAX_REGRESSOR))
        regressors, designs, _ = self._designs(state, time, slots[0][:1])
        values = [bank.get(state) for bank in self.banks]
        marginals = [bank.marginals(value, x) for bank, value, x in zip(self.banks, values, regressors, strict=True)]
        loc, variance = (_join(parts) for parts in zip(*marginals, strict=True))
        centre, unit = state["centre"][:, :, None], state["unit"][:, :, None]
        forecast = Forecast(
            state["joint"].flatten(1).log_softmax(1),
            2 * _join([value.shape for value in values]).amin(-1).flatten(1),
            torch.addcmul(centre, unit, loc).flatten(1, 2),
            (unit * variance.sqrt()).flatten(1, 2),
        )
        if self.settings.learn_beta:
            self._add_loss_slope(state, forecast, regressors, y)
        return forecast, designs, torch.zeros_like(state["declared"]).scatter_(1, slots[1][:, None], True)

    def step(self, state: State, time: int, y: Tensor, covariates: Tensor) -> Forecast:
        """Take in y (S, d), NaN where missing, and return the forecast that was made without it."""
        forecast, designs, opened = self.forecast(state, time, y, covariates)
        present = ~y.isnan()
        observed = present.any(1)
        self._weigh(state, designs, present, opened & ~observed[:, None])
        if self.settings.loc is None:
            # The level's prior is centred on the segment's first value, or a jump of any size could not be followed.
            recentred = (opened & (state["seen"][:, None] > 0))[..., None] & present[:, None]
            state["centre"] = torch.where(recentred, y[:, None], state["centre"])
        if self.settings.beta_p:
            self._optimise(state, time, (opened | (state["seen"] == 0)[:, None]) & observed[:, None])
        else:
            designs = self._designs(state, time, torch.zeros_like(state["seen"][:1]))[1]
            for bank, design in zip(self.banks, designs, strict=True):
                bank.put(state, nig.absorb(bank.get(state), design))
        state["seen"] = state["seen"] + observed
        if (time + 1) % ANCHOR_PERIOD == 0:
            self._renew(state, time)
        return forecast

    def _weigh(self, state: State, designs: list[Design], present: Tensor, cancelled: Tensor) -> None:
        """Score the new observation under every hypothesis. No segment starts on a missing one."""
        parts = []
        for bank, design in zip(self.banks, designs, strict=True):
            value = bank.get(state)
            fit = nig.residuals(value, design)
            parts.append((value.shape, value.rate, fit.log_det[..., 0], fit.distance[..., 0]))
        shape, rate, log_det, distance = (_join(part) for part in zip(*parts, strict=True))
        size = designs[0].observed[..., 0]
        # Every hypothesis is scored in the same units, the present ones.
        stretch = (state["unit"] / state["scale"][:, None]).log() * present[:, None]
        stretch = stretch.sum(-1, keepdim=True) if self.settings.shared_noise else stretch
        peak = scores.log_peak(shape, rate, log_det, size) - stretch[:, :, None]
        score = nig.total(peak - (shape + size / 2) * (distance / (2 * rate)).log1p(), -1)
        slope = torch.zeros_like(score[:, :1, :1])
        if self.settings.beta_rlm:
            arguments = (score, peak, shape, size, state["beta_rlm"][:, None, None])
            score = scores.beta_score(*arguments)
            slope = scores.beta_score_slope(*arguments) if self.settings.learn_beta else slope
        score = score.masked_fill(cancelled[..., None], -math.inf)
        joint, path = state["joint"] + score, state["path"] + score
        state["joint"] = joint.flatten(1).log_softmax(1).view_as(joint)
        state["path"] = path - path.amax((1, 2), keepdim=True)
        weights = state["joint"].clamp_min(-100).exp()
        if self.settings.learn_beta:
            joint_slope = state["joint_slope"] + slope
            state["joint_slope"] = joint_slope - (weights * joint_slope).sum((1, 2), keepdim=True)
        best = state["path"].amax(2).argmax(1, keepdim=True)
        nearby = (state["start"] - state["start"].gather(1, best)).abs() <= NEARBY
        mass = (nig.total(weights, 2) * nearby).sum(1, keepdim=True).clamp_max(1)
        state["probability"] = state["probability"].scatter_reduce(1, best, mass, "amax")

    def _optimise(self, state: State, time: int, fresh: Tensor) -> None:
        window = self.settings.window
        # The older points take turns, and those in a segment stand for all of its older points.
        stride = max(1, math.ceil((window - ANCHOR_PERIOD) / OLDER_POINTS))
        older = range(ANCHOR_PERIOD + 2 * time % stride, window, stride)
        ages = state["seen"].new_tensor([*range(ANCHOR_PERIOD), *older])
        _, designs, inside = self._designs(state, time, ages)
        recent, sampled = inside[..., :ANCHOR_PERIOD], inside[..., ANCHOR_PERIOD:]
        count = (time + 1 - state["start"]).clamp_max(window)[..., None, None, None] - ANCHOR_PERIOD
        weight = torch.cat([recent, sampled * (count / sampled.sum(-1, keepdim=True).clamp_min(1))], -1)
        slots = fresh.nonzero(as_tuple=True)
        for bank, design in zip(self.banks, designs, strict=True):
            point = Design(*(part[..., :1].expand(*fresh.shape, *part.shape[2:-1], 1)[slots] for part in design))
            # The first observation may be an outlier, and the centre is a safer start.
            bank.first_guess(state, point._replace(y=point.y * 0) if self.settings.loc is None else point, slots)
            # When the anchor is about to move, its exact step takes this one's place.
            if (time + 1) % ANCHOR_PERIOD:
                bank.step(state, design, weight, ages > time % ANCHOR_PERIOD)

    def _renew(self, state: State, time: int) -> None:
        settings, old_beta = self.settings, state["beta_p"]
        if settings.learn_beta:
            self._learn(state, time)
        if settings.beta_p:
            ages = torch.arange(settings.window, device=old_beta.device)
            _, designs, inside = self._designs(state, time, ages)
            for bank, design in zip(self.banks, designs, strict=True):
                bank.renew(state, design, inside, ages >= ANCHOR_PERIOD, old_beta)
        if settings.loc is None:
            state["level"] = state["filled"][..., : 2 * ANCHOR_PERIOD].quantile(0.5, -1)
        if settings.scale is None:
            values = state["values"][..., : settings.window]
            enough = (~values.isnan()).sum(-1) >= min(3 * ANCHOR_PERIOD, settings.window)
            state["scale"] = torch.where(enough, typical_change(values, state["scale"]), state["scale"])

    def _add_loss_slope(self, state: State, forecast: Forecast, regressors: list[Tensor], y: Tensor) -> None:
        """Add the derivatives, in log β_p and log β_rlm, of the forecast's absolute error, which is bounded."""
        weights = forecast.log_weights.exp()[..., None]
        mean = (weights * forecast.loc).sum(1)
        error = (mean - y) / state["scale"]
        direction = torch.where(error.abs() < MAX_ERROR, error.sign(), 0.0) / state["scale"]
        by_rlm = (weights * state["joint_slope"].flatten(1)[..., None] * (forecast.loc - mean[:, None])).sum(1)
        by_p = torch.zeros_like(by_rlm)
        if self.settings.beta_p:
            pairs = zip(self.banks, regressors, strict=True)
            moves = _join([(x[..., 0] * state[f"{bank.name}/sensitivity"].flatten(3, 4)).sum(-1) for bank, x in pairs])
            by_p = (weights * (moves * state["unit"][:, :, None]).flatten(1, 2)).sum(1)
        slopes = torch.stack([by_p, by_rlm * state["beta_rlm"][:, None]], 1)
        state["loss_slope"] = state["loss_slope"] + (slopes * direction[:, None]).mean(-1)

    def _learn(self, state: State, time: int) -> None:
        step = (state["loss_slope"] * (-LEARNING_RATE / math.sqrt(time / ANCHOR_PERIOD))).clamp(
            -MAX_LOG_STEP, MAX_LOG_STEP
        )
        for index, name in enumerate(("beta_p", "beta_rlm")):
            if getattr(self.settings, name):
                state[name] = (state[name] * step[:, index].exp()).clamp(*BETA_RANGE)
        state["loss_slope"] = torch.zeros_like(step)


def _join(parts: "list[Tensor] | tuple[Tensor, ...]") -> Tensor:
    """The banks' tensors side by side along the models."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, 2)
