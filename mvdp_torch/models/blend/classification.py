"""What a blend does for classes and labels: its parts' scores, their stacking, and the predictive."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.labels import best_threshold
from mvdp_torch.distributions.warp import Warp
from mvdp_torch.errors import FitWarning
from mvdp_torch.models.blend.embedding import Embedding
from mvdp_torch.models.blend.folds import FOLDS, Folds, members_without
from mvdp_torch.models.blend.labels import LabelsHead
from mvdp_torch.models.blend.logistic import fit_logistic
from mvdp_torch.models.blend.stacking import minimise
from mvdp_torch.models.review import NO_BETTER_THAN_THE_BASE_RATE, beats_the_base_rate
from mvdp_torch.models.trainable import RefinementRows, Rounds

# The logistic regressions and the stacking take at most this many rows of each fold, and this many scores in all.
STACKING_ROWS, STACKING_SCORES = 600, 20_000
KERNELS = 384
# The members are costly, so they are fitted again just twice, each time without half of the folds.
HALVES = 2
# Standardised inputs are clipped here, and a member's log probabilities or log odds there.
MAX_INPUT, MAX_SCORE = 8.0, 12.0
# Held-back losses flatter two parts, by about this many nats in all. The networks' gates were fitted to those rows: so
# much a column, and for one in use more in proportion to the loss.
# And a member that starts afresh may end up unlike its twin.
GATE_OPTIMISM, RELATIVE_OPTIMISM, RESTART_OPTIMISM = 0.15, 2.5, 10.0
PARTS = ("networks", "linear", "kernel", "members")


def _kernels(x: Tensor, centres: Tensor) -> Tensor:
    """Gaussian kernels (..., centres), whose width is the centres' total variance."""
    distances = x.square().sum(-1, keepdim=True) - 2 * x @ centres.T + centres.square().sum(1)
    return (-distances / (centres.var(0).sum() + 1e-6)).exp()


def mixed(head: LabelsHead, scores: Tensor, calibration: Tensor) -> Tensor:
    """The log probabilities of parts' `scores` (parts, ..., o, n), given their shares' logits and log temperatures."""
    logits, sharpness = calibration.view(2, -1, *[1] * (scores.ndim - 1))
    centred = head.base.to(scores)
    return (head.log_probabilities(centred + (scores - centred) * sharpness.exp()) + logits.log_softmax(0)).logsumexp(0)


class Classification(nn.Module):
    """Holds the logistic regressions, and what the stacking found, in `calibration`."""

    def __init__(self, exclusive: bool) -> None:
        super().__init__()
        self.exclusive, self.calibration = exclusive, ResizableBuffers()
        self.warps: list[Warp] = []

    def prepare(self, rows: Rows, sample: Rows, names: list[str]) -> list[str]:
        return []

    def for_members(self, y: Tensor) -> Tensor:
        return y

    def standardised(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return (y - y.mean(0)) / (y.std(0, correction=0) + 1e-9), torch.zeros_like(y)

    def head(self, y: Tensor, columns: int) -> tuple[LabelsHead, Tensor]:
        """The networks' head, and its targets (o, n)."""
        return LabelsHead(((y.sum(0) + 0.5) / (len(y) + 1)).float(), self.exclusive), y.T.float().contiguous()

    def _inputs(self, x: Tensor, embedding: Embedding) -> Tensor:
        return embedding.standardised(x).nan_to_num(0.0).clamp(-MAX_INPUT, MAX_INPUT)

    def _member_scores(self, predictive: Any) -> Tensor:
        return predictive.logits.clamp(-MAX_SCORE, MAX_SCORE).T

    def stack(
        self,
        blend: Any,
        embedding: Embedding,
        rows: Rows,
        own: RefinementRows,
        folds: Folds,
        generator: torch.Generator,
    ) -> Rounds:
        """Set the `calibration` from held-back `rows`, which the members take as `own`, and return facts about it."""
        held = folds.first(min(STACKING_ROWS, -(-STACKING_SCORES // (FOLDS * rows.y.shape[1]))))
        head, targets = LabelsHead(embedding.fixed["head"].float(), self.exclusive), rows.y[held.index].mT.float()
        x = self._inputs(rows.x[held.index], embedding).float()
        centres = x.transpose(0, 1).flatten(0, 1)[:KERNELS]
        # Whitened, the kernels give a Gaussian process's prior (Williams and Seeger, 2001).
        variances, axes = torch.linalg.eigh(_kernels(centres.double(), centres.double()))
        whitening = (axes / (variances.clamp_min(0) + 1e-4).sqrt()).float()
        linear = fit_logistic(x, targets, held, head)
        yield {"refinement/linear_loss": linear.loss}
        kernel = fit_logistic(_kernels(x, centres) @ whitening, targets, held, head)
        yield {"refinement/kernel_loss": kernel.loss}
        refitted = zip(members_without(list(blend), own.rows, folds, HALVES), own.rows.x[held.index], strict=True)
        members = torch.stack([self._member_scores(member(inputs)) for member, inputs in refitted])
        parts = [embedding(rows.x[held.index]), linear.held_back, kernel.held_back, members]
        scores, shares = torch.stack([part.to(rows.x) for part in parts]), held.weight / held.weight.sum()

        def loss(log_probabilities: Tensor) -> Tensor:
            return (head.row_losses(log_probabilities, targets) * shares).sum()

        start, labels = scores.new_zeros(2 * len(parts)), 1 if self.exclusive else rows.y.shape[1]
        importance, count = embedding.fixed["importance"], int((shares > 0).sum())
        relative = RELATIVE_OPTIMISM * float(loss(mixed(head, scores, start))) * int(importance.count_nonzero())
        gates = (GATE_OPTIMISM * len(importance) + relative) / labels
        optimism = scores.new_tensor([gates, 0, 0, RESTART_OPTIMISM * (not next(iter(blend)).forgets_by_em)])

        def corrected(values: Tensor) -> Tensor:
            logits, sharpness = values.chunk(2)
            penalty = optimism @ logits.softmax(0) + sharpness.square().sum() / 2
            return loss(mixed(head, scores, values)) + penalty / len(rows.x)

        found, least = minimise(corrected, start, count)
        if not beats_the_base_rate(least, float(loss(head.log_probabilities(head.base.to(scores))))):
            warnings.warn(NO_BETTER_THAN_THE_BASE_RATE, FitWarning, stacklevel=2)
        kept = {"values": found, "linear": linear.slopes, "linear_bias": linear.bias, "centres": centres}
        kept |= {"kernel": kernel.slopes @ whitening.T, "kernel_bias": kernel.bias}
        if not self.exclusive:
            probs = self._predictive(mixed(head, scores, found).mT.flatten(0, 1)).probs
            truth, weight = targets.mT.flatten(0, 1).to(probs), shares.flatten().to(probs)
            kept["threshold"] = torch.tensor(best_threshold(probs, truth, weight))
        self.calibration.replace({name: value.to(rows.x) for name, value in kept.items()})
        return {
            "held_back_loss": least,
            "shares": dict(zip(PARTS, found[: len(parts)].softmax(0).tolist(), strict=True)),
        }

    def _predictive(self, log_probabilities: Tensor) -> Categorical | Bernoulli:
        if self.exclusive:
            return Categorical(logits=log_probabilities, validate_args=False)
        present, absent = log_probabilities.chunk(2, -1)
        return Bernoulli(logits=present - absent, validate_args=False)

    def forward(self, x: Tensor, embedding: Embedding, members: Callable[[Tensor], Any]) -> Distribution:
        """The predictive at x (..., d), given the function that makes the `members`' one."""
        if not embedding:
            return members(x)
        batch, x, kept = x.shape[:-1], x.reshape(-1, x.shape[-1]), self.calibration
        inputs = self._inputs(x, embedding)
        parts = [
            embedding(x).mean(0),
            kept["linear"] @ inputs.T + kept["linear_bias"],
            kept["kernel"] @ _kernels(inputs, kept["centres"]).T + kept["kernel_bias"],
            self._member_scores(members(x)),
        ]
        found = mixed(LabelsHead(embedding.fixed["head"], self.exclusive), torch.stack(parts), kept["values"])
        return self._predictive(found.T.reshape(*batch, found.shape[0]))
