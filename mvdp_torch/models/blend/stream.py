"""`partial_fit`: each block of new rows is first predicted and judged, and then learned."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.special import ndtri

from mvdp_torch.changepoint.watch import RECENT_ROWS, watch
from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.models.blend.backbone import MAX_TARGET, Summary
from mvdp_torch.models.blend.head.base import HeldBack
from mvdp_torch.models.blend.online import OnlineRegression
from mvdp_torch.models.blend.outliers.regression import MAD_FACTOR

if TYPE_CHECKING:
    from mvdp_torch.models.blend.parts import BlendParts, Latent

# A block is this share of the rows since the last change, within these limits.
BLOCK_SHARE, MIN_BLOCK, MAX_BLOCK = 0.25, 16, 256
# A row keeps its whole weight unless its score, and its error in standard deviations, are both beyond this.
USUAL = 3.3
# Its multiples are evenly spread between whole numbers.
GOLDEN = 0.6180339887
MAX_SCORE, REWEIGHTINGS = 6.0, 3
# At a change, the head and each group keep the evidence of so many rows.
HEAD_MEMORY, GROUP_MEMORY = 10.0, 3.0


def _robust_weights(errors: Tensor, beta: float) -> Tensor:
    """The normal density of standardised `errors` to the power `beta`, relative to that at the last usual error."""
    return (-beta / 2 * (errors.square() - USUAL**2).clamp_min(0)).exp().nan_to_num(1.0)


def _scores(predictive: Any, rows: Rows, numbers: Tensor) -> Tensor:
    """The normal quantiles (n, o) of the targets' probabilities, which are standard normal while the model is right.

    Within a mass, or beyond a censored value, the probabilities are spread evenly by the rows' `numbers` (n,).
    """
    y, censored = split_censored(rows.y, predictive.event_shape[0])
    known = y.nan_to_num(0.0).double()
    below, above = predictive.cdf(torch.stack([known.nextafter(known - 1 - known.abs()), known])).double()
    above = above if censored is None else above.masked_fill(censored, 1.0)
    scores = ndtri(below.lerp(above, (numbers.double()[:, None] * GOLDEN + 0.5) % 1)).clamp(-MAX_SCORE, MAX_SCORE)
    return scores.masked_fill(y.isnan() | (rows.weighted(torch.ones_like(y[:, 0])) == 0)[:, None], torch.nan)


@contextmanager
def _undone_on_error(*modules: Any) -> Iterator[None]:
    states = [{name: value.clone() for name, value in module.state_dict().items()} for module in modules]
    try:
        yield
    except BaseException:
        for module, state in zip(modules, states, strict=True):
            module.load_state_dict(state)
        raise


class Stream(Sized):
    """All that a blend remembers for `partial_fit`. Its size is bounded, but for the list of changes."""

    seen: Tensor  # (), the rows so far, those of the fit too
    weight_scale: Tensor  # (), by which the fit multiplied the rows' weights
    changes: Tensor
    recent: Tensor  # the last rows as [x, y, their marks of censoring, weight]
    watcher: Tensor  # the detector's state, as bytes

    def __init__(self) -> None:
        super().__init__(buffers="seen weight_scale changes recent watcher")
        self.regression = OnlineRegression()

    def start(self, num_rows: int, weight_scale: float) -> None:
        self.assign(seen=torch.tensor(num_rows), weight_scale=torch.tensor(weight_scale, dtype=torch.float64))

    @torch.no_grad()
    def update(self, model: "BlendParts", rows: Rows) -> None:
        """Learn from checked `rows`, whose y ends with marks of censoring. An error or an interrupt changes nothing."""
        backbone = model.backbone
        with _undone_on_error(
            self, model.effects, model.head, model.sample, backbone.shared, backbone.basis, backbone.roles
        ):
            if not self.regression:
                self.regression.start(backbone)
            state = (
                torch.load(io.BytesIO(self.watcher.cpu().numpy().tobytes()), weights_only=True)
                if len(self.watcher)
                else {}
            )
            y = rows.y.clone()
            y[:, : model.out_features].masked_fill_(model.screen.fills(rows.y), torch.nan)
            rows = Rows(rows.x, y, rows.weighted(~y[:, : model.out_features].isnan().all(1)) * self.weight_scale)
            while len(rows.x):
                size = min(max(int(BLOCK_SHARE * self.regression.count.mean()), MIN_BLOCK), MAX_BLOCK)
                state, rows = self._take(model, rows.take(slice(size)), state), rows.take(slice(size, None))
            torch.save(state, buffer := io.BytesIO())
            self.assign(watcher=torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8))

    def _take(self, model: "BlendParts", rows: Rows, state: dict[str, Any]) -> dict[str, Any]:
        assert rows.weight is not None
        latent, numbers = model._latent(rows), self.seen + torch.arange(len(rows.x), device=rows.x.device)
        summary = model.summarise(latent.x)
        scores = _scores(model.predictive(summary), rows, numbers).to(rows.x)
        state, since = watch(state, scores)
        table = torch.cat([rows.x, rows.y, rows.weight[:, None]], 1)
        self.assign(
            recent=torch.cat([self.recent.view(-1, table.shape[1]), table])[-RECENT_ROWS:], seen=numbers[-1] + 1
        )
        if since:
            x, y, weight = self.recent[-since:].split([rows.x.shape[1], rows.y.shape[1], 1], 1)
            self.assign(changes=torch.cat([self.changes.long(), self.seen[None] - since]))
            rows, numbers = Rows(x, y, weight[:, 0]), self.seen - since + torch.arange(since, device=x.device)
            model.sample.outdate()
            summary, trust = self._start_again(model, model._latent(rows))
        else:
            trust = self._learn(model, latent, summary, scores, numbers)
        model.sample.add(
            rows._replace(weight=rows.weighted(trust.amin(1) > 0.5)), summary, numbers.double() * GOLDEN % 1
        )
        model.backbone.roles.reach(latent.x)
        return state

    def _working(self, model: "BlendParts", latent: "Latent", summary: Summary) -> tuple[Tensor, Tensor]:
        """Normal targets (n, o), and their weights."""
        noise = model.pilot.effects.noise if model.pilot else summary.error.square()
        z, precision, _ = latent.observed.working(summary.total, noise, model.pilot.overdispersion)
        return z, precision * latent.weight[:, None]

    def _add(self, model: "BlendParts", x: Tensor, summary: Summary, z: Tensor, weight: Tensor) -> None:
        backbone, size = model.backbone, z.shape[1]
        self.regression.grow(backbone, terms := backbone.inputs.terms(backbone.values(x)))
        networks = 0 * summary.mean if summary.outputs is None else summary.outputs[:, :size].mean(0).T
        z = z.clamp(summary.mean - 2 * MAX_TARGET, summary.mean + 2 * MAX_TARGET)
        self.regression.add(backbone.basis(terms), networks, z, weight, bool(backbone.shared.changed))
        self.regression.publish(backbone)

    def _teach_head(
        self, model: "BlendParts", latent: "Latent", summary: Summary, trust: Tensor, numbers: Tensor
    ) -> None:
        held = HeldBack(
            summary,
            latent.targets,
            latent.weight * trust.amin(1),
            numbers,
            latent.log_jacobian,
            latent.observed.sides,
        )
        if (rows := model.head.rows(held).with_weight()).count > 1e-6:
            model.head.absorb(rows)

    def _learn(
        self, model: "BlendParts", latent: "Latent", summary: Summary, scores: Tensor, numbers: Tensor
    ) -> Tensor:
        """Returns the share (n, o) of their weight that the targets kept."""
        z, weight = self._working(model, latent, summary)
        errors = (z - summary.total) / summary.error * (weight / latent.weight[:, None]).sqrt()
        trust = _robust_weights(errors, model.config["beta"]).where(scores.abs() > USUAL, 1.0)
        self._teach_head(model, latent, summary, trust, numbers)
        weight = weight * trust
        if model.effects:
            model.effects.absorb(place := model.backbone.roles.place(latent.x), z - summary.mean, weight)
            effect = model.effects(place).left_out(z - summary.mean, weight)
            z, weight = z - effect.mean, weight / (1 + weight * effect.ratio)
        self._add(model, latent.x, summary, z, weight)
        return trust

    def _start_again(self, model: "BlendParts", latent: "Latent") -> tuple[Summary, Tensor]:
        """Discount all before the `latent` rows, and return their held-back summary and the share of their weight.

        Which of them are outliers shows only once they have been fitted.
        """
        self.regression.restart(model.backbone)
        model.effects.discount(GROUP_MEMORY)
        model.head.discount(HEAD_MEMORY)
        summary = model.summarise(latent.x)
        for _ in range(REWEIGHTINGS):
            z, weight = self._working(model, latent, summary)
            errors = (z - summary.total) * (weight / latent.weight[:, None]).sqrt()
            scale = (MAD_FACTOR * errors.abs().nanmedian(0).values).maximum(summary.error)
            trust = _robust_weights(errors / scale, model.config["beta"])
            self.regression.clear()
            ratio = 0 if summary.effect is None else summary.effect.ratio
            self._add(
                model, latent.x, summary, z - (summary.total - summary.mean), weight := weight * trust / (1 + ratio)
            )
            summary = model.summarise(latent.x)
        if model.effects:
            model.effects.absorb(model.backbone.roles.place(latent.x), z - summary.mean, weight * (1 + ratio))
        # The head learns from errors as they would have been without each row.
        assert summary.leverage is not None
        pull = (weight * summary.leverage[:, None]).clamp_max(0.9)
        mean = summary.mean - (pull / (1 - pull) * (z - summary.total)).nan_to_num(0.0)
        summary = summary._replace(mean=mean, leverage=summary.leverage / (1 - pull.mean(1)))
        self._teach_head(model, latent, summary, trust, torch.arange(len(z), device=z.device))
        return summary, trust
