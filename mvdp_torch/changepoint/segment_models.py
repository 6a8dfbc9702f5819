"""What a series may do between changes. For the exact method, each model is a linear regression."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.inputs import as_tensor, check_choice, check_counts, check_positive
from mvdp_torch.core.plain import plain
from mvdp_torch.errors import InputError

# A trend's slope is the change over this many steps, so that it shares the level's prior.
TREND_STEPS = 10.0
# Lags are shrunk by this, so that their coefficients' prior standard deviation is near 1.
LAG_SHRINKAGE = 0.3
# A far greater shrinkage holds a correlation near its prior mean, and a value beyond the reach is not carried forward.
CORRELATION_SHRINKAGE, CORRELATION_REACH = 0.005, 5.0


class Context(NamedTuple):
    """What regressors are made of, for S series, R run lengths, d features and n times. All is standardised."""

    lag: Callable[[int], Tensor]  # (S, R, d, n)
    elapsed: Tensor  # (S, R, 1, n), steps since the segment began
    covariates: Tensor  # (S, 1, c, n)


@dataclass(frozen=True)
class SegmentModel(ABC):
    """Every model has an intercept for each feature, besides the regressors it lists.

    Example:
        >>> from mvdp_torch.changepoint import SegmentModel, Trend
        >>> isinstance(Trend(), SegmentModel), Trend().to_dict()
        (True, {'kind': 'trend'})
    """

    kind: ClassVar[str]
    # Whether every regressor is 0 at a segment's first point, so that all segments start alike.
    starts_at_intercept: ClassVar[bool] = False

    @property
    def max_lag(self) -> int:
        return getattr(self, "lags", 0)

    @property
    def is_shared(self) -> bool:
        """Whether the features share their coefficients, the intercepts aside."""
        return getattr(self, "shared", False)

    @property
    def name(self) -> str:
        return self.kind + (f"({self.max_lag})" if hasattr(self, "lags") else "")

    @property
    def prior_mean(self) -> float:
        """Of each regressor's coefficient."""
        return 0.0

    def __post_init__(self) -> None:
        if hasattr(self, "lags"):
            check_counts(lags=self.lags)

    @abstractmethod
    def terms(self, features: int, covariates: int) -> list[str]:
        """The regressors' names."""

    @abstractmethod
    def regressors(self, context: Context) -> list[Tensor]:
        """One tensor a term, broadcastable to (S, R, d, n)."""

    def to_user_units(self, coefficients: Tensor, unit: Tensor, covariate_scale: Tensor) -> Tensor:
        """From coefficients (d, terms) of the regressors, with the features' `unit` (d, 1)."""
        return coefficients * LAG_SHRINKAGE

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, **plain(asdict(self))}


@dataclass(frozen=True)
class Constant(SegmentModel):
    """A fixed level under independent noise.

    Example:
        >>> from mvdp_torch.changepoint import Constant, ChangepointDetector
        >>> detector = ChangepointDetector(models=[Constant()])
    """

    kind = "constant"
    starts_at_intercept = True

    def terms(self, features: int, covariates: int) -> list[str]:
        return []

    def regressors(self, context: Context) -> list[Tensor]:
        return []


@dataclass(frozen=True)
class Correlated(SegmentModel):
    """A constant level under noise whose lag-one correlation is near `correlation`.

    A free AR coefficient can go to 1, and then explains any jump as one outlier. This one cannot, so it takes up slow
    wander and leaves jumps to be found.

    Example:
        >>> from mvdp_torch.changepoint import Correlated, ChangepointDetector
        >>> detector = ChangepointDetector(models=[Correlated(0.6)])
    """

    kind = "correlated"
    starts_at_intercept = True
    correlation: float = 0.25

    def __post_init__(self) -> None:
        if not isinstance(self.correlation, Real) or not -1 < self.correlation < 1:
            raise InputError(f"correlation must be a number between -1 and 1, not {self.correlation!r}.")

    @property
    def max_lag(self) -> int:
        return 1

    @property
    def prior_mean(self) -> float:
        return self.correlation / CORRELATION_SHRINKAGE

    def terms(self, features: int, covariates: int) -> list[str]:
        return ["correlation"]

    def regressors(self, context: Context) -> list[Tensor]:
        lag = context.lag(1)
        return [
            torch.where((lag.abs() < CORRELATION_REACH) & (context.elapsed > 0.0), lag * CORRELATION_SHRINKAGE, 0.0)
        ]

    def to_user_units(self, coefficients: Tensor, unit: Tensor, covariate_scale: Tensor) -> Tensor:
        return coefficients * CORRELATION_SHRINKAGE


@dataclass(frozen=True)
class Trend(SegmentModel):
    """A straight line in time.

    Example:
        >>> from mvdp_torch.changepoint import Trend, ChangepointDetector
        >>> detector = ChangepointDetector(models=[Trend()])
    """

    kind = "trend"
    starts_at_intercept = True

    def terms(self, features: int, covariates: int) -> list[str]:
        return ["slope"]

    def regressors(self, context: Context) -> list[Tensor]:
        return [context.elapsed / TREND_STEPS]

    def to_user_units(self, coefficients: Tensor, unit: Tensor, covariate_scale: Tensor) -> Tensor:
        return coefficients * unit / TREND_STEPS


@dataclass(frozen=True)
class Covariates(SegmentModel):
    """Regression on the covariates given with each observation.

    Example:
        >>> from mvdp_torch.changepoint import Covariates, ChangepointDetector
        >>> detector = ChangepointDetector(num_covariates=2, models=[Covariates()])
    """

    kind = "covariates"

    def terms(self, features: int, covariates: int) -> list[str]:
        if not covariates:
            raise InputError("The covariates model needs num_covariates of at least 1.")
        return [f"covariate_{index}" for index in range(covariates)]

    def regressors(self, context: Context) -> list[Tensor]:
        return list(context.covariates.split(1, 2))

    def to_user_units(self, coefficients: Tensor, unit: Tensor, covariate_scale: Tensor) -> Tensor:
        return coefficients * unit / covariate_scale


@dataclass(frozen=True)
class AR(SegmentModel):
    """Each feature regresses on its own last `lags` values.

    Example:
        >>> from mvdp_torch.changepoint import AR, ChangepointDetector
        >>> detector = ChangepointDetector(models=[AR(lags=2)])
    """

    kind = "ar"
    lags: int = 1

    def terms(self, features: int, covariates: int) -> list[str]:
        return [f"lag_{lag}" for lag in range(1, self.lags + 1)]

    def regressors(self, context: Context) -> list[Tensor]:
        return [context.lag(lag) * LAG_SHRINKAGE for lag in range(1, self.lags + 1)]


@dataclass(frozen=True)
class VAR(AR):
    """Each feature regresses on the last `lags` values of all the features.

    Example:
        >>> from mvdp_torch.changepoint import VAR, ChangepointDetector
        >>> detector = ChangepointDetector(3, models=[VAR(lags=2)])
    """

    kind = "var"

    def terms(self, features: int, covariates: int) -> list[str]:
        return [f"{lag}_feature_{index}" for lag in super().terms(features, covariates) for index in range(features)]

    def regressors(self, context: Context) -> list[Tensor]:
        return [feature for lag in super().regressors(context) for feature in lag.split(1, 2)]

    def to_user_units(self, coefficients: Tensor, unit: Tensor, covariate_scale: Tensor) -> Tensor:
        return coefficients * LAG_SHRINKAGE * unit / unit[:, 0].repeat(self.lags)


@dataclass(frozen=True, kw_only=True)
class SpatialVAR(AR):
    """Each site regresses on its own lags, and on their sums over rings of neighbours.

    Ring i holds the other sites whose entry in `distances` (d, d) is above radii[i - 1] and at most radii[i].

    Example:
        >>> from mvdp_torch.changepoint import SpatialVAR, ChangepointDetector
        >>> detector = ChangepointDetector(2, models=[SpatialVAR(distances=[[0, 4], [4, 0]], radii=[5])])
    """

    kind = "spatial_var"
    distances: Any
    radii: Sequence[float]
    shared: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        like = torch.zeros((), dtype=torch.float64)
        distances, radii = as_tensor(self.distances, "distances", like), as_tensor(self.radii, "radii", like)
        if distances.dim() != 2 or len(distances) != distances.shape[1] or not (distances >= 0).all():
            raise InputError("distances must be a square matrix of numbers of at least 0.")
        if radii.dim() != 1 or not len(radii) or not (radii.diff(prepend=like[None]) > 0).all():
            raise InputError("radii must be a rising list of distances above 0.")
        ring = torch.bucketize(distances.contiguous(), radii).fill_diagonal_(len(radii))
        object.__setattr__(self, "distances", distances.tolist())
        object.__setattr__(self, "radii", radii.tolist())
        object.__setattr__(self, "_rings", (ring == torch.arange(len(radii))[:, None, None]).double())

    @property
    def name(self) -> str:
        return f"{self.kind}({self.lags}, {len(self.radii)} rings{', shared' if self.shared else ''})"

    def terms(self, features: int, covariates: int) -> list[str]:
        if len(self.distances) != features:
            raise InputError(f"distances covers {len(self.distances)} sites, but there are {features} features.")
        rings = ["", *(f"_ring_{index + 1}" for index in range(len(self.radii)))]
        return [lag + ring for lag in super().terms(features, covariates) for ring in rings]

    def regressors(self, context: Context) -> list[Tensor]:
        rings = vars(self)["_rings"].to(context.elapsed)
        return [term for lag in super().regressors(context) for term in (lag, *(ring @ lag for ring in rings))]


@dataclass(frozen=True)
class _Filtered(SegmentModel):
    """A model that is no fixed regression, so that only the compiled method has it."""

    def terms(self, features: int, covariates: int) -> list[str]:
        raise InputError(f"The segment model {self.kind!r} needs method='compiled', which has no loc, scale or lags.")

    def regressors(self, context: Context) -> list[Tensor]:
        return []


@dataclass(frozen=True)
class RandomWalk(_Filtered):
    """A level that takes random steps, with a drift, seen through noise of `noise` times the steps' variance.

    Example:
        >>> from mvdp_torch.changepoint import RandomWalk, ChangepointDetector
        >>> detector = ChangepointDetector(models=[RandomWalk(noise=1.0)])
    """

    kind = "random_walk"
    noise: float = 0.0

    def __post_init__(self) -> None:
        if self.noise != 0:
            check_positive(noise=self.noise)


@dataclass(frozen=True)
class Smooth(_Filtered):
    """A curve, whose slope takes random steps of `bending` times the noise's variance.

    Example:
        >>> from mvdp_torch.changepoint import Smooth, ChangepointDetector
        >>> detector = ChangepointDetector(models=[Smooth(bending=1e-3)])
    """

    kind = "smooth"
    bending: float = 1e-4

    def __post_init__(self) -> None:
        check_positive(bending=self.bending)


@dataclass(frozen=True)
class Volatile(_Filtered):
    """Noise that comes in calm and wild spells, as in GARCH(1, 1), about a fixed level or in a random walk's steps.

    Args:
        reaction: The share of a squared error that enters the next variance.
        walks: Whether the level is a random walk.

    Example:
        >>> from mvdp_torch.changepoint import Volatile, ChangepointDetector
        >>> detector = ChangepointDetector(models=[Volatile(walks=True)])
    """

    kind = "volatile"
    reaction: float = 0.1
    walks: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.reaction, Real) or not 0 < self.reaction <= 0.9:
            raise InputError(f"reaction must be above 0 and at most 0.9, not {self.reaction!r}.")


@dataclass(frozen=True)
class Growth(_Filtered):
    """A straight line in the log of positive values: a steady rate of growth, and noise in proportion.

    Example:
        >>> from mvdp_torch.changepoint import Growth, ChangepointDetector
        >>> detector = ChangepointDetector(models=[Growth()])
    """

    kind = "growth"


@dataclass(frozen=True)
class Counts(_Filtered):
    """Poisson counts; with a `dispersion` r, negative binomial ones of variance mean + mean² / r.

    Example:
        >>> from mvdp_torch.changepoint import Counts, ChangepointDetector
        >>> detector = ChangepointDetector(models=[Counts(dispersion=2.0)])
    """

    kind = "counts"
    dispersion: float | None = None

    def __post_init__(self) -> None:
        if self.dispersion is not None:
            check_positive(dispersion=self.dispersion)


@dataclass(frozen=True)
class Binary(_Filtered):
    """0 or 1, with a constant probability.

    Example:
        >>> from mvdp_torch.changepoint import Binary, ChangepointDetector
        >>> detector = ChangepointDetector(models=[Binary()])
    """

    kind = "binary"


DEFAULT_MODELS = (
    *(Constant(), Trend(), Correlated(0.3), Correlated(0.8)),
    *(RandomWalk(), RandomWalk(noise=8.0), Smooth(1e-5), Smooth(1.0), Growth()),
    *(Counts(), Counts(dispersion=2.0), Binary(), Volatile(), Volatile(walks=True)),
)
# Those of format 2, which the present ones begin with.
FIRST_DEFAULTS = DEFAULT_MODELS[:12]
KINDS: dict[str, type[SegmentModel]] = {
    kind.kind: kind
    for kind in (
        Constant,
        Correlated,
        Trend,
        Covariates,
        AR,
        VAR,
        SpatialVAR,
        RandomWalk,
        Smooth,
        Volatile,
        Growth,
        Counts,
        Binary,
    )
}


def as_model(spec: SegmentModel | str | Mapping[str, Any]) -> SegmentModel:
    """From a model, its kind, or a dict of its "kind" and options."""
    if isinstance(spec, SegmentModel):
        return spec
    options: dict[str, Any] = dict(spec) if isinstance(spec, Mapping) else {"kind": spec}
    kind = options.pop("kind", None)
    check_choice("segment model", kind, KINDS)
    try:
        return KINDS[kind](**options)
    except TypeError as error:
        raise InputError(f"Bad options for the segment model {kind!r}: {error}") from None


def distinct_names(models: Sequence[SegmentModel]) -> list[str]:
    """The models' names, numbered where they repeat."""
    names = [model.name for model in models]
    return [f"{n} #{names[: i + 1].count(n)}" if names.count(n) > 1 else n for i, n in enumerate(names)]


def model_names(models: Sequence[SegmentModel]) -> list[str]:
    """`distinct_names`, but the default models of one kind go by one name."""
    are_default = tuple(models[: len(FIRST_DEFAULTS)]) == FIRST_DEFAULTS
    return [model.name for model in models] if are_default else distinct_names(models)
