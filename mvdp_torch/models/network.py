"""Any encoder under one of the library's last layers."""

import warnings
from collections.abc import Mapping
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import store_constants
from mvdp_torch.core.inputs import Rows, as_array, as_columns, as_weights
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.models.registry import register
from mvdp_torch.models.review import MIN_REVIEW_ROWS
from mvdp_torch.models.trainable import AllowedGaps, Trainable
from mvdp_torch.nn import BayesianLinear, DPClassification, DPRegression, KernelBasis, MLPEnsemble
from mvdp_torch.nn.head import Head

# The layers that a checkpoint can build from their `config`.
LAYERS = {layer.__name__: layer for layer in (BayesianLinear, DPClassification, DPRegression, KernelBasis, MLPEnsemble)}
# A table's standardised columns are clipped here, so that one mistyped cell cannot throw the encoder off.
MAX_DEVIATIONS = 100.0


class MissingEncoderError(InputError):
    """A checkpoint's encoder is the user's own. The train command would have built `target(in_features, **options)`."""

    def __init__(self, description: Mapping[str, Any]) -> None:
        name, recipe = description["encoder"]["class"], description["metadata"].get("encoder", {})
        self.target, self.options = recipe.get("target"), recipe.get("options", {})
        self.in_features, target = description["in_features"], self.target
        advice = f" A command needs imports={target.rpartition('.')[0]}." if target else ""
        super().__init__(
            f"A checkpoint holds no code, and this network's encoder is a {name}; pass one, as in "
            f"mv.load(path, encoder={name}(...)), and it gets the saved weights.{advice}"
        )


@register
class Network(Trainable):
    """An encoder of your own under a Bayesian last layer, for `mv.fit`, `mv.VariationalModule` and `mv.save`.

    In each training step the encoder takes an AdamW step on the ELBO, and the head a variance-reduced natural-gradient
    step on the same minibatch. A fit goes on from the encoder's weights, and with `warm_start` from the head's too. It
    leaves both in eval mode.

    Tensors reach the encoder as they are, but for their dtype. A table's columns are encoded and standardised first.

    Args:
        encoder: Any module that maps a batch of inputs to features (rows, the head's in_features).
        head: An `mv.nn.DPRegression`, `DPClassification` or `BayesianLinear`.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> images, angles = torch.randn(64, 1, 6, 6), torch.randn(64)
        >>> encoder = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 3), torch.nn.SiLU(), torch.nn.Flatten())
        >>> model = mv.fit(mv.Network(encoder, mv.nn.DPRegression(32, 1)), images, angles, max_steps=5)
        >>> model(images[:3]).mean.shape
        torch.Size([3, 1])
    """

    schedule = "minibatches"
    head: Head
    max_deviations: Tensor

    def __init__(self, encoder: nn.Module, head: Head) -> None:
        super().__init__()
        if not isinstance(encoder, nn.Module):
            raise InputError(f"A network's encoder must be a torch.nn.Module, not a {type(encoder).__name__}.")
        if not isinstance(head, Head):
            raise InputError(
                "A network's head must be an mv.nn.DPRegression, DPClassification or BayesianLinear, not a "
                f"{type(head).__name__}."
            )
        self.encoder, self.head = encoder, head  # type: ignore[misc]
        self.task, self.out_features = head.task, head.out_features
        # A network that has no `in_features` takes inputs of any shape.
        self.in_features, self.x_scaler = 0, Standardizer(0).to(head.steps.device)
        self.config, self.metadata = {"task": head.task}, {}
        store_constants(self, max_deviations=MAX_DEVIATIONS)

    @property
    def encoder(self) -> nn.Module:  # type: ignore[override]
        return self._modules["encoder"]  # type: ignore[return-value]

    @property
    def initialized(self) -> Tensor:
        return self.head.initialized

    @property
    def component_weights(self) -> Tensor:
        """The shares (K,) of the training rows that the head's experts explain."""
        return self.head.component_weights

    @property
    def num_active_components(self) -> int:
        """How many experts explain at least half a training row."""
        return self.head.num_active_components

    def label(self) -> str:
        return f"a network of {type(self.encoder).__name__} and {type(self.head).__name__}"

    # Predicting

    def features(self, x: Any) -> Tensor:
        """The encoder's output for the inputs x."""
        x = self.as_inputs(x)
        if self.in_features:
            x = self.x_scaler(x).clamp(-self.max_deviations, self.max_deviations).nan_to_num(0.0)
        if isinstance(x, Tensor):
            like = self._encoder_tensor()
            x = x.to(like) if x.is_floating_point() else x.to(like.device)
        if not isinstance(features := self.encoder(x), Tensor):
            raise InputError(f"The encoder must return a tensor of features, not a {type(features).__name__}.")
        return features

    def forward(self, x: Any) -> Any:
        """The predictive given the inputs x, in float64 and in the targets' units."""
        return self.head(self.features(x).double())

    def elbo(self, x: Any, y: Any, num_data: float | None = None, *, sample_weight: Any = None) -> Tensor:
        """The evidence lower bound given the encoder, of `num_data` rows like these; differentiable."""
        features = self.features(x).double()
        num_data = self.head.rows(features, y, sample_weight).count if num_data is None else num_data
        return -num_data * self.head.loss(features, y, num_data, sample_weight=sample_weight)

    def _encoder_tensor(self) -> Tensor:
        """One with the encoder's dtype and device."""
        tensors = chain(self.encoder.parameters(), self.encoder.buffers())
        return next((tensor for tensor in tensors if tensor.is_floating_point()), self.head.posterior.gates.prior_loc)

    # Rows

    @classmethod
    def allowed_gaps(cls, config: Mapping[str, Any], optimizer: str) -> AllowedGaps:
        return AllowedGaps(inputs=False, targets=config["task"] == "regression")

    def as_inputs(self, x: Any) -> Any:
        """A table's checked features. Otherwise arrays become tensors, and anything else is left to the encoder."""
        if self.in_features:
            return as_columns(self.as_features(x), "x", self.in_features, self.x_scaler.loc, allow_missing=True)
        if isinstance(x, np.ndarray) and x.dtype.kind in "biuf":
            return torch.tensor(np.ascontiguousarray(x))
        is_numbers = hasattr(x, "__array__") or (isinstance(x, list) and not any(map(torch.is_tensor, x)))
        return torch.from_numpy(as_array(x, "x")) if is_numbers and not isinstance(x, Tensor) else x

    def as_targets(self, y: Any) -> Tensor:
        return self.head.as_targets(y)

    def check(self, x: Any, y: Any = None, sample_weight: Any = None) -> Rows:
        x, y = self.as_inputs(self.as_features(x, cross_fit=True)), self.as_targets(y)
        if not isinstance(x, Tensor) or not x.ndim:
            raise InputError(f"x must be a tensor with a row for each target, or a DataLoader, not {type(x).__name__}.")
        if len(x) != len(y) or not len(x):
            raise InputError(f"x has {len(x)} rows and y has {len(y)}; give as many of each, and at least one.")
        if not self.in_features and not x.sum().isfinite() and len(bad := (~x.isfinite()).nonzero()):
            raise InputError(f"x holds NaN or infinity in row {int(bad[0, 0])} (counting from 0); fill or drop it.")
        # The head's own checks, which would otherwise name a row of some minibatch.
        self.head.check_targets(y)
        return Rows(x.to(y.device), y, as_weights(sample_weight, len(x), y))

    def resize(self, in_features: int) -> None:
        """Take a table of `in_features` encoded columns, which a fit will standardise."""
        self.in_features, self.x_scaler = in_features, Standardizer(in_features).to(self.x_scaler.loc)

    def start(self, sample: Rows) -> None:
        """Take the units of the targets, and of a table's columns, from a `sample` of the training rows."""
        self.head.start(sample.y)
        if self.in_features:
            self.x_scaler.fit(sample.x.to(self.x_scaler.loc), torch.ones_like(sample.y[:, 0]).to(self.x_scaler.loc))

    def review_features(self, rows: Rows) -> None:
        """Warn if the head is of no use on training `rows`, whose x holds their features."""
        if len(rows.x) >= MIN_REVIEW_ROWS and not self.head.beats_a_constant(rows.x, rows.y, rows.weight_or_ones):
            message = (
                "Even on its training rows the network predicts no better than a constant, or hardly. If the inputs "
                "do bear on the targets, standardise them, or change lr or max_steps."
            )
            warnings.warn(message, FitWarning, stacklevel=2)

    # Checkpoints

    def describe_parts(self) -> dict[str, Any]:
        """Each part's class and, for one of the library's, its arguments."""
        parts: dict[str, Any] = {}
        for name, layer in ("encoder", self.encoder), ("head", self.head):
            is_ours = LAYERS.get(type(layer).__name__) is type(layer)
            parts[name] = {"class": type(layer).__name__, "config": layer.config if is_ours else None}
        return parts | {"in_features": self.in_features, "dtype": str(self._encoder_tensor().dtype).partition(".")[2]}

    @classmethod
    def from_parts(cls, description: Mapping[str, Any], modules: Mapping[str, nn.Module]) -> Self:
        if unknown := set(modules) - {"encoder", "head"}:
            raise InputError(f"A network has an encoder and a head, and no {min(unknown)}.")
        parts: dict[str, Any] = dict(modules)
        for name in {"encoder", "head"} - set(modules):
            layer, config = description[name]["class"], description[name]["config"]
            if config is None and name == "head":
                raise InputError(f"This network's head is a {layer}; pass one, as in mv.load(path, head={layer}(...)).")
            if config is None:
                raise MissingEncoderError(description)
            with torch.random.fork_rng(devices=[]):
                parts[name] = LAYERS[layer](**config).to(getattr(torch, description["dtype"]))
        network = cls(**parts)
        network.resize(description["in_features"])
        return network.eval()
