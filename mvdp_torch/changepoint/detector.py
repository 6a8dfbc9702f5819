"""Doubly robust Bayesian online changepoint detection (Knoblauch, Jewson and Damoulas, 2018)."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from mvdp_torch.changepoint.exact.recursion import ANCHOR_PERIOD, Recursion
from mvdp_torch.changepoint.exact.state import Settings
from mvdp_torch.changepoint.exact.stream import Stream
from mvdp_torch.changepoint.results import Detection, Step
from mvdp_torch.changepoint.scores import beta_for_influence, check_hazard
from mvdp_torch.changepoint.segment_models import SegmentModel, as_model
from mvdp_torch.core.inputs import as_tensor, check_counts, check_positive
from mvdp_torch.core.plain import plain
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError
from mvdp_torch.posteriors.nig import MIN_SHAPE

# Where, in standard deviations, an observation's influence peaks: on the parameters, and on the run length.
PARAMETER_PEAK, RUN_LENGTH_PEAK = 2.75, 2.0
MAX_MAGNITUDE = 1e300


def _beta(name: str, value: float | None, peak: float, features: int) -> float:
    if value is None:
        return beta_for_influence(peak, features)
    if value != 0:
        check_positive(**{name: value})
    return float(value)


class ChangepointDetector(nn.Module):
    """Finds changes in a stream of `num_features` values a step, and is not fooled by outliers.

    Args:
        beta_p: Robustness of each segment's parameters; 0 is ordinary Bayes. None chooses it by `beta_for_influence`.
        beta_rlm: The same for the run length and the model. With both 0, this is ordinary BOCPD.
        learn_beta: Adjust each β that is not 0 as the stream goes, to lower the one-step absolute error.
        hazard: The prior probability of a change at each step. By default 1 / (t + 2), but at least 0.001.
        models: The segment models to choose among: `SegmentModel`s, their kinds, or dicts of "kind" and options.
            By default "constant", "trend", "correlated" unless `beta_rlm` is 0, and "covariates" if there are any.
        num_covariates: How many covariates come with each observation.
        max_run_lengths: How many hypotheses about the present segment's start are kept.
        window: How many recent observations the robust posteriors revisit, and the scale is taken from.
        warmup: How many first observations are held back to learn the scale.
        prior_shape, prior_rate: The inverse-gamma prior of the noise variance, in standardised units.
        prior_variance: The coefficients' prior variance, over the noise variance.
        loc, scale: Fix the standardisation, a number or one a feature. Otherwise it follows the series.
        level: Of each step's central forecast interval.

    References:
        Knoblauch, Jewson and Damoulas (2018).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> series = torch.randn(120) + 8 * (torch.arange(120) >= 70)
        >>> mv.ChangepointDetector().detect(series).changepoints
        [70]
    """

    def __init__(
        self,
        num_features: int = 1,
        *,
        beta_p: float | None = None,
        beta_rlm: float | None = None,
        learn_beta: bool = False,
        hazard: float | None = None,
        models: Sequence[SegmentModel | str | Mapping[str, Any]] | None = None,
        num_covariates: int = 0,
        max_run_lengths: int = 50,
        window: int = 64,
        warmup: int = 20,
        prior_shape: float = 1.0,
        prior_rate: float = 1.0,
        prior_variance: float = 10.0,
        loc: Any = None,
        scale: Any = None,
        level: float = 0.9,
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        check_counts(num_features=num_features)
        check_counts(least=0, num_covariates=num_covariates)
        check_counts(least=4, max_run_lengths=max_run_lengths, warmup=warmup)
        check_counts(least=2 * ANCHOR_PERIOD, window=window)
        check_positive(prior_shape=prior_shape, prior_rate=prior_rate, prior_variance=prior_variance, level=level)
        if hazard is not None:
            check_hazard(hazard)
        if level >= 1:
            raise InputError(f"level must be below 1, not {level}; 0.9 gives a 90% interval.")
        if prior_shape < MIN_SHAPE:
            raise InputError(f"prior_shape must be at least {MIN_SHAPE}, so that forecasts have a mean.")
        if models is None:
            models = ["constant", "trend", *["correlated"] * (beta_rlm != 0), *["covariates"] * bool(num_covariates)]
        if not isinstance(models, list | tuple) or not models:
            raise InputError(f"models must be a list of at least one segment model, not {models!r}.")
        universe = [as_model(model) for model in models]
        self.num_features, self.num_covariates, self.level = int(num_features), int(num_covariates), level
        self.config: dict[str, Any] = plain(config | {"models": [model.to_dict() for model in universe]})
        self.metadata: dict[str, Any] = {}
        self._like = torch.zeros((), dtype=torch.float64)
        # Estimated scales are too rough for the features to share a noise variance, as they do in the paper.
        shared_noise = scale is not None or any(model.is_shared for model in universe)
        settings = Settings(
            self.num_features,
            self.num_covariates,
            universe,
            _beta("beta_p", beta_p, PARAMETER_PEAK, num_features if shared_noise else 1),
            _beta("beta_rlm", beta_rlm, RUN_LENGTH_PEAK, num_features),
            learn_beta,
            hazard,
            max_run_lengths,
            window,
            prior_shape,
            prior_rate,
            prior_variance,
            self._per_feature("loc", loc, -math.inf),
            self._per_feature("scale", scale, 0),
            shared_noise,
        )
        self._recursion = Recursion(settings)
        self._warmup = 0 if loc is not None and scale is not None and not num_covariates else warmup
        self.reset()

    def _per_feature(self, name: str, value: Any, above: float) -> Tensor | None:
        if value is None:
            return None
        tensor = as_tensor(value, name, self._like)
        if tensor.shape not in ((), (self.num_features,)) or not (tensor.isfinite() & (tensor > above)).all():
            raise InputError(f"{name} must be finite and above {above:g}: one number, or {self.num_features}.")
        return tensor

    def reset(self) -> None:
        """Forget every observation."""
        self._stream: Stream | None = None
        self._batched = False

    @property
    def time(self) -> int:
        """How many observations have been taken in."""
        return self._stream.time if self._stream else 0

    @property
    def beta_p(self) -> Any:
        """β_p as it is now: a number, or for a batch a list."""
        return self._present_beta("beta_p")

    @property
    def beta_rlm(self) -> Any:
        return self._present_beta("beta_rlm")

    def _present_beta(self, name: str) -> Any:
        stream = self._stream
        return self._unbatch(stream.state[name].tolist()) if stream else getattr(self._recursion.settings, name)

    def _unbatch(self, values: Any) -> Any:
        return values if self._batched else values[0]

    def _check(self, values: Any, name: str, columns: int, dims: int) -> Tensor:
        """(..., columns), with `dims` dimensions or one more for a batch."""
        tensor = as_tensor(values, name, self._like).detach()
        if columns == 1 and tensor.dim() == dims - 1:
            tensor = tensor[..., None]
        if tensor.dim() not in (dims, dims + 1) or tensor.shape[-1] != columns or 0 in tensor.shape[:-dims]:
            one = "time, " * (dims - 1) + str(columns)
            raise InputError(f"{name} has shape {tuple(tensor.shape)}; give ({one}), or (series, {one}) for a batch.")
        if float(tensor.abs().sum()) <= MAX_MAGNITUDE:
            return tensor
        if (bad := (tensor.abs() > MAX_MAGNITUDE) | (tensor.isnan() & (name != "y"))).any():
            where = tuple(bad.nonzero()[0].tolist())
            raise InputError(
                f"{name} holds {tensor[where]:g} at {where}; values must be finite, or NaN in y if missing."
            )
        return tensor

    def _check_rows(self, y: Any, covariates: Any, dims: int, fresh: bool) -> tuple[Tensor, Tensor, bool]:
        """y and the covariates with a first dimension of series, and whether they came with one."""
        y = self._check(y, "y", self.num_features, dims)
        if (covariates is None) != (self.num_covariates == 0):
            raise InputError(f"The detector has num_covariates={self.num_covariates}; give that many covariates.")
        covariates = (
            y[..., :0] if covariates is None else self._check(covariates, "covariates", self.num_covariates, dims)
        )
        if covariates.shape[:-1] not in (y.shape[:-1], y.shape[-dims:-1]):
            raise InputError(f"y has shape {tuple(y.shape)}, but the covariates have {tuple(covariates.shape)}.")
        batched, covariates = y.dim() > dims, covariates.expand(*y.shape[:-1], -1)
        y, covariates = (y, covariates) if batched else (y[None], covariates[None])
        if self._stream and not fresh and len(y) != len(self._stream.links):
            raise InputError(f"The detector follows {len(self._stream.links)} series, not {len(y)}; reset it first.")
        return y, covariates, batched

    def _open(self, series: int, batched: bool) -> Stream:
        if self._stream is None:
            self._stream, self._batched = Stream(self._recursion, self._warmup, series, self._like), batched
        return self._stream

    def update(self, y: Any, covariates: Any = None) -> Step:
        """Take in one observation (num_features,), NaN where missing; or one for each series, (series, num_features).

        Time and working memory are bounded, and nothing looks ahead.
        """
        y, covariates, batched = self._check_rows(y, covariates, 1, fresh=False)
        step = self._open(len(y), batched).update(y, covariates, self.level)
        return Step(*(self._unbatch(part).clone() for part in step))

    def forward(self, y: Any, covariates: Any = None) -> Step:
        return self.update(y, covariates)

    @torch.no_grad()
    def detect(
        self,
        y: Any,
        covariates: Any = None,
        *,
        run_lengths: bool = False,
        resume: bool = False,
        on_step: Callable[[], Any] | None = None,
    ) -> Any:
        """`update` through y (time, num_features), and return a `Detection`; for (series, time, num_features), a list.

        It starts afresh unless `resume` is set. `run_lengths` also keeps each step's run-length posterior, and
        `on_step` is called after each step.
        """
        y, covariates, batched = self._check_rows(y, covariates, 2, fresh=not resume)
        if not y.shape[1]:
            raise InputError("y has no observations.")
        if not resume:
            self.reset()
        stream, kept = self._open(len(y), batched), []
        for time, (values, given) in enumerate(zip(y.unbind(1), covariates.unbind(1), strict=True)):
            parts = [*stream.update(values, given, self.level), *(stream.run_lengths() if run_lengths else ())]
            if not time:
                kept = [part.new_empty(len(part), y.shape[1], *part.shape[1:]) for part in parts]
            for whole, part in zip(kept, parts, strict=True):
                whole[:, time] = part
            if on_step:
                on_step()
        size = len(Step._fields)
        own = zip(stream.segments(), *kept, strict=True)
        return self._unbatch([Detection(found, Step(*parts[:size]), *parts[size:]) for found, *parts in own])

    def _started(self) -> Stream:
        if self._stream is None:
            raise InputError("The detector has seen no observation yet.")
        return self._stream

    @torch.no_grad()
    def result(self) -> Any:
        """The likeliest segmentation so far, as a `Detection`; for a batch, a list of them."""
        return self._unbatch(
            [Detection(found) for found in self._stream.segments()] if self._stream else [Detection([])]
        )

    @property
    def changepoints(self) -> Any:
        """The likeliest changepoints so far. Later observations may move or withdraw them."""
        result = self.result()
        return [one.changepoints for one in result] if self._batched else result.changepoints

    @torch.no_grad()
    def run_length_posterior(self) -> tuple[Tensor, Tensor]:
        """The run lengths (R,) that are kept, in no order, and their probabilities. Unused places have 0."""
        lengths, probabilities = self._started().settled().run_lengths()
        return self._unbatch(lengths), self._unbatch(probabilities)

    @torch.no_grad()
    def model_posterior(self) -> dict[str, Any]:
        """The probability of each segment model for the present segment."""
        shares = self._started().settled().state["joint"].exp().sum(1)
        return {name: self._unbatch(own) for name, own in zip(self._recursion.names, shares.T.tolist(), strict=True)}

    @torch.no_grad()
    def forecast(self, covariates: Any = None) -> StudentTMixture:
        """The predictive of the next observation, over all run lengths and models; batched if the series are."""
        stream = self._started().settled().copy()
        blank = self._like.new_full((len(stream.links), self.num_features), math.nan)
        blank, covariates, _ = self._check_rows(blank, covariates, 1, fresh=False)
        found = self._recursion.forecast(stream.state, stream.time, blank, covariates)[0]
        logits, df, loc, scale = map(self._unbatch, found)
        return StudentTMixture(logits, df, loc, torch.diag_embed(scale), 1.0, validate_args=False)

    def get_extra_state(self) -> dict[str, Any]:
        return {"batched": self._batched, **copy.deepcopy(self._stream.to_dict())} if self._stream else {}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.reset()
        if state:
            self._open(len(state["links"]), state["batched"]).restore(state, self._like.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to(device)`. The state stays float64, which long streams need."""
        self._like = self._like.to(fn(self._like).device)
        self.set_extra_state(self.get_extra_state())
        return self
