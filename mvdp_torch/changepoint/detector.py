"""Doubly robust Bayesian online changepoint detection (Knoblauch, Jewson and Damoulas, 2018)."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from mvdp_torch.changepoint.inputs import read_rows, with_times
from mvdp_torch.changepoint.journal import SNAPSHOT_STEPS, Journal, Snapshot, pieces
from mvdp_torch.changepoint.methods import Method, former_defaults
from mvdp_torch.changepoint.observations import Observations, step_fields
from mvdp_torch.changepoint.results import Alert, Detection, Step, make_step
from mvdp_torch.changepoint.segment_models import SegmentModel
from mvdp_torch.changepoint.times import Calendar
from mvdp_torch.core.inputs import check_counts
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError

if TYPE_CHECKING:
    from mvdp_torch.changepoint.engine import Engine


class ChangepointDetector(nn.Module):
    """Finds changes in a stream of `num_features` values a step, and is not fooled by outliers.

    After an interrupt or an error at any moment it is at a whole step, and `time` says which.

    Args:
        beta_p: Robustness of each segment's parameters; 0 is ordinary Bayes. By default 0.25.
        beta_rlm: The same for the run length and the model. With both 0, this is ordinary BOCPD.
        learn_beta: Adjust each β that is not 0 as the stream goes, to lower the one-step absolute error.
        hazard: The prior probability of a change at each step. By default it is learned from the changes so far.
        models: The segment models to choose among: `SegmentModel`s, their kinds, or dicts of "kind" and options. By
            default levels, trends, curves, growth, autocorrelation, random walks, counts, 0/1 values and covariates.
        num_covariates: How many covariates come with each observation.
        max_run_lengths: How many hypotheses about the present segment's start are kept.
        window: How many recent observations the scale is taken from, and the exact method revisits.
        warmup: How many first observations are held back to learn the scale.
        prior_shape, prior_rate: The inverse-gamma prior of the noise variance, in standardised units.
        prior_variance: The coefficients' prior variance, over the noise variance.
        loc: The prior mean of the level, a number or one a feature. Otherwise a jump of any size is followed.
        scale: The unit of the priors, likewise. Otherwise it follows the series.
        level: Of each step's central forecast interval.
        period: Of a cycle that is no change: "auto" to find any, None for none, or one or a list. A number counts
            steps, or the units of numeric times; with dates it may be a duration such as "7D".
        method: "compiled" weights each point once. "exact" is the paper's variance-reduced optimiser, far slower and
            with the paper's defaults. "auto" takes it, with a warning, only for `loc` or for models with lags or of
            your own.
        false_alerts: How many alerts a step a calm series may raise. With dates, it may be text such as "1/30D".
        min_size: Events smaller than this share of the level raise no alert.

    References:
        Knoblauch, Jewson and Damoulas (2018).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> series = torch.randn(120) + 8 * (torch.arange(120) >= 70)
        >>> mv.ChangepointDetector().detect(series).changepoints
        [70]
    """

    _state: tuple[Journal | None, Engine | None]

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
        period: Any = "auto",
        method: str = "auto",
        false_alerts: float | str = 1e-4,
        min_size: float = 0.0,
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        self._arguments = config
        self.metadata: dict[str, Any] = {}
        self._configure(config)
        self.register_state_dict_post_hook(_copy_parameters)
        self.register_load_state_dict_post_hook(_adopt_parameters)

    def _configure(self, arguments: Mapping[str, Any]) -> None:
        self._method = Method(arguments)
        self.config = config = self._method.config
        self.num_features, self.num_covariates, self.level = (
            config["num_features"],
            config["num_covariates"],
            config["level"],
        )
        self.reset()

    @classmethod
    def from_parts(cls, description: Mapping[str, Any], modules: Mapping[str, nn.Module]) -> Self:
        # Format 1 had only the exact method.
        return cls(**{"method": "exact", **description["config"]})

    def reset(self) -> None:
        """Forget every observation."""
        self._commit(None, None)
        self.posterior = nn.ParameterDict()

    def _commit(self, journal: Journal | None, engine: Engine | None) -> None:
        """In one assignment. The `engine` is the journal's outcome, or None while it may be between two steps."""
        vars(self)["_state"] = journal, engine

    @property
    def _engine(self) -> Engine | None:
        journal, engine = self._state
        if journal is not None and engine is None:
            engine = journal.replay(partial(_open_engine, self._method))
            self.posterior = engine.parameters
            self._commit(journal, engine)
        return engine

    @property
    def _batched(self) -> bool:
        return self._state[0] is not None and self._state[0].batched

    @property
    def time(self) -> int:
        """How many observations have been taken in."""
        return self._engine.time if self._engine else 0

    @property
    def beta_p(self) -> Any:
        """β_p as it is now: a number, or for a batch a list."""
        return self._present_beta("beta_p")

    @property
    def beta_rlm(self) -> Any:
        return self._present_beta("beta_rlm")

    def _present_beta(self, name: str) -> Any:
        return self._unbatch(self._engine.beta(name)) if self._engine else self._method.betas[name]

    def _unbatch(self, values: Any) -> Any:
        return values if self._batched else values[0]

    def _open(self, series: int, batched: bool, calendar: Calendar, snapshot: Snapshot | None = None) -> None:
        """Start afresh, or from a `snapshot`. If that is refused, nothing changes."""
        engine = (journal := Journal(series, batched, calendar, snapshot)).replay(partial(_open_engine, self._method))
        self._commit(journal, None)
        self.posterior = engine.parameters
        self._commit(journal, engine)

    def _take(
        self, rows: Observations, run_lengths: bool = False, on_step: Callable[[], Any] | None = None
    ) -> tuple[np.ndarray, list[list[Alert]]]:
        engine, journal = self._started(), self._state[0]
        assert journal is not None
        journal = journal if journal.steps < SNAPSHOT_STEPS else journal.restarted(engine)
        self._commit(journal, None)
        taken = engine.take(rows, run_lengths)
        self._commit(journal.after(rows), engine)
        for _ in range(rows.y.shape[1] if on_step else 0):
            on_step()  # type: ignore[misc]
        return taken

    def update(self, y: Any, covariates: Any = None, *, time: Any = None) -> Step:
        """Take in one observation (num_features,), NaN where missing; or one for each series, (series, num_features).

        `time` is its number or date, if the steps are uneven. Memory is bounded, and nothing looks ahead.
        """
        engine = self._engine
        rows, batched = read_rows(self._method, engine, y, covariates, 1)
        rows, calendar = with_times(self._method, engine, rows, time, 1)
        if engine is None:
            self._open(len(rows.y), batched, calendar)
        out, alerts = self._take(rows)
        if self._batched:
            return make_step(step_fields(out[:, 0], self.num_features), alerts)
        return make_step(step_fields(out[0, 0], self.num_features), alerts[0])

    def forward(self, y: Any, covariates: Any = None, *, time: Any = None) -> Step:
        return self.update(y, covariates, time=time)

    @torch.no_grad()
    def detect(
        self,
        y: Any,
        covariates: Any = None,
        *,
        times: Any = None,
        run_lengths: bool = False,
        resume: bool = False,
        on_step: Callable[[], Any] | None = None,
    ) -> Any:
        """`update` through a whole series. It learns nothing that the updates would not.

        Args:
            y: (time, num_features), or (series, time, num_features) for a batch.
            covariates: (time, num_covariates), or the same for each series of a batch.
            times: Rising numbers or dates (time,), or (series, time), if the steps are uneven or dates are wanted back.
            run_lengths: Also keep each step's run-length posterior.
            resume: Go on from the observations so far, rather than starting afresh.
            on_step: Called once for each step, as for a progress bar.

        Returns:
            A `Detection`; for a batch, a list of them.
        """
        engine = self._engine if resume else None
        rows, batched = read_rows(self._method, engine, y, covariates, 2)
        if not rows.y.shape[1]:
            raise InputError("y has no observations.")
        rows, calendar = with_times(self._method, engine, rows, times, 2)
        if engine is None:
            self._open(len(rows.y), batched, calendar)
        # Where a step is slow or moves β, `on_step` sees each one. Otherwise its calls come in runs.
        singly = on_step is not None and (self.config["method"] == "exact" or self.config["learn_beta"])
        taken, detections = [self._take(piece, run_lengths, on_step) for piece in pieces(rows, singly)], []
        if not resume:
            self._started().warn_of_unused_periods()
        out = np.concatenate([part for part, _ in taken], 1)
        for s, detection in enumerate(self._started().detections()):
            fields = step_fields(out[s], self.num_features)
            steps = make_step(fields, [alert for _, alerts in taken for alert in alerts[s]])
            lengths, probabilities = fields[7:] or (None, None)
            detections.append(
                replace(detection, steps=steps, run_lengths=lengths, run_length_probabilities=probabilities)
            )
        return self._unbatch(detections)

    def _started(self) -> Engine:
        if (engine := self._engine) is None:
            raise InputError("The detector has seen no observation yet.")
        return engine

    @torch.no_grad()
    def result(self) -> Any:
        """The likeliest segmentation so far, as a `Detection`; for a batch, a list of them."""
        return self._unbatch(self._engine.detections() if self._engine else [Detection([])])

    @property
    def changepoints(self) -> Any:
        """The likeliest changepoints so far. Later observations may move or withdraw them."""
        result = self.result()
        return [one.changepoints for one in result] if self._batched else result.changepoints

    @torch.no_grad()
    def run_length_posterior(self) -> tuple[Tensor, Tensor]:
        """The run lengths (R,) that are kept, in no order, and their probabilities. Unused places have 0."""
        lengths, probabilities = self._started().run_lengths()
        return self._unbatch(lengths), self._unbatch(probabilities)

    @torch.no_grad()
    def model_posterior(self) -> dict[str, Any]:
        """The probability of each segment model for the present segment; with several features, their mean."""
        return {name: self._unbatch(shares) for name, shares in self._started().model_shares().items()}

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        """For the first series: both β and, with the exact method, the sizes of its last variance-reduced step."""
        engine = self._started()
        betas = {f"beta/{name}": engine.beta(name)[0] for name in ("beta_p", "beta_rlm")}
        return betas | (engine.optimiser_sizes() if self.config["method"] == "exact" else {})

    @torch.no_grad()
    def forecast(self, covariates: Any = None, *, time: Any = None, horizon: int | None = None) -> StudentTMixture:
        """The predictive of the next observation or, with a `horizon`, of each of so many next ones.

        Args:
            covariates: (num_covariates,), or with a `horizon` (horizon, num_covariates).
            time: The next observation's number or date, or one for each of the `horizon`. By default they are a typical
                step apart.
            horizon: How many steps ahead. The intervals widen as the segment model says, and allow for a change.

        Returns:
            A distribution over (num_features,), with the batch shape (horizon,) if there is one. A batch of series adds
            a dimension before that.
        """
        engine, steps, dims = self._started(), () if horizon is None else (horizon,), 1 + (horizon is not None)
        check_counts(horizon=1 if horizon is None else horizon)
        self._method.check_horizon(horizon or 1)
        blank = np.full((engine.num_series, *steps, self.num_features), math.nan)
        rows = read_rows(self._method, engine, blank, covariates, dims)[0]
        rows = rows if time is None else with_times(self._method, engine, rows, time, dims)[0]
        logits, df, loc, scale = (self._unbatch(part if steps else part[:, 0]) for part in engine.forecast(rows))
        return StudentTMixture(logits, df, loc, torch.diag_embed(scale), 1.0, validate_args=False)

    def get_extra_state(self) -> dict[str, Any]:
        return {"batched": self._batched, **self._engine.to_dict()} if self._engine else {}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if not state:
            return self.reset()
        series, calendar = len(state.get("links") or state["streams"]), Calendar(*state.get("calendar", ()))
        if former := former_defaults(self._arguments, state):
            # Tried first, so that a state that is refused changes nothing.
            _open_engine(Method(self._arguments | former), series, calendar, state)
            self._configure(self._arguments | former)
        return self._open(series, state["batched"], calendar, Snapshot(state, {}))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state, prefix, *rest)
        if "recent" in state.get(f"{prefix}_extra_state", ()):
            # The exact method of formats 1 and 2 kept these in its extra state, from which they have just been set.
            state.update({f"{prefix}posterior.{name}": value.detach() for name, value in self.posterior.items()})

    def __getstate__(self) -> dict[str, Any]:
        """The state goes as bytes. Tensors would move to shared memory, where another process could change them."""
        engine, journal = self._engine, self._state[0]
        whole = pickle.dumps(journal and engine and journal.restarted(engine))
        return super().__getstate__() | {"_state": whole, "_modules": self._modules | {"posterior": nn.ParameterDict()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_state": (None, None)})
        if (journal := pickle.loads(state["_state"])) is not None:
            self._open(*journal[:4])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The state stays on the CPU, and in float64, which long streams need."""
        return self


def _open_engine(method: Method, series: int, calendar: Calendar, saved: Mapping[str, Any] | None) -> Engine:
    # Imported late, since numba is slow to load.
    from mvdp_torch.changepoint.engines import open_engine

    return open_engine(method, series, calendar, saved)


def _copy_parameters(detector: ChangepointDetector, state: dict[str, Any], prefix: str, _: Any) -> None:
    """The rest of a state dict is a copy, so its parameters must not go on with the stream."""
    state.update({key: value.clone() for key, value in state.items() if key.startswith(f"{prefix}posterior.")})


def _adopt_parameters(detector: ChangepointDetector, _: Any) -> None:
    """With `assign=True` they would still be the state dict's own tensors."""
    for parameter in detector.posterior.values():
        parameter.data = parameter.detach().to("cpu", torch.float64, copy=True).contiguous()
    journal, engine = detector._state
    if journal is not None and engine is not None:
        detector._commit(journal.restarted(engine), engine)
