"""A detector's arguments: checked, given their method's defaults, and made into that method's engine."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.changepoint import segment_models as kinds
from mvdp_torch.changepoint.scores import beta_for_influence, check_hazard
from mvdp_torch.changepoint.times import Calendar, check_period, check_rate, seconds
from mvdp_torch.core.inputs import as_tensor, check_choice, check_counts, check_positive
from mvdp_torch.core.plain import plain
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.posteriors.nig import MIN_SHAPE

# Where the exact method puts a point's greatest influence, in standard deviations: on parameters, and on run lengths.
PARAMETER_PEAK, RUN_LENGTH_PEAK = 2.75, 2.0
# An outlier then costs about 3 nats, and an ordinary point keeps two thirds of its evidence.
COMPILED_BETA = 0.25
COMPILED_KINDS = (
    *(kinds.Constant, kinds.Trend, kinds.Correlated, kinds.Covariates),
    *(kinds.RandomWalk, kinds.Smooth, kinds.Volatile, kinds.Growth, kinds.Counts, kinds.Binary),
)


def _check(given: Mapping[str, Any]) -> None:
    check_counts(num_features=given["num_features"])
    check_counts(least=0, num_covariates=given["num_covariates"])
    check_counts(least=4, max_run_lengths=given["max_run_lengths"], warmup=given["warmup"])
    check_counts(least=16, window=given["window"])
    check_positive(**{name: given[name] for name in ("prior_shape", "prior_rate", "prior_variance", "level")})
    check_positive(**{name: given[name] for name in ("beta_p", "beta_rlm", "min_size") if given[name] not in (None, 0)})
    if given["min_size"] is None:
        raise InputError("min_size must be a share of the level, such as 0.02, or 0 for any size.")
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
    needs = ["loc"] * (given["loc"] is not None)
    needs += [f"the model {model.name}" for model in models if type(model) not in COMPILED_KINDS]
    if needs and given["method"] == "compiled":
        raise InputError(f"Only method='exact' takes {needs[0]}.")
    if needs and given["method"] == "auto":
        warnings.warn(
            f"Only the exact method takes {needs[0]}, so the detector uses that method, with its own default β and "
            "models, and without cycles. Give method='exact' to accept that.",
            FitWarning,
            stacklevel=5,
        )
    return "exact" if needs or given["method"] == "exact" else "compiled"


def former_defaults(given: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """What the arguments that were not `given` came to in the detector that `saved` its state, if they now differ."""
    if "arrays" in saved and given["models"] is None:
        return {"models": [*kinds.FIRST_DEFAULTS, *[kinds.Covariates()] * bool(given["num_covariates"])]}
    is_exact = "recent" in saved or ("streams" in saved and "log_weights" in saved["streams"][0]["posterior"])
    return {"method": "exact"} if is_exact and given["method"] == "auto" else {}


class Method:
    """`config` holds the arguments in built-in types, with the method and the models that they come to."""

    # For comparison only: whether the exact method optimises in full, in place of its variance-reduced steps.
    optimises_fully = False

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
        self.config: dict[str, Any] = plain({**given, **chosen, "false_alerts": check_rate(given["false_alerts"])})
        self.like = torch.zeros((), dtype=torch.float64)
        self.loc, self.scale = self._per_feature("loc", -math.inf), self._per_feature("scale", 0)
        # The kernels square values in the user's units.
        self.max_magnitude = 1e300 if method == "exact" else 1e100
        self.betas = self._exact_betas() if method == "exact" else self._betas(COMPILED_BETA, COMPILED_BETA)
        for model in self.models:
            if method == "exact" or model.kind == "covariates":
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

    @property
    def shares_noise(self) -> bool:
        """Whether exact posteriors' features share a noise variance, as in the paper. Learned scales are too rough."""
        return self.scale is not None or any(model.is_shared for model in self.models)

    def _exact_betas(self) -> dict[str, float]:
        if isinstance(self.config["period"], list):
            raise InputError("The exact method has no cycles; leave period unset, or give the cycle as covariates.")
        features = self.config["num_features"]
        return self._betas(
            beta_for_influence(PARAMETER_PEAK, features if self.shares_noise else 1),
            beta_for_influence(RUN_LENGTH_PEAK, features),
        )

    def check_horizon(self, horizon: int) -> None:
        """A lag that is not yet known would be taken as the last value, and the intervals would not widen."""
        lagged = [model.name for model in self.models if model.max_lag and not isinstance(model, kinds.Correlated)]
        if horizon > 1 and lagged:
            raise InputError(f"The segment model {lagged[0]} forecasts only one step ahead; leave out the horizon.")

    def periods(self, calendar: Calendar) -> list[tuple[float, bool]] | None:
        """Each given period's length, and whether that is in steps. None if cycles are no concern."""
        if not isinstance(period := self.config["period"], list):
            return None if period is None else []
        if calendar.kind != "dates" and (durations := [one for one in period if isinstance(one, str)]):
            raise InputError(f"period={durations[0]!r} is a duration, so the observations need dates; give times.")
        return [(seconds(one), False) if isinstance(one, str) else (one, calendar.kind != "numbers") for one in period]
