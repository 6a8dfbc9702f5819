"""Segment models as the kernels take them, and the kernels' summaries as segments' parameters."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mvdp_torch.changepoint import segment_models as kinds
from mvdp_torch.changepoint.filters import power_sums
from mvdp_torch.changepoint.kernels import filter_state as layout
from mvdp_torch.changepoint.stored import state

# Prior variances, over σ², of a trend's slope and of a random walk's drift.
SLOPE_VARIANCE, DRIFT_VARIANCE = 0.1, 0.1
# A little noise keeps a filter from trusting a value completely, however soon the next one comes.
MIN_NOISE = 0.02
CONSTANT_PRIOR = 4.0
# A curve that bends more slowly can pass for a run of small steps, so beforehand it costs about as much as they do.
SLOW_BENDING, SLOW_LOG_PRIOR = 1e-4, -6.0
# Errors worth OWN_SHAPE overrule the prior if their variance is below QUIETER times the posterior's.
# Below ROUNDING times, it is 0.
OWN_SHAPE, QUIETER, ROUNDING = 4.0, 0.6, 1e-12


def _fields(model: Any, beta: float) -> dict[str, Any]:
    trend = {"second": layout.SLOPE, "slope_variance": SLOPE_VARIANCE}
    match model.kind:
        case "constant":
            return {"log_prior": math.log(CONSTANT_PRIOR)}
        case "trend":
            return trend
        case "growth":
            return trend | {"family": layout.LOG_NORMAL}
        case "smooth":
            return trend | {"slope_noise": model.bending, "log_prior": SLOW_LOG_PRIOR * (model.bending < SLOW_BENDING)}
        case "correlated":
            fields = {"correlation": model.correlation, "noise": MIN_NOISE, "noise_scale": 1 + model.correlation}
            return {"second": layout.DEVIATION} | fields
        case "random_walk":
            steps = 1 / (1 + model.noise)
            fields = {"level_noise": steps, "noise": max(1 - steps, MIN_NOISE), "noise_scale": 2 / (2 - steps)}
            return {"second": layout.SLOPE, "slope_variance": DRIFT_VARIANCE * steps} | fields
        case "counts":
            dispersion = model.dispersion or math.inf
            return {
                "family": layout.COUNTS,
                "dispersion": dispersion,
                "integrals": power_sums(dispersion, beta or 0.1),
            }
        case "binary":
            return {"family": layout.BINARY}
    return {"covariates": 1}


def model_table(models: Sequence[kinds.SegmentModel], beta: float) -> np.ndarray:
    """(M,) of `state.MODEL`."""
    table = np.zeros(len(models), state.MODEL)
    for row, model in zip(table, models, strict=True):
        for name, value in ({"noise": 1.0, "noise_scale": 1.0} | _fields(model, beta)).items():
            row[name] = value
    return table


def quieter_noise(values: Sequence[float]) -> float | None:
    """The noise that a feature's own errors show, from its summary, if its prior still holds the posterior's above."""
    _, _, shape, rate, _, prior_shape, prior_rate, *_ = values
    if not prior_rate or shape - prior_shape < OWN_SHAPE:
        return None
    share = max(rate - prior_rate, 0.0) / (shape - prior_shape) / (rate / shape)
    return math.sqrt(share * rate / shape) * (share > ROUNDING) if share < QUIETER else None


def parameters(
    model: Any, values: Sequence[float], length: float, covariates: np.ndarray, coupled: bool
) -> dict[str, float]:
    """In the user's units, from a feature's summary. The segment is `length` typical spacings long."""
    _, _, a, b, early, _, _, zero_share, level, second, *coefficients = values
    zeros = {} if math.isnan(zero_share) else {"zero_share": zero_share}
    if zero_share == 1:
        return {"level": 0.0, "noise_std": 0.0} | zeros
    if model.kind in ("counts", "binary"):
        dispersion = getattr(model, "dispersion", None)
        mean = a / (a + b) if model.kind == "binary" else dispersion * a / (b - 1) if dispersion else a / b
        variance = mean * (1 - mean) if model.kind == "binary" else mean + mean**2 / (dispersion or math.inf)
        return {"level": mean, "noise_std": math.sqrt(variance)} | zeros
    if (noise := quieter_noise(values)) is None:
        noise = math.sqrt(b / a) if a else math.nan
    size = math.exp(min(level, 700)) if model.kind == "growth" else 1.0
    described = {"level": size if model.kind == "growth" else level}
    if model.kind == "covariates":
        slopes = np.array(coefficients[len(coefficients) - covariates.shape[1] :]) / covariates[1]
        described = {"level": level - float(slopes @ covariates[0])}
        described |= {f"covariate_{index}": float(slope) for index, slope in enumerate(slopes)}
    elif model.kind == "correlated":
        described["correlation"] = model.correlation
    elif model.kind != "constant":
        first = level - second * length
        first = math.exp(min(first, 700)) if model.kind == "growth" else first if model.kind == "trend" else early
        described = {"level": first, "final_level": described["level"], "slope": second * size}
        described |= {"growth_rate": second} if model.kind == "growth" else {}
    if coupled:
        noise = math.hypot(noise, coefficients[0])
        described["coupling"] = coefficients[0] / noise if noise else 0.0
    return described | {"noise_std": noise * size} | zeros
