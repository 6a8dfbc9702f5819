"""What every variational model offers to users, and to the training loop."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from mvdp_torch.core.buffers import Draws
from mvdp_torch.core.inputs import Rows, as_columns, as_matrix, as_weights, check_positive, check_seed
from mvdp_torch.core.outliers import Fence
from mvdp_torch.core.plain import plain
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.frames import needs_encoder
from mvdp_torch.errors import InputError
from mvdp_torch.models.trainable import AllowedGaps, Trainable
from mvdp_torch.posteriors.base import Posterior, Statistics, Total, add_up
from mvdp_torch.samplers.base import Sampler

# The most rows from which a posterior is started.
INITIAL_ROWS = 20_000
# How much looser the tolerance of a `quick` model is.
QUICK_TOLERANCE_SCALE = 300.0
# A sampler's components are normal; the predictive takes them as Student-t with this many degrees of freedom.
NORMAL_DF = 1e7

Encoded = TypeVar("Encoded")


class VariationalModel(Trainable, ABC, Generic[Encoded]):
    """A model of rows (x, y). Subclass it, and `mv.register` the class, to have a model of your own fitted and saved.

    A subclass sets `posterior`, whose unconstrained `nn.Parameter`s are the variational parameters, and supplies
    `row_bound` and `forward`. That is enough for the gradient optimizers. With `e_step` and the posterior's `update`,
    VBEM and SVRG fit it too. `x_scaler` and `y_scaler` are fitted for it.

    Args:
        in_features: The number of columns of x. It is also the subclass's first argument.
        out_features: The number of columns of y; 0 for a density.
        config: The model's settings; by default, the subclass's arguments.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> from mvdp_torch.posteriors import Posterior
        >>> class Variance(Posterior):  # A point estimate, so that there is no KL term.
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.log_scale = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
        ...     def kl(self):
        ...         return 0 * self.log_scale
        >>> class Noise(mv.VariationalModel):
        ...     def __init__(self, in_features, out_features):
        ...         super().__init__(in_features, out_features)
        ...         self.posterior = Variance()
        ...     def forward(self, x):
        ...         scale = self.y_scaler.scale * self.posterior.log_scale.exp()
        ...         return torch.distributions.Normal(self.y_scaler.loc.expand(len(x), -1), scale)
        ...     def row_bound(self):
        ...         return lambda rows: rows.weighted(self(rows.x).log_prob(rows.y).sum(1)).sum()
        >>> mv.fit(Noise(2, 1), x, y, optimizer="lbfgs").metadata["fit"]["converged"]
        True
    """

    task = "regression"
    # What optimizer="gibbs" and optimizer="vsugs" run, if the model has them.
    sampler: ClassVar[type[Sampler] | None] = None
    online_optimizer: ClassVar[type[Optimizer] | None] = None
    # Whether the model has `gated_experts`, which an ensemble of it can refine.
    refinable: ClassVar[bool] = False
    # Whether the default model can stand in for it, as the estimators and the command have it do.
    blendable: ClassVar[bool] = False
    # Whether it only stands beside the model that predicts, and so is fitted roughly.
    quick = False
    # The smallest default batch of natural-gradient SVRG.
    least_batch = 2048
    # Whether a few EM steps without some rows remove their influence. If not, `review.without` starts afresh.
    forgets_by_em: ClassVar[bool] = True
    # Whether the model integrates out a NaN in x. Otherwise it is given the column's mean.
    takes_missing_inputs = False
    # Whether `fence` is fitted; `encode_rows` must then pass its rows through `fence.screen`.
    screens_outliers: ClassVar[bool] = False
    # Whether the last component of each of a sampler's draws stands for the unused ones.
    draws_end_with_prior: ClassVar[bool] = True
    posterior: Posterior
    initialized: Tensor
    # What the class was called with, from which `mv.load` builds it again.
    arguments: dict[str, Any]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        model = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        # A copy is made with no arguments, and gets these from its original. Wrong ones are for `__init__` to report.
        with suppress(TypeError):
            bound = signature.bind(model, *positional, **named)
            bound.apply_defaults()
            given = dict(list(bound.arguments.items())[1:])
            for name, parameter in signature.parameters.items():
                if parameter.kind == parameter.VAR_KEYWORD:
                    given |= given.pop(name)
            vars(model)["arguments"] = plain(given)
        return model

    def __init__(self, in_features: int, out_features: int, config: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.in_features, self.out_features = int(in_features), int(out_features)
        self.config = dict(self.arguments) if config is None else plain(config)
        # No file can hold a module, so the model's settings say what stands in for it.
        modules = [name for name, value in self.arguments.items() if isinstance(value, nn.Module)]
        self.arguments |= {name: self.config[name] for name in modules if name in self.config}
        self.metadata: dict[str, Any] = {}
        self.x_scaler, self.y_scaler = Standardizer(in_features), Standardizer(out_features)
        self.fence = Fence()
        # A sampler's draws, a row per component, which replace the variational posterior in predictions.
        self.draws = Draws()
        self.register_buffer("initialized", torch.tensor(False))

    @classmethod
    def allowed_gaps(cls, config: Mapping[str, Any], optimizer: str) -> AllowedGaps:
        """Where training rows may hold NaN, for a model of these settings that `optimizer` fits."""
        return AllowedGaps(cls.takes_missing_inputs, targets=False)

    @classmethod
    def blend_inputs(cls, in_features: int) -> int:
        """How many of a `Blend`'s inputs the model takes as its member."""
        return in_features

    @property
    def component_weights(self) -> Tensor:
        """The expected weights (K,) of the components in use; after sampling, those of the last draw."""
        if self.draws:
            log_weights = self.draws["log_weights"][self.draws["draw"] == self.draws["draw"][-1]]
            return (log_weights[:-1] if self.draws_end_with_prior else log_weights).softmax(0)
        mixture: Any = self.posterior
        if not hasattr(mixture, "weights"):
            return torch.ones_like(self.x_scaler.scale[:1])
        return mixture.weights.log_mean(mixture.size)[:-1].detach().softmax(0)

    @property
    def num_active_components(self) -> int:
        """How many components explain at least half a training row."""
        mixture: Any = self.posterior
        if self.draws or not hasattr(mixture, "weights"):
            return len(self.component_weights)
        return max(1, int((mixture.weights.counts(mixture.size) >= 0.5).sum()))

    @property
    def tolerance_scale(self) -> float:
        """What the gains in ELBO a row are divided by, before a fit compares them with its tolerance."""
        return QUICK_TOLERANCE_SCALE if self.quick else 1.0

    @property
    def chunk_rows(self) -> int:
        """How many rows to encode at once, so that the working memory is bounded."""
        return 4096

    def encode_rows(self, rows: Rows) -> Encoded:
        """All of the E-step's work that does not depend on the posterior. The result has `nbytes`.

        By default it is the rows themselves, in the user's units and with missing inputs imputed.
        """
        return rows._replace(x=rows.x if self.takes_missing_inputs else self.x_scaler.impute(rows.x))  # type: ignore[return-value]

    def e_step(self) -> Callable[[Encoded], Statistics]:
        """A function of an encoded chunk: its expected statistics under the parameters as they are now.

        They are what the posterior's `update` takes, and "log_likelihood", which is the chunk's `row_bound`.
        """
        row_bound = self.row_bound()
        return lambda chunk: Statistics(log_likelihood=row_bound(chunk))

    @abstractmethod
    def row_bound(self) -> Callable[[Encoded], Tensor]:
        """A function of an encoded chunk: its weighted share of the ELBO, in the user's units and differentiable."""

    def start_posterior(self, rows: Rows, num_rows: float, seed: int) -> None:
        """Start the posterior from distinct, weighted `rows` that stand for `num_rows`. The scalers are set."""

    def reset_prior(self) -> None:
        """Undo `learn_prior`."""

    def learn_prior(self, num_rows: float) -> None:
        """Raise the ELBO of `num_rows` rows over the prior, if the model learns it."""

    def search_structure(self, total: Total, num_rows: float, generator: torch.Generator) -> bool:
        """Try moves that change the number of components; True if any was kept."""
        return False

    def warn_about_fit(self) -> None:
        """Warn of anything in a finished fit that the user should act on."""

    def check(self, x: Any, y: Any = None, sample_weight: Any = None) -> Rows:
        """Tensors or arrays as checked rows."""
        like, frame = self.x_scaler.loc, x
        x = as_matrix(self.as_features(x, cross_fit=True), "x", self.in_features, like, allow_missing=True)
        if self.encoder is None and not self.initialized and needs_encoder(frame):
            self._remember_columns(list(map(str, frame.columns)))
        if not self.out_features and y is not None:
            raise InputError(f"{type(self).__name__} models x alone, but y was given.")
        y = self._check_targets(y) if self.out_features else x[:, :0]
        if len(x) != len(y):
            raise InputError(f"x has {len(x)} rows but y has {len(y)}.")
        if not len(x):
            raise InputError("x has no rows.")
        return Rows(x, y, as_weights(sample_weight, len(x), like))

    def _remember_columns(self, names: list[str]) -> None:
        """Have later frames matched by name, after training that does not go through `fit`."""
        encoder = ColumnEncoder(names, self.default_target_names(), allow_missing=True, inputs=names)
        self.metadata["columns"] = encoder.to_dict()

    def as_targets(self, y: Any) -> Tensor:
        """y as a matrix that may hold NaN: (n, out_features), or (n, 1) of class numbers."""
        return as_matrix(y, "y", len(self.default_target_names()), self.x_scaler.loc, allow_missing=True)

    def query(self, x: Any) -> Tensor:
        """Checked inputs (..., in_features) to predict at. They hold NaN only if the model integrates it out."""
        x = as_columns(self.as_features(x), "x", self.in_features, self.x_scaler.loc, allow_missing=True)
        return x if self.takes_missing_inputs else self.x_scaler.impute(x)

    def resize(self, in_features: int) -> None:
        """Become an untrained model of the same settings for `in_features` inputs, in place."""
        config: dict[str, Any] = self.arguments | {next(iter(self.arguments)): in_features}
        resized = type(self)(**config).to(self.x_scaler.loc)
        self.__dict__ = vars(resized) | {"metadata": self.metadata, "training": self.training}

    def _check_targets(self, y: Any) -> Tensor:
        return as_matrix(y, "y", self.out_features, self.x_scaler.loc)

    def initialize(self, x: Any, y: Any = None, *, sample_weight: Any = None, seed: int = 0) -> None:
        """Set the scaling, the priors and a starting posterior from data x (n, d) and y (n, o)."""
        rows = self.check(x, y, sample_weight)
        self.initialize_rows(rows, rows.count, seed)
        self.fence.screen(rows, again=True)

    @torch.no_grad()
    def initialize_rows(self, rows: Rows, num_rows: float, seed: int) -> None:
        """`initialize` from a sample that stands for `num_rows` rows."""
        seed = check_seed(seed)
        rows = rows.with_weight()
        if len(rows.x) > INITIAL_ROWS:
            rows = rows.take(torch.randperm(len(rows.x), generator=torch.Generator().manual_seed(seed))[:INITIAL_ROWS])
        # Distinct rows in sorted order: the start is then the same for any order, and for weights as for repeats.
        distinct, owner = torch.cat([rows.x, rows.y], 1).nan_to_num(torch.inf).unique(dim=0, return_inverse=True)
        distinct = distinct.masked_fill(distinct.isinf(), torch.nan)
        weight = rows.x.new_zeros(len(distinct)).index_add_(0, owner, rows.weight_or_ones) * (num_rows / rows.count)
        rows = Rows(distinct[:, : self.in_features], distinct[:, self.in_features :], weight)
        fence = Fence()
        if self.screens_outliers:
            fence.fit(rows)
            # If every row has an outlier somewhere, they are what the data is like.
            fence = Fence() if fence.outside(rows).any(1).all() else fence
        rows, fence.told = fence.within(rows), self.fence.told
        weight = rows.weight_or_ones
        if not self.takes_missing_inputs and rows.x.isnan().any():
            self.x_scaler.fit(rows.x, weight)
            rows = rows._replace(x=self.x_scaler.impute(rows.x))
        self._fit_scalers(rows, weight)
        self.fence = fence
        self.draws.replace({})
        self.start_posterior(rows, num_rows, seed)
        self.initialized.fill_(True)

    def _fit_scalers(self, rows: Rows, weight: Tensor) -> None:
        self.x_scaler.fit(rows.x, weight)
        self.y_scaler.fit(rows.y, weight)

    def _check_no_draws(self) -> None:
        if self.draws:
            raise InputError("This model holds a sampler's draws, which cannot be updated; fit it variationally first.")

    def _is_untouched(self) -> bool:
        """Whether the model is untrained, so that initialising it from data would overwrite nothing."""
        return not self.initialized

    def encode(self, x: Any, y: Any = None, sample_weight: Any = None) -> list[Encoded]:
        """Rows prepared for `statistics`, in chunks. They depend on the scaling, so `initialize` first."""
        if not self.initialized:
            raise InputError("The model has no scaling yet; call model.initialize(x, y) or mv.fit first.")
        return [self.encode_rows(chunk) for chunk in self.chunks(self.check(x, y, sample_weight))]

    def chunks(self, rows: Rows) -> list[Rows]:
        size = self.chunk_rows
        return [rows.take(slice(start, start + size)) for start in range(0, len(rows.x), size)]

    @torch.no_grad()
    def statistics(self, encoded: list[Encoded]) -> Statistics:
        """The expected statistics of rows from `encode`: what VBEM's and NaturalSVRG's closures return."""
        return add_up(map(self.e_step(), encoded))

    def elbo(self, x: Any, y: Any = None, num_data: float | None = None, *, sample_weight: Any = None) -> Tensor:
        """The evidence lower bound in the user's units, with its constants; differentiable.

        For a minibatch, `num_data` is the number of rows in all the data. A model that has never seen data is first
        initialised from these rows.
        """
        rows = self.check(x, y, sample_weight)
        num_data = rows.count if num_data is None else num_data
        check_positive(num_data=num_data)
        if self._is_untouched():
            if (
                torch.distributed.is_available()
                and torch.distributed.is_initialized()
                and torch.distributed.get_world_size() > 1
            ):
                raise InputError(
                    "Each process would start a different model from its own batch; "
                    "first call model.initialize(x, y) with the same rows in every process."
                )
            self.initialize_rows(rows, num_data, seed=0)
        row_bound = self.row_bound()
        data_term = torch.stack([row_bound(self.encode_rows(chunk)) for chunk in self.chunks(rows)]).sum()
        return data_term * (num_data / rows.count) - self.posterior.kl()

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.items() if value is not None)
