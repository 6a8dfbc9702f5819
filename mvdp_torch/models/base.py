"""What every variational model offers to users, and to the training loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.inputs import Rows, as_columns, as_matrix, as_weights, check_positive, check_seed
from mvdp_torch.core.outliers import Fence
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.frames import needs_encoder
from mvdp_torch.errors import InputError
from mvdp_torch.models.tabular import TabularModule
from mvdp_torch.posteriors.base import Posterior, Statistics, Total, add_up

INITIAL_ROWS = 20_000
# A sampler's components are normal; the predictive takes them as Student-t with this many degrees of freedom.
NORMAL_DF = 1e7

Encoded = TypeVar("Encoded")


def plain(value: Any) -> Any:
    """`value` as built-in types, which a checkpoint can hold."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


class AllowedGaps(NamedTuple):
    """Whether a model integrates out missing inputs, and whether a row may lack some of its targets."""

    inputs: bool
    targets: bool


class VariationalModel(TabularModule, ABC, Generic[Encoded]):
    """A model of rows (x, y), which supplies its ELBO, its expected statistics and its predictive.

    `config` holds the constructor's arguments, and `metadata` anything plain that should be saved with the model.
    """

    task: str
    # Whether the model integrates out a NaN in x. Otherwise it is given the column's mean.
    takes_missing_inputs = False
    # Whether `resize` works, which needs the first entry of `config` to be the number of inputs.
    resizable = True
    # Whether `fence` is fitted; `encode_rows` must then pass its rows through `fence.screen`.
    screens_outliers: ClassVar[bool] = False
    # Whether the last component of each of a sampler's draws stands for the unused ones.
    draws_end_with_prior: ClassVar[bool] = True
    posterior: Posterior
    initialized: Tensor

    def __init__(self, in_features: int, out_features: int, config: Mapping[str, Any]) -> None:
        super().__init__()
        self.in_features, self.out_features = int(in_features), int(out_features)
        self.config: dict[str, Any] = plain(config)
        self.metadata: dict[str, Any] = {}
        self.x_scaler, self.y_scaler = Standardizer(in_features), Standardizer(out_features)
        self.fence = Fence()
        # A sampler's draws, a row per component, which replace the variational posterior in predictions.
        self.draws = ResizableBuffers()
        self.register_buffer("initialized", torch.tensor(False))

    @classmethod
    def allowed_gaps(cls, config: Mapping[str, Any], optimizer: str) -> AllowedGaps:
        """Where training rows may hold NaN, for a model of these settings that `optimizer` fits."""
        return AllowedGaps(cls.takes_missing_inputs, targets=False)

    @property
    def component_weights(self) -> Tensor:
        """The expected weights (K,) of the components in use; after sampling, those of the last draw."""
        if self.draws:
            log_weights = self.draws["log_weights"][self.draws["draw"] == self.draws["draw"][-1]]
            return (log_weights[:-1] if self.draws_end_with_prior else log_weights).softmax(0)
        mixture: Any = self.posterior
        return mixture.weights.log_mean(mixture.size)[:-1].detach().softmax(0)

    @property
    def num_active_components(self) -> int:
        """How many components explain at least half a training row."""
        mixture: Any = self.posterior
        if self.draws:
            return len(self.component_weights)
        return max(1, int((mixture.weights.counts(mixture.size) >= 0.5).sum()))

    @property
    def tolerance_scale(self) -> float:
        """What the gains in ELBO a row are divided by, before a fit compares them with its tolerance."""
        return 1.0

    @property
    @abstractmethod
    def chunk_rows(self) -> int:
        """How many rows to encode at once, so that the working memory is bounded."""

    @abstractmethod
    def encode_rows(self, rows: Rows) -> Encoded:
        """All of the E-step's work that does not depend on the posterior. The result has `nbytes`."""

    @abstractmethod
    def e_step(self) -> Callable[[Encoded], Statistics]:
        """The expected statistics of a chunk under the parameters as they are now."""

    @abstractmethod
    def row_bound(self) -> Callable[[Encoded], Tensor]:
        """A chunk's share of the ELBO, differentiable, under the parameters as they are now."""

    @abstractmethod
    def _initialize(self, rows: Rows, num_rows: float, seed: int) -> None:
        """Start the posterior from distinct, weighted `rows` that stand for `num_rows`. The scalers are set."""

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
        single = self.task == "multiclass" or self.out_features == 1
        targets = ["y"] if single else [f"y{index + 1}" for index in range(self.out_features)]
        self.metadata["columns"] = ColumnEncoder(names, targets, allow_missing=True, inputs=names).to_dict()

    def _query(self, x: Any) -> Tensor:
        """Checked inputs (..., in_features) to predict at. They hold NaN only if the model integrates it out."""
        x = as_columns(self.as_features(x), "x", self.in_features, self.x_scaler.loc, allow_missing=True)
        return x if self.takes_missing_inputs else self.x_scaler.impute(x)

    def resize(self, in_features: int) -> None:
        """Become an untrained model of the same settings for `in_features` inputs, in place."""
        config: dict[str, Any] = self.config | {next(iter(self.config)): in_features}
        resized = type(self)(**config).to(self.x_scaler.loc)
        self.__dict__ = vars(resized) | {"metadata": self.metadata, "training": self.training}

    def _check_targets(self, y: Any) -> Tensor:
        return as_matrix(y, "y", self.out_features, self.x_scaler.loc)

    def initialize(self, x: Any, y: Any = None, *, sample_weight: Any = None, seed: int = 0) -> None:
        """Set the scaling, the priors and a starting posterior from data x (n, d) and y (n, o)."""
        rows = self.check(x, y, sample_weight)
        self.initialize_rows(rows, rows.count, seed)

    @torch.no_grad()
    def initialize_rows(self, rows: Rows, num_rows: float, seed: int) -> None:
        """`initialize` from a sample that stands for `num_rows` rows."""
        seed = check_seed(seed)
        if rows.weight is not None:
            rows = rows.take(rows.weight > 0)
        if len(rows.x) > INITIAL_ROWS:
            rows = rows.take(torch.randperm(len(rows.x), generator=torch.Generator().manual_seed(seed))[:INITIAL_ROWS])
        # Distinct rows in sorted order: the start is then the same for any order, and for weights as for repeats.
        distinct, owner = torch.cat([rows.x, rows.y], 1).nan_to_num(torch.inf).unique(dim=0, return_inverse=True)
        distinct = distinct.masked_fill(distinct.isinf(), torch.nan)
        weight = torch.ones_like(rows.x[:, 0]) if rows.weight is None else rows.weight
        weight = weight.new_zeros(len(distinct)).index_add_(0, owner, weight) * (num_rows / rows.count)
        rows = Rows(distinct[:, : self.in_features], distinct[:, self.in_features :], weight)
        fence = Fence()
        if self.screens_outliers:
            fence.fit(rows)
            # If every row has an outlier somewhere, they are what the data is like.
            fence = Fence() if fence.outside(rows).any(1).all() else fence
        rows = fence.screen(rows)
        assert rows.weight is not None
        weight = rows.weight
        if not self.takes_missing_inputs and rows.x.isnan().any():
            self.x_scaler.fit(rows.x, weight)
            rows = rows._replace(x=self.x_scaler.impute(rows.x))
        self._fit_scalers(rows, weight)
        self.fence = fence
        self.draws.replace({})
        self._initialize(rows, num_rows, seed)
        self.initialized.fill_(True)

    def _fit_scalers(self, rows: Rows, weight: Tensor) -> None:
        self.x_scaler.fit(rows.x, weight)
        self.y_scaler.fit(rows.y, weight)

    def _is_untouched(self) -> bool:
        """Whether starting from data would overwrite nothing that the user has trained."""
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
            self.initialize_rows(rows, num_data, seed=0)
        row_bound = self.row_bound()
        data_term = torch.stack([row_bound(self.encode_rows(chunk)) for chunk in self.chunks(rows)]).sum()
        return data_term * (num_data / rows.count) - self.posterior.kl()

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.items() if value is not None)
