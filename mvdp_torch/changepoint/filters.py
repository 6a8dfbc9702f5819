"""The default segment posterior, whose steps are in `kernels/`: its arrays, its models and its fits."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import special
from torch import nn

from mvdp_torch.changepoint import segment_models as kinds
from mvdp_torch.changepoint.arrays import check_indices, fill_arrays, to_tensors
from mvdp_torch.changepoint.kernels import filter_state as layout
from mvdp_torch.changepoint.kernels import opening, step, summary
from mvdp_torch.changepoint.kernels.densities import COUNT_PRIOR
from mvdp_torch.changepoint.kernels.filter_state import FEATURE_SUMMARY, KEPT, Filters
from mvdp_torch.changepoint.kernels.hypotheses import NEARBY
from mvdp_torch.changepoint.kernels.state import FRESH, MAX_COMPONENTS, MODE_SHARE, State
from mvdp_torch.changepoint.methods import Method
from mvdp_torch.changepoint.posterior import Fit
from mvdp_torch.core.compiling import typed_once

# Prior variances, over σ², of a trend's slope and of a random walk's drift.
SLOPE_VARIANCE, DRIFT_VARIANCE = 0.1, 0.1
# A little noise keeps a filter from trusting a value completely, however soon the next one comes.
MIN_NOISE = 0.02
CONSTANT_PRIOR = 4.0
# A curve that bends more slowly can pass for a run of small steps, so beforehand it costs about as much as they do.
SLOW_BENDING, SLOW_PRIOR = 1e-4, math.exp(-7.5)
# A segment's noise is reported from its own errors, without the prior, once they have added OWN_SHAPE to the shape and
# their variance is below QUIETER times the posterior's. Below ROUNDING times, the noise is reported as 0.
OWN_SHAPE, QUIETER, ROUNDING = 4.0, 0.6, 1e-12
# For its first EARLY_STEPS, a series is cheap to replay. A feature that begins late waits for LATE_VALUES values.
EARLY_STEPS, LATE_VALUES = 600, 12
# A greater share leaves fewer hypotheses, so that a step is quicker and a small change is placed less exactly.
MERGED_SHARE = 0.4
PARAMETERS, RECORDS = ("mean", "covariance", "noise"), ("filters", "priors")


@lru_cache(maxsize=32)
def power_sums(dispersion: float, beta: float) -> np.ndarray:
    """log Σ p^(1 + β) / β at each tabulated mean, for a negative binomial or a Poisson."""
    mean = np.exp(layout.MIN_LOG_MEAN + layout.LOG_MEAN_STEP * np.arange(layout.MEANS))[:, None]
    y, r = np.arange(3000.0), min(dispersion, 1e7)
    ways = special.gammaln(y + r) - special.gammaln(r) - special.gammaln(y + 1)
    log_mass = ways - r * np.log1p(mean / r) + y * np.log(mean / (mean + r))
    return special.logsumexp((1 + beta) * log_mass, axis=1) / beta


def _fields(model: Any, beta: float) -> dict[str, Any]:
    trend = {"second": layout.SLOPE, "slope_variance": SLOPE_VARIANCE}
    match model.kind:
        case "constant":
            return {"prior": CONSTANT_PRIOR, "covariates": 0}
        case "trend":
            return trend
        case "growth":
            return trend | {"family": layout.LOG_NORMAL, "covariates": 0}
        case "smooth":
            return trend | {"slope_noise": model.bending, "prior": SLOW_PRIOR if model.bending < SLOW_BENDING else 1}
        case "correlated":
            fields = {"correlation": model.correlation, "noise": MIN_NOISE, "noise_scale": 1 + model.correlation}
            return {"second": layout.DEVIATION} | fields
        case "random_walk":
            steps = 1 / (1 + model.noise)
            fields = {"level_noise": steps, "noise": max(1 - steps, MIN_NOISE), "noise_scale": 2 / (2 - steps)}
            return {"second": layout.SLOPE, "slope_variance": DRIFT_VARIANCE * steps} | fields
        case "volatile":
            base = _fields(kinds.RandomWalk(), beta) if model.walks else {}
            return base | {"reaction": model.reaction, "prior": 1 if model.walks else CONSTANT_PRIOR}
        case "counts":
            dispersion = model.dispersion or math.inf
            integrals = power_sums(dispersion, beta or 0.1)
            return {"family": layout.COUNTS, "dispersion": dispersion, "integrals": integrals}
        case "binary":
            return {"family": layout.BINARY}
    return {}


@lru_cache(maxsize=32)
def model_table(models: tuple[kinds.SegmentModel, ...], beta: float) -> np.ndarray:
    """(models,) of MODEL. If `Covariates` is among them, the models with dynamics regress on the covariates too."""
    table = np.zeros(len(models), layout.MODEL)
    usual = {"noise": 1.0, "noise_scale": 1.0, "prior": 1.0, "covariates": kinds.Covariates() in models}
    for row, model in zip(table, models, strict=True):
        for name, value in (usual | _fields(model, beta)).items():
            row[name] = value
    return table


def _quieter_noise(fitted: Mapping[str, float]) -> float | None:
    """The noise that a feature's own errors show, if its prior still holds the posterior's above that."""
    if not fitted["prior_rate"] or (shape := fitted["shape"] - fitted["prior_shape"]) < OWN_SHAPE:
        return None
    share = max(fitted["rate"] - fitted["prior_rate"], 0.0) / shape / (variance := fitted["rate"] / fitted["shape"])
    return math.sqrt(share * variance) * (share > ROUNDING) if share < QUIETER else None


def _count_parameters(model: Any, a: float, b: float) -> dict[str, float]:
    dispersion = getattr(model, "dispersion", None)
    mean = a / (a + b) if model.kind == "binary" else dispersion * a / (b - 1) if dispersion else a / b
    variance = mean * (1 - mean) if model.kind == "binary" else mean + mean**2 / (dispersion or math.inf)
    return {"level": mean, "noise_std": math.sqrt(variance)}


def _normal_parameters(
    model: Any, fitted: Mapping[str, float], mean: Sequence[float], length: float, covariates: np.ndarray, coupled: bool
) -> dict[str, float]:
    """`covariates` (2, c) are the centres and scales of those that the model regresses on."""
    level, second, coefficients = mean[0] + fitted["offset"], mean[1], mean[2:]
    if (noise := _quieter_noise(fitted)) is None:
        noise = math.sqrt(fitted["rate"] / fitted["shape"])
    noise = math.sqrt(max(noise**2 + fitted["mode_variance"], 0.0)) if fitted["mode_variance"] else noise
    slopes = np.array(coefficients[len(coefficients) - covariates.shape[1] :]) / covariates[1]
    origin, size = float(slopes @ covariates[0]), math.exp(min(level, 700)) if model.kind == "growth" else 1.0
    parameters = {"level": size if model.kind == "growth" else level - origin}
    if model.kind == "correlated":
        parameters["correlation"] = fitted["correlation"]
    elif model.kind in ("trend", "growth", "random_walk", "smooth") or getattr(model, "walks", False):
        first = level - second * length if model.kind in ("trend", "growth") else fitted["early"] + fitted["offset"]
        first = math.exp(min(first, 700)) if model.kind == "growth" else first - origin
        parameters = {"level": first, "final_level": parameters["level"], "slope": second * size}
        parameters |= {"growth_rate": second} if model.kind == "growth" else {}
    parameters |= {f"covariate_{index}": float(slope) for index, slope in enumerate(slopes)}
    if coupled:
        noise = math.hypot(noise, coefficients[0])
        parameters["coupling"] = coefficients[0] / noise if noise else 0.0
    if fitted["mode_variance"] > 0:
        drop, end = fitted["offset"] - fitted["lowest_offset"], parameters.get("final_level", parameters["level"])
        parameters["lowest_mode"] = end * math.exp(-drop) if model.kind == "growth" else end - drop
        parameters["mode_spread"] = math.sqrt(fitted["mode_variance"]) * size
    return parameters | {"noise_std": noise * size}


COMPILING = "note: Compiling the changepoint detector, which takes about 15 seconds, once on this machine."


class FilterPosterior:
    """A `SegmentPosterior`. `modes` (d,) is how many modes each feature's noise was known to have at the start."""

    uses_structure: ClassVar[bool] = True
    run = staticmethod(typed_once(step.run, COMPILING))

    def __init__(self, method: Method, parameters: nn.ParameterDict, suffix: str) -> None:
        config, self.models, self.parameters = method.config, method.models, parameters
        features, is_ordinary = config["num_features"], not any(method.betas.values())
        shape = (config["max_run_lengths"], features, len(self.models) + (3 if features > 1 else 1))
        size = 2 + (features > 1) + config["num_covariates"]
        self.settings = {
            "components": 1 if is_ordinary else MAX_COMPONENTS,
            "merged_share": MERGED_SHARE,
            "late_values": LATE_VALUES,
        }
        self.settings |= {"change_weight": 1, "prior_steps": 30, "max_idle": 4}
        self.summary_size, self.names = features * (len(FEATURE_SUMMARY) + size), kinds.model_names(self.models)
        self.keys, self.modes = [name + suffix for name in PARAMETERS], np.ones(features, np.int64)
        for key, trailing in zip(
            self.keys, [(size,), (size, size), (MAX_COMPONENTS, len(layout.COMPONENT.names or ()))], strict=True
        ):
            parameters[key] = nn.Parameter(torch.zeros(*shape, *trailing, dtype=torch.float64), False)
        records = np.zeros(shape, layout.FILTER), np.zeros(shape[0], layout.PRIOR), np.zeros(features, layout.POINT)
        table, blank = model_table(tuple(self.models), method.betas["beta_rlm"]), np.zeros(0)
        scratch = np.zeros(shape[2], layout.RESIDUAL), np.zeros(size), np.zeros((shape[2], size))
        self._steps, self._addresses = Filters(table, blank, blank, blank, *records, *scratch), [0]

    @property
    def steps(self) -> Filters:
        """With views of the parameters, made again whenever torch has moved their memory."""
        values: Any = self.parameters._parameters
        if (addresses := [values[key].data_ptr() for key in self.keys]) != self._addresses:
            mean, covariance, noise = (values[key].detach().numpy() for key in self.keys)
            self._steps = self._steps._replace(
                mean=mean, covariance=covariance, noise=noise.view(layout.COMPONENT)[..., 0]
            )
            self._addresses = addresses
        return self._steps

    def _likeliest(self, state: State) -> tuple[tuple[Any, ...], np.ndarray]:
        """The index of each feature's likeliest filter in the best hypothesis, and how many modes its noise has."""
        filters, best = self.steps.filters, state.series["best"][0]
        at = (best, np.arange(filters.shape[1]), filters["weight"][best].argmax(1))
        used = np.arange(MAX_COMPONENTS) < filters["components"][at][:, None]
        least = np.maximum(MODE_SHARE * filters["count"][at], 2 * OWN_SHAPE)[:, None]
        return at, (used & (self.steps.noise["count"][at] >= least)).sum(1)

    def has_outgrown(self, state: State) -> bool:
        """Whether the noise has more modes than at the last replay; or, early in a series, more than one."""
        known = self.modes if state.series["seen"][0] > EARLY_STEPS else 1
        return bool((self._likeliest(state)[1] > known).any())

    def restart(self, settings: np.ndarray, state: State, rows: np.ndarray) -> None:
        """A noise of several modes is hard to learn from a first few values, so the first segment may start with it."""
        steps, (at, modes), kept = self.steps, self._likeliest(state), len(self.models) + KEPT
        for array in steps.filters, steps.noise, steps.mean:
            array[0, :, kept] = array[at]
        steps.filters["weight"], steps.priors[0] = 0.0, (0, math.log(opening.POOLED_ODDS), 0.0)
        self.modes = np.maximum(self.modes, modes)
        for f, feature in enumerate(state.features):
            keeps = opening.KEEPING * (modes[f] > 1 and feature["count"] >= NEARBY)
            opening.open_fresh(steps, settings[0], feature, 0, f, 1 - keeps)
            if keeps:
                # Centre the counts' prior on a mode, which a median of values less their drift need not be.
                feature["level"] = np.sort(state.recent[f, :NEARBY])[NEARBY // 2]
                opening.keep_noise(steps, 0, f, keeps)

    def summarise(self, state: State, out: np.ndarray) -> None:
        summary.summarise(self.steps, state, out)

    def describe(self, state: State, written: np.ndarray, length: float) -> list[Fit]:
        fits = []
        for values, coupled in zip(written.reshape(len(state.features), -1), state.features["coupled"], strict=True):
            fitted, mean = dict(zip(FEATURE_SUMMARY, values.tolist(), strict=False)), values[len(FEATURE_SUMMARY) :]
            model = self.models[index := int(fitted["model"])]
            if fitted["zero_share"] == 1:
                parameters = {"level": 0.0, "noise_std": 0.0}
            elif model.kind in ("counts", "binary"):
                parameters = _count_parameters(model, fitted["shape"], fitted["rate"])
            else:
                covariates = state.covariates[:2, : None if self._steps.models["covariates"][index] else 0]
                parameters = _normal_parameters(model, fitted, mean.tolist(), length, covariates, coupled)
            parameters |= {name: fitted[name] for name in ("zero_share", "held_share") if not math.isnan(fitted[name])}
            parameters |= {"tail_share": fitted["tail_share"]} if fitted["tail_share"] > 1e-9 else {}
            fits.append(
                Fit(self.names[index], model.kind, parameters, fitted["changed"], _quieter_noise(fitted) is not None)
            )
        return fits

    def outcome_chain(self, state: State, f: int) -> np.ndarray:
        allowed = [state.features["atoms"][f] >> outcome & 1 for outcome in range(FRESH)] + [1]
        counts = (self.steps.filters["outcomes"][self._likeliest(state)[0]][f] + COUNT_PRIOR) * allowed
        return counts / counts.sum(1, keepdims=True)

    def model_shares(self, state: State) -> dict[str, float]:
        filters, names = self._steps.filters, np.array(self.names)
        weights = state.hypotheses["weight"][:, None, None] * filters["weight"] / filters.shape[1]
        return {name: float(weights[names[filters["model"]] == name].sum()) for name in dict.fromkeys(self.names)}

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self._steps, name) for name in RECORDS} | {"modes": self.modes}

    def to_dict(self) -> dict[str, Any]:
        return to_tensors(self._arrays())

    def restore(self, saved: Mapping[str, Any]) -> None:
        fill_arrays(self._arrays(), saved)
        filters = self._steps.filters
        check_indices((filters["model"], 0, len(self.models)), (filters["components"], 0, MAX_COMPONENTS + 1))
