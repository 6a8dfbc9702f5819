"""A detector's arguments: checked, given their method's defaults, and made into that method's engine."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.changepoint import segment_models as kinds
from mvdp_torch.changepoint.engine import Engine
from mvdp_torch.changepoint.exact.engine import ExactEngine
from mvdp_torch.changepoint.exact.recursion import ANCHOR_PERIOD, Recursion
from mvdp_torch.changepoint.exact.state import Settings
from mvdp_torch.changepoint.scores import beta_for_influence, check_hazard
from mvdp_torch.changepoint.times import Calendar, check_period
from mvdp_torch.core.inputs import as_tensor, check_choice, check_counts, check_positive
from mvdp_torch.core.plain import plain
from mvdp_torch.errors import InputError
from mvdp_torch.posteriors.nig import MIN_SHAPE

# Where the exact method puts a point's greatest influence, in standard deviations: on parameters, and on run lengths.
PARAMETER_PEAK, RUN_LENGTH_PEAK = 2.75, 2.0
# An outlier then costs about 3 nats, and an ordinary point keeps two thirds of its evidence.
COMPILED_BETA = 0.25
COMPILED_KINDS = (
    *(kinds.Constant, kinds.Trend, kinds.Correlated, kinds.Covariates),
    *(kinds.RandomWalk, kinds.Smooth, kinds.Growth, kinds.Counts, kinds.Binary),
)


def _check(given: Mapping[str, Any]) -> None:
    check_counts(num_features=given["num_features"])
    check_counts(least=0, num_covariates=given["num_covariates"])
    check_counts(least=4, max_run_lengths=given["max_run_lengths"], warmup=given["warmup"])
    check_counts(least=2 * ANCHOR_PERIOD, window=given["window"])
    check_positive(**{name: given[name] for name in ("prior_shape", "prior_rate", "prior_variance", "level")})
    check_positive(**{name: given[name] for name in ("beta_p", "beta_rlm") if given[name] not in (None, 0)})
    check_choice("method", given["method"], ("auto", "compiled", "exact"))
    if given["hazard"] is not None:
        check_hazard(given["hazard"])
    if given["level"] >= 1:
        raise InputError(f"level must be below 1, not {given['level']}; 0.9 gives a 90% interval.")
    if given["prior_shape"] < MIN_SHAPE:
        raise InputError(f"prior_shape must be at least {MIN_SHAPE}, so that forecasts have a mean.")
    if (models := given["models"]) is not None and (not isinstance(models, list | tuple) or not models):
        raise InputError(f"models must be a list of at least one segment model, not {models!r}.")


def _choose(given: Mapping[str, Any], models: Sequence[kinds.SegmentModel]) -> str:
    needs = [name for name in ("loc", "scale") if given[name] is not None]
    needs += [f"the model {model.name}" for model in models if type(model) not in COMPILED_KINDS]
    if needs and given["method"] == "compiled":
        raise InputError(f"Only method='exact' takes {needs[0]}.")
    return "exact" if needs or given["method"] == "exact" else "compiled"


class Method:
    """`config` holds the arguments in built-in types, with the method and the models that they come to."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        _check(given)
        models = [kinds.as_model(model) for model in given["models"] or ()]
        method, period = _choose(given, models), check_period(given["period"])
        exact = [kinds.Constant(), kinds.Trend(), *[kinds.Correlated()] * (given["beta_rlm"] != 0)]
        defaults = [
            *(exact if method == "exact" else kinds.DEFAULT_MODELS),
            *[kinds.Covariates()] * bool(given["num_covariates"]),
        ]
        self.models = models or defaults
        chosen = {"models": [model.to_dict() for model in self.models], "method": method, "period": period}
        self.config: dict[str, Any] = plain({**given, **chosen})
        self.like = torch.zeros((), dtype=torch.float64)
        # The kernels square values in the user's units.
        self.max_magnitude = 1e300 if method == "exact" else 1e100
        self.recursion = self._exact_recursion() if method == "exact" else None
        if self.recursion is None:
            self.betas = self._betas(COMPILED_BETA, COMPILED_BETA)
            for model in self.models:
                if model.kind == "covariates":
                    model.terms(given["num_features"], given["num_covariates"])

    def _betas(self, *defaults: float) -> dict[str, float]:
        given = zip(("beta_p", "beta_rlm"), defaults, strict=True)
        return {name: default if self.config[name] is None else float(self.config[name]) for name, default in given}

    def _per_feature(self, name: str, above: float) -> Tensor | None:
        if self.config[name] is None:
            return None
        tensor, features = as_tensor(self.config[name], name, self.like), self.config["num_features"]
        if tensor.shape not in ((), (features,)) or not (tensor.isfinite() & (tensor > above)).all():
            raise InputError(f"{name} must be finite and above {above:g}: one number, or {features}.")
        return tensor

    def _exact_recursion(self) -> Recursion:
        config, features = self.config, self.config["num_features"]
        if isinstance(config["period"], list):
            raise InputError("The exact method has no cycles; leave period unset, or give the cycle as covariates.")
        # Estimated scales are too rough for the features to share a noise variance, as they do in the paper.
        shared_noise = config["scale"] is not None or any(model.is_shared for model in self.models)
        self.betas = self._betas(
            beta_for_influence(PARAMETER_PEAK, features if shared_noise else 1),
            beta_for_influence(RUN_LENGTH_PEAK, features),
        )
        same = ("learn_beta", "hazard", "window", "prior_shape", "prior_rate", "prior_variance")
        own: dict[str, Any] = {name: config[name] for name in same} | self.betas
        settings = Settings(
            features=features,
            covariates=config["num_covariates"],
            models=self.models,
            run_lengths=config["max_run_lengths"],
            loc=self._per_feature("loc", -math.inf),
            scale=self._per_feature("scale", 0),
            shared_noise=shared_noise,
            **own,
        )
        return Recursion(settings)

    def open(self, series: int, calendar: Calendar) -> Engine:
        config = self.config
        if self.recursion is None:
            # Imported late, since numba is slow to load.
            from mvdp_torch.changepoint.compiled.engine import CompiledEngine

            return CompiledEngine(config | self.betas, self.models, series, calendar)
        fixed = config["loc"] is not None and config["scale"] is not None and not config["num_covariates"]
        return ExactEngine(self.recursion, 0 if fixed else config["warmup"], config["level"], series, self.like)
