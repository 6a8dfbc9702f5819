"""One step of the recursion over run lengths and models, for a batch of series.

Each series has R slots. A slot is the hypothesis that the present segment began at its `start`, with a posterior for
each of the M models. `joint` (S, R, M) is their log posterior, and `path` the log score of the best segmentation that
ends in each, relative to the best of all, which is at `best_slot` and `best_model` (S,).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.changepoint import scores
from mvdp_torch.changepoint.exact.bank import make_banks
from mvdp_torch.changepoint.exact.state import Settings, State
from mvdp_torch.changepoint.exact.units import first_unit, typical_change
from mvdp_torch.changepoint.segment_models import Context, distinct_names
from mvdp_torch.posteriors import nig
from mvdp_torch.posteriors.nig import Design, Residuals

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


class Points(NamedTuple):
    """n points as each slot sees them. The lists have an entry for each bank."""

    y: Tensor  # (S, R, d, n), standardised, and 0 where missing; the designs hold views of it
    regressors: list[Tensor]
    designs: list[Design]
    inside: Tensor  # (S, R, 1, 1, n), 1 for a point in the slot's segment
    fits: list[Residuals] | None = None  # of the designs, if already known


class Recursion:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.banks = settings, make_banks(settings)
        self.models = [model for bank in self.banks for model in bank.models]
        self.starts_alike = settings.loc is None and all(model.starts_at_intercept for model in self.models)
        self.names = distinct_names(self.models)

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
            best_slot=zeros(series, dtype=torch.long),
            best_model=zeros(series, dtype=torch.long),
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
            state.update(bank.initial(series, first))
        return state

    def summary(self, state: State) -> Tensor:
        """The best segmentation's last segment, (S, F): start, model, probability, centre, unit, σ and coefficients."""
        series, model, features = _series(state), state["best_model"], self.settings.features
        slots, width = (series, state["best_slot"]), state["parent"].shape[-1] - 3 - 3 * features
        parts = []
        for bank in self.banks:
            value = bank.get(state)
            mean, noise = value.mean[slots].flatten(2), (value.rate[slots] / value.shape[slots]).sqrt()
            if mean.shape[-1] < width:
                mean = torch.nn.functional.pad(mean, (0, width - mean.shape[-1]))
            parts.append(torch.cat([noise.expand(-1, -1, features), mean], -1))
        head = torch.stack([state["start"][slots], model, state["probability"][slots]], 1)
        return torch.cat([head, state["centre"][slots], state["unit"][slots], _join(parts, 1)[series, model]], 1)

    def _open_segment(self, state: State, time: int, all_begun: bool) -> tuple[Tensor, Tensor]:
        """Give the least likely slot to a segment that starts now."""
        settings, parent = self.settings, self.summary(state)
        worth = torch.maximum(state["joint"], state["path"]).amax(-1)
        # A young segment has had no time to earn its place, and pruning by probability alone would lose every change.
        spared = (state["start"] > time - settings.run_lengths // 3) & (worth > -math.inf)
        slots = (_series(state), worth.masked_fill_(spared, math.inf).argmin(1))
        hazard = settings.hazard or max(MIN_HAZARD, 1 / (time + 2))
        weight = worth.new_full((), math.log(hazard / (1 - hazard) / len(self.models)))
        if not all_begun:
            # Until the second observation there is no segment to end.
            weight = torch.where(state["seen"][:, None] == 0, -math.inf, weight)
        state.fill(
            slots, {"parent": parent, "centre": state["level"], "unit": state["scale"], "joint": weight, "path": weight}
        )
        state["start"][slots], state["probability"][slots], state["declared"][slots] = time, 0.0, False
        if settings.learn_beta:
            state["joint_slope"][slots] = 0.0
        for bank in self.banks:
            bank.reset(state, slots)
        return slots

    def _record(self, state: State, y: Tensor, filled: Tensor, covariates: Tensor) -> None:
        state.push("values", y)
        state.push("filled", filled)
        if self.settings.covariates:
            standard = (covariates - state["covariate_loc"]) / state["covariate_scale"]
            state.push("covariates", standard.clamp(-MAX_REGRESSOR, MAX_REGRESSOR))

    def _points(self, state: State, time: int, ages: Tensor) -> Points:
        """The points `ages` (n,) steps ago."""
        centre, unit = state["centre"].unsqueeze(-1), state["unit"].unsqueeze(-1)

        def past(name: str, steps: Tensor) -> Tensor:
            return state[name].index_select(-1, steps).unsqueeze(1)

        values, elapsed = past("values", ages), torch.rsub(state["start"][..., None, None] + ages, time).to(unit)
        y = ((values - centre) / unit).clamp_(-MAX_VALUE, MAX_VALUE)

        def lag(steps: int) -> Tensor:
            return ((past("filled", ages + steps) - centre) / unit).clamp_(-MAX_REGRESSOR, MAX_REGRESSOR)

        context = Context(lag, elapsed, past("covariates", ages))
        regressors = [bank.regressors(context, y) for bank in self.banks]
        inside, present = (elapsed >= 0.0).to(y), None
        if math.isnan(values.sum()):
            y, missing = y.nan_to_num_(0.0), values.isnan()
            if len(ages) > 1:
                # A weight of 0 is far cheaper than a count of features for every point.
                absent = missing.all(2, keepdim=True)
                missing, inside = missing & ~absent, inside * ~absent
            present = (~missing).to(y) if missing.any() else None
        designs = [bank.design(x, y, present) for bank, x in zip(self.banks, regressors, strict=True)]
        return Points(y, regressors, designs, inside.unsqueeze(2))

    def _fits(self, state: State, designs: list[Design]) -> list[Residuals]:
        return [nig.residuals(bank.get(state), one.first()) for bank, one in zip(self.banks, designs, strict=True)]

    def _predict(self, state: State, fits: list[Residuals]) -> Forecast:
        marginals = [bank.marginals(state, fit) for bank, fit in zip(self.banks, fits, strict=True)]
        loc, variance = (_join(parts) for parts in zip(*marginals, strict=True))
        centre, unit = state["centre"].unsqueeze(2), state["unit"].unsqueeze(2)
        shape = _join([bank.get(state).shape for bank in self.banks])
        return Forecast(
            state["joint"].flatten(1).log_softmax(1),
            (shape if shape.shape[-1] == 1 else shape.amin(-1)).flatten(1) * 2.0,
            torch.addcmul(centre, unit, loc).flatten(1, 2),
            (variance.sqrt() * unit).flatten(1, 2),
        )

    def forecast(self, state: State, time: int, y: Tensor, covariates: Tensor) -> tuple[Forecast, Points, Tensor]:
        """Make room for y (S, d), and predict it. Also returns it as a point, and the slots (S, R) that were opened."""
        slots = self._open_segment(state, time, all_begun=False)
        self._record(state, y, torch.where(y.isnan(), state["filled"][..., 0], y), covariates)
        point = self._points(state, time, slots[0][:1])
        whole = [bank.design(x, point.y, None) for bank, x in zip(self.banks, point.regressors, strict=True)]
        fits = self._fits(state, whole)
        point = point if math.isnan(y.sum()) else point._replace(fits=fits)
        opened = torch.zeros_like(state["declared"]).scatter_(1, slots[1][:, None], True)
        return self._predict(state, fits), point, opened

    def step(self, state: State, time: int, y: Tensor, covariates: Tensor) -> Forecast:
        """Take in y (S, d), NaN where missing, and return the forecast that was made without it."""
        usual = self.starts_alike and not math.isnan(y.sum()) and state["seen"].all()
        forecast = (self._usual_step if usual else self._general_step)(state, time, y, covariates)
        if (time + 1) % ANCHOR_PERIOD == 0:
            self._renew(state, time)
        return forecast

    def _general_step(self, state: State, time: int, y: Tensor, covariates: Tensor) -> Forecast:
        forecast, point, opened = self.forecast(state, time, y, covariates)
        if self.settings.learn_beta:
            self._add_loss_slope(state, forecast, point.regressors, y)
        present = ~y.isnan()
        observed = present.any(1)
        fits = point.fits or self._fits(state, point.designs)
        self._weigh(state, point, fits, (present, opened & ~observed[:, None]))
        if self.settings.loc is None:
            # The level's prior is centred on the segment's first value, or a jump of any size could not be followed.
            recentred = (opened & (state["seen"][:, None] > 0))[..., None] & present[:, None]
            state["centre"] = torch.where(recentred, y[:, None], state["centre"])
        ages = self._ages(state, time)
        points = self._points(state, time, ages)
        fresh = (opened | (state["seen"] == 0)[:, None]) & observed[:, None]
        for bank, design in zip(self.banks, points.designs, strict=True):
            if self.settings.beta_p:
                slots = fresh.nonzero(as_tuple=True)
                first = Design(*(part.expand(*fresh.shape, *part.shape[2:])[slots] for part in design.first()))
                # The first observation may be an outlier, and the centre is a safer start.
                bank.first_guess(state, first._replace(y=first.y * 0) if self.settings.loc is None else first, slots)
            else:
                bank.put(state, nig.absorb(bank.get(state), design))
        self._optimise(state, time, ages, points)
        state["seen"] = state["seen"] + observed
        return forecast

    def _usual_step(self, state: State, time: int, y: Tensor, covariates: Tensor) -> Forecast:
        """`_general_step` where y is complete, no series' first, and all segments start alike.

        Centring a new segment on y then leaves it in a known state, so the points need to be worked out only once.
        """
        slots, ages = self._open_segment(state, time, all_begun=True), self._ages(state, time)
        self._record(state, y, y, covariates)
        points = self._points(state, time, ages)
        fits = self._fits(state, points.designs)
        forecast = self._predict(state, fits)
        if self.settings.learn_beta:
            self._add_loss_slope(state, forecast, points.regressors, y)
        self._weigh(state, points, fits)
        state["centre"][slots], points.y[slots] = y, 0.0
        for bank, design, fit in zip(self.banks, points.designs, fits, strict=True):
            if not self.settings.beta_p:
                bank.put(state, nig.absorb(bank.get(state), design, fit))
            state.fill(slots, bank.started)
        self._optimise(state, time, ages, points)
        state["seen"] = state["seen"] + 1
        return forecast

    def _weigh(
        self, state: State, points: Points, fits: list[Residuals], gaps: tuple[Tensor, Tensor] | None = None
    ) -> None:
        """Score the newest point under every hypothesis.

        `gaps` marks the features (S, d) that are present, and the slots (S, R) that would start on a missing point.
        """
        parts = []
        for bank, fit in zip(self.banks, fits, strict=True):
            value = bank.get(state)
            parts.append((value.shape, value.rate, fit.log_det.squeeze(-1), fit.distance.squeeze(-1)))
        shape, rate, log_det, distance = (_join(part) for part in zip(*parts, strict=True))
        # A conjugate shape only counts points, so the models can share its costly gamma functions.
        shape, size = shape if self.settings.beta_p else shape[:, :, :1], points.designs[0].observed.select(-1, 0)
        # Every hypothesis is scored in the same units, the present ones.
        stretch = (state["unit"] / state["scale"].unsqueeze(1)).log()
        stretch = stretch * gaps[0][:, None] if gaps else stretch
        stretch = stretch.sum(-1, keepdim=True) if self.settings.shared_noise else stretch
        peak = scores.log_peak(shape, rate, log_det, size) - stretch.unsqueeze(2)
        tail = (distance / (rate + rate)).log1p()
        score = nig.total(peak.addcmul(shape.add(size, alpha=0.5), tail, value=-1), -1)
        if self.settings.beta_rlm:
            arguments = (score, peak, shape, size, state["beta_rlm"].view(-1, 1, 1))
            score = scores.beta_score(*arguments)
        score = score.masked_fill(gaps[1][..., None], -math.inf) if gaps else score
        joint, path = state["joint"] + score, state["path"] + score
        top, best = path.flatten(1).max(1)
        state["joint"], state["path"] = joint.flatten(1).log_softmax(1).view_as(joint), path - top.view(-1, 1, 1)
        state["best_slot"], state["best_model"] = best.floor_divide(len(self.models)), best.fmod(len(self.models))
        weights = state["joint"].clamp_min(-100.0).exp()
        if self.settings.learn_beta and self.settings.beta_rlm:
            joint_slope = state["joint_slope"] + scores.beta_score_slope(*arguments)
            state["joint_slope"] = joint_slope - (weights * joint_slope).sum((1, 2), keepdim=True)
        best = state["best_slot"].unsqueeze(1)
        nearby = (state["start"] - state["start"].gather(1, best)).abs() <= NEARBY
        mass = (nig.total(weights, 2) * nearby).sum(1, keepdim=True).clamp_max(1.0)
        state["probability"] = state["probability"].scatter_reduce(1, best, mass, "amax")

    def _ages(self, state: State, time: int) -> Tensor:
        """Of the points that this step's posteriors learn from: the newest alone, or a minibatch."""
        # When the anchor is about to move, its exact step takes the minibatch's place.
        if not self.settings.beta_p or (time + 1) % ANCHOR_PERIOD == 0:
            return state["seen"].new_zeros(1)
        # The older points take turns.
        stride = max(1, math.ceil((self.settings.window - ANCHOR_PERIOD) / OLDER_POINTS))
        older = range(ANCHOR_PERIOD + 2 * time % stride, self.settings.window, stride)
        return state["seen"].new_tensor([*range(ANCHOR_PERIOD), *older])

    def _optimise(self, state: State, time: int, ages: Tensor, points: Points) -> None:
        if ages.numel() == 1:
            return
        # The older points that are in a segment stand for all of its older points.
        weight, sampled = points.inside, points.inside[..., ANCHOR_PERIOD:]
        count = torch.rsub(state["start"], time + 1 - ANCHOR_PERIOD).clamp_max(self.settings.window - ANCHOR_PERIOD)
        sampled *= count[..., None, None, None] / sampled.sum(-1, keepdim=True).clamp_min(1.0)
        for bank, design in zip(self.banks, points.designs, strict=True):
            bank.step(state, design, weight, ages > time % ANCHOR_PERIOD)

    def _renew(self, state: State, time: int) -> None:
        settings, old_beta = self.settings, state["beta_p"]
        if settings.learn_beta:
            self._learn(state, time)
        if settings.beta_p:
            ages = torch.arange(settings.window, device=old_beta.device)
            points = self._points(state, time, ages)
            for bank, design in zip(self.banks, points.designs, strict=True):
                bank.renew(state, design, points.inside, ages >= ANCHOR_PERIOD, old_beta)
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


def _series(state: State) -> Tensor:
    return torch.arange(state["seen"].numel(), device=state["seen"].device)


def _join(parts: "list[Tensor] | tuple[Tensor, ...]", dim: int = 2) -> Tensor:
    """The banks' tensors side by side along the models."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
