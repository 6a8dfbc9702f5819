"""Blends that version 0.2 stored: networks and calibrated members side by side. This code only predicts.

Its constants are part of those files' meaning, and must not change.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical
from torch.nn.functional import logsigmoid, pad, silu

from mvdp_torch.core.buffers import ResizableBuffers, ResizableParameters
from mvdp_torch.core.tracing import row_chunks
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.models.ensemble.model import mix
from mvdp_torch.models.table.encoder.ramps import Ramps, cells_of
from mvdp_torch.models.table.targets import Targets

# Where formats 1 and 2 kept this module's tensors.
OLD_NAMES = {"embedding.": "stored.", "target.calibration.": "stored.calibration."}


def _moved(part: StudentTMixture, shift: Tensor, widening: Tensor | float = 1.0) -> StudentTMixture:
    return StudentTMixture(part.logits, part.df, part.loc + shift, part.scale_tril * widening, part.inflation, False)


class StoredBlend(nn.Module):
    """False unless such a blend has been loaded."""

    def __init__(self) -> None:
        super().__init__()
        self.weights, self.fixed, self.calibration = ResizableParameters(), ResizableBuffers(), ResizableBuffers()

    def __bool__(self) -> bool:
        return bool(self.weights)

    def forward(self, x: Tensor, members: Callable[[Tensor], Any], task: str, targets: Targets) -> Any:
        """The predictive at x (n, d), given the function that makes the `members`' one; latent for real targets."""
        values = ((x - self.fixed["loc"]) / self.fixed["scale"]).clamp(-1e6, 1e6)
        outputs = torch.cat([self._networks(chunk) for chunk in row_chunks(cells_of(values), 1024)], 2)
        if task != "regression":
            return self._labels(values, outputs, members(x), task == "multiclass")
        experts = targets.restored(self._experts(values, outputs, targets.is_bounded))
        return self._with_members(experts, members(x)) if "blended" in self.calibration else experts

    def _networks(self, cells: Tensor) -> Tensor:
        weights, features = self.weights, Ramps._make(map(self.fixed.__getitem__, Ramps._fields))(cells)
        sums, width = weights["first"] @ features, weights["second"].shape[1]
        hidden = silu(weights["second_bias"] + weights["second"] @ silu(sums[:, :width] + weights["first_bias"]))
        outputs = weights["last_bias"] + weights["last"] @ hidden
        return outputs + pad(sums[:, width:], (0, 0, 0, outputs.shape[1] - sums.shape[1] + width))

    def _experts(self, values: Tensor, outputs: Tensor, bounded: bool) -> StudentTMixture:
        fixed, (df, contrast), scale = self.fixed, self.calibration["values"][3:5], self.calibration["values"][5:]
        noise, size = fixed["head"], len(scale)
        count = (outputs.shape[1] - size + 1) // (1 + 2 * size)
        mean, sticks, offsets, scales = outputs.split([size, count - 1, count * size, count * size], 1)
        taken = logsigmoid(sticks)
        log_weights = pad(taken, (0, 0, 0, 1)) + pad((taken - sticks).cumsum(1), (0, 0, 1, 0))
        offsets, scales = offsets.unflatten(1, (count, size)), scales.unflatten(1, (count, size))
        offsets = offsets - (log_weights.exp()[:, :, None] * offsets).sum(1, keepdim=True)
        centres = torch.lerp(mean.mean(0), mean, 0.5)[:, None] + noise[:, None] @ offsets
        scales = (scales.clamp(-7, 3) * (2 * contrast.sigmoid())).exp().permute(3, 0, 1, 2)
        factors = noise * (scale.exp() * 0.95)[:, None]
        tril = (factors[:, None] * scales[..., None, :]).flatten(1, 2)
        known = values.nan_to_num(0.0)
        beyond = (known - known.clamp(fixed["least"], fixed["most"])).square()
        novelty = (beyond + values.isnan() * fixed["complete"]) @ fixed["sensitivity"]
        novelty = novelty / (1 + novelty) if bounded else novelty
        logits, loc = log_weights.flatten(0, 1).T - math.log(len(noise)), centres.flatten(0, 1).permute(2, 0, 1)
        inflation = 1 + novelty[:, None] / tril.square().sum(3).mean(2)
        return StudentTMixture(logits, 3 + 6 * df.exp(), loc, tril, inflation, validate_args=False)

    def _with_members(self, experts: StudentTMixture, members: StudentTMixture) -> StudentTMixture:
        share, spread, widening = self.calibration["values"][:3]
        pull = (members.mean - experts.mean)[:, None] * (-spread).sigmoid()
        members.inflation = members.inflation.clamp_max(9.0)
        parts = [_moved(experts, share.sigmoid() * pull), _moved(members, (share.sigmoid() - 1) * pull, widening.exp())]
        return mix(parts, [logsigmoid(-share), logsigmoid(share)])

    def _labels(self, values: Tensor, outputs: Tensor, members: Any, exclusive: bool) -> Categorical | Bernoulli:
        kept, rates, inputs = self.calibration, self.fixed["head"], values.nan_to_num(0.0).clamp(-8, 8)
        centres = kept["centres"]
        distances = inputs.square().sum(1, keepdim=True) - 2 * inputs @ centres.T + centres.square().sum(1)
        kernels = (-distances / (centres.var(0).sum() + 1e-6)).exp()
        parts = [
            outputs.mean(0),
            kept["linear"] @ inputs.T + kept["linear_bias"],
            kept["kernel"] @ kernels.T + kept["kernel_bias"],
            members.logits.clamp(-12, 12).T,
        ]
        base, (shares, sharpness) = (
            (rates.log() if exclusive else rates.logit())[:, None],
            kept["values"].view(2, -1, 1, 1),
        )
        scores = base + (torch.stack(parts) - base) * sharpness.exp()
        log_probs = scores.log_softmax(1) if exclusive else logsigmoid(torch.cat([scores, -scores], 1))
        mixed = (log_probs + shares.log_softmax(0)).logsumexp(0).T
        if exclusive:
            return Categorical(logits=mixed, validate_args=False)
        present, absent = mixed.chunk(2, 1)
        return Bernoulli(logits=present - absent, validate_args=False)
