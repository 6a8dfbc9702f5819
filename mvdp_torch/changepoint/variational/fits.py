"""A segment's summary, and its parameters in the user's units.

The summary is the model's index, then each feature's centre, unit and σ, and then the means of the coefficients.
"""

import numpy as np
import torch

from mvdp_torch.changepoint.segment_models import AR, SegmentModel
from mvdp_torch.changepoint.variational.bank import Bank


def summary_size(banks: list[Bank], features: int) -> int:
    return 1 + 3 * features + max(bank.groups * bank.size for bank in banks)


def write_summary(bank: Bank, at: tuple[int, int], centre: np.ndarray, unit: np.ndarray, out: np.ndarray) -> None:
    """All but the index, for the hypothesis and the model of the `bank` that are `at`."""
    value, size = bank.value, len(centre)
    mean, shape, rate = (part.numpy()[at] for part in (value.mean, value.shape, value.rate))
    by_feature, coefficients = out[1 : 1 + 3 * size].reshape(3, size), out[1 + 3 * size :]
    by_feature[0], by_feature[1], by_feature[2] = centre, unit, np.sqrt(rate / shape)
    coefficients[: mean.size], coefficients[mean.size :] = mean.ravel(), 0.0


def write_unit(summaries: np.ndarray, unit: np.ndarray) -> None:
    summaries[:, 1 + len(unit) : 1 + 2 * len(unit)] = unit


def read_parameters(
    bank: Bank, model: SegmentModel, written: np.ndarray, features: int, covariates: np.ndarray, length: float
) -> list[dict[str, float]]:
    """Each feature's, in a segment whose ends are `length` steps apart. `covariates` (2, c) are centres and scales."""
    values, (covariate_loc, covariate_scale) = torch.tensor(written[1:]), torch.tensor(covariates)
    centre, unit, noise = values[: 3 * features].view(3, features)
    mean = values[3 * features :][: bank.groups * bank.size].view(bank.groups, bank.size)
    level = centre + unit * (mean[0, :features] if bank.shared else mean[:, 0])
    terms = model.terms(features, len(covariate_loc))
    coefficients = mean[:, bank.size - bank.terms :][:, : len(terms)].expand(features, -1)
    coefficients = model.to_user_units(coefficients, unit[:, None], covariate_scale)
    if model.kind == "covariates":
        level = level - coefficients @ covariate_loc
    elif model.kind == "correlated":
        level = centre + (level - centre) / (1 - coefficients[:, 0])
    parameters = {"level": level, **dict(zip(terms, coefficients.T, strict=True)), "noise_std": noise * unit}
    if "slope" in parameters:
        parameters["final_level"] = level + parameters["slope"] * length
    if isinstance(model, AR):
        parameters["centre"] = centre
    return [dict(zip(parameters, row, strict=True)) for row in torch.stack(list(parameters.values()), 1).tolist()]
