"""Several restarts of one model, whose predictives are averaged."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution

from mvdp_torch.core.chunking import CHUNK_ELEMENTS
from mvdp_torch.core.inputs import Rows, check_counts, check_model_size, check_positive
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.core.tracing import has_gaps, row_chunks
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.ensemble.experts import Experts, Outputs
from mvdp_torch.models.ensemble.recordings import measure_redundancy
from mvdp_torch.models.ensemble.refinement import refine
from mvdp_torch.models.gaussian.dpglm import DPGLM
from mvdp_torch.models.registry import build, describe, register
from mvdp_torch.models.trainable import RefinementRows, Rounds, Trainable


class Refinement(nn.ParameterDict):
    """The fields of `Experts` as parameters, or nothing."""

    def replace(self, tensors: Mapping[str, Tensor]) -> None:
        self.clear()
        self.update({name: nn.Parameter(tensor.detach().contiguous().clone()) for name, tensor in tensors.items()})

    def experts(self) -> Experts:
        return Experts._make(self._parameters[name] for name in Experts._fields)


@register
class Ensemble(Trainable):
    """`size` copies of `model`, which `mv.fit` trains from different starts. It predicts as `model` does.

    Args:
        model: The model to copy, which is left as it is.
        size: The number of members.
        refine: After the fits, tune gates and experts on a loss of y given x. Only a `DPGLM` can be, and by default is.
        redundancy: How many consecutive rows count as one. By default it is measured for a `DPGLM`, and is above 1 only
            in a dense recording, such as a robot's trajectory.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> model = mv.fit(mv.Ensemble(mv.DPGLM(2, 1), size=2), x, y, max_epochs=5)
        >>> len(model.members), model(x[:5]).mean.shape
        (2, torch.Size([5, 1]))
    """

    def __init__(
        self, model: VariationalModel[Any], size: int = 4, refine: bool | None = None, redundancy: float | None = None
    ) -> None:
        super().__init__()
        if not isinstance(model, VariationalModel):
            raise InputError(f"An ensemble is made of one of this library's models, not a {type(model).__name__}.")
        check_counts(size=size)
        check_model_size(lambda copies: copies * sum(value.numel() for value in model.parameters()), members=size)
        if refine not in (None, True, False):
            raise InputError(f"refine must be True, False or None, not {refine!r}.")
        if refine and not model.refinable:
            raise InputError(f"Only a DPGLM can be refined, not a {type(model).__name__}; leave refine unset.")
        if redundancy is not None:
            check_positive(redundancy=redundancy)
            if redundancy < 1:
                raise InputError(f"redundancy must be at least 1, not {redundancy}.")
        self.config: dict[str, Any] = {
            "size": int(size),
            "refine": model.refinable if refine is None else bool(refine),
            "redundancy": None if redundancy is None else float(redundancy),
        }
        self.in_features, self.out_features, self.task = model.in_features, model.out_features, model.task
        self.metadata: dict[str, Any] = {}
        self.members = nn.ModuleList(copy.deepcopy(model) for _ in range(size))
        self.refinement = Refinement()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.members)

    @property
    def x_scaler(self) -> Standardizer:
        return self.prototype.x_scaler

    @property
    def initialized(self) -> Tensor:
        return torch.stack([member.initialized for member in self]).all()

    @property
    def takes_missing_inputs(self) -> bool:
        return self.prototype.takes_missing_inputs

    @property
    def num_active_components(self) -> int:
        """The mean over the members, rounded."""
        return round(sum(member.num_active_components for member in self) / len(self.members))

    @property
    def component_weights(self) -> Tensor:
        """The weights of all the members' components, which sum to 1."""
        return torch.cat([member.component_weights for member in self]) / len(self.members)

    def variational_members(self) -> list[Any]:
        return list(self)

    def check(self, x: Any, y: Any = None, sample_weight: Any = None) -> Rows:
        return self.prototype.check(x, y, sample_weight)

    def review(self, data: RefinementRows) -> None:
        if not self.refinement:
            self.prototype.review(data)

    def fit_settings(self) -> dict[str, Any]:
        return {f"ensemble.{name}": value for name, value in self.config.items()}

    def choose_redundancy(self, rows: Rows, sampled: bool) -> float:
        """The `redundancy` setting if there is one. Otherwise it is measured, for members that can be refined."""
        if self.config["redundancy"] is not None:
            return self.config["redundancy"]
        # A sampler takes only whole weights.
        return measure_redundancy(rows) if self.prototype.refinable and not sampled else 1.0

    def start_refinement(self) -> bool:
        self.refinement.clear()
        return self.config["refine"]

    def refine(self, data: RefinementRows, generator: torch.Generator) -> Rounds:
        # A sampler's draws are an average already, which a refinement would replace.
        if self.prototype.draws:
            return {}
        return (yield from refine(list(self), data, generator, self.refinement.replace))

    def label(self) -> str:
        return f"an ensemble of {len(self.members)} {self.prototype.label()}"

    def describe_parts(self) -> dict[str, Any]:
        """The members' class, settings and metadata. Their encoder is the ensemble's, and is stored once."""
        metadata = [{key: value for key, value in member.metadata.items() if key != "columns"} for member in self]
        return {"members": describe(self.prototype) | {"metadata": metadata}}

    @classmethod
    def from_parts(cls, description: Mapping[str, Any], modules: Mapping[str, nn.Module]) -> Self:
        ensemble = cls(build(description["members"] | {"metadata": {}}, modules), **description["config"])
        shared = {key: value for key, value in description["metadata"].items() if key == "columns"}
        for member, metadata in zip(ensemble, description["members"]["metadata"], strict=False):
            member.metadata = metadata | shared
        return ensemble

    def resize(self, in_features: int) -> None:
        """Become an untrained ensemble of the same settings for `in_features` inputs, in place."""
        for member in self:
            member.resize(in_features)
        self.in_features = in_features

    def elbo(self, *arguments: Any, **options: Any) -> Tensor:
        """The mean of the members' bounds. A refinement has none, and is not changed by raising it."""
        return torch.stack([member.elbo(*arguments, **options) for member in self]).mean()

    def log_prob(self, x: Any) -> Tensor:
        """For density models, the log of the members' mean density at x (..., features)."""
        if self.task != "density":
            raise InputError("This ensemble models y given x; use model(x).log_prob(y).")
        return self(x)

    def responsibilities(self, x: Any) -> Tensor:
        """For density models, the first member's: components cannot be matched across members."""
        return self.prototype.responsibilities(self.as_features(x))

    def forward(self, x: Any) -> Any:
        """The predictive given x (..., in_features). Rows with missing inputs get the members' unrefined ones."""
        return self.members_predictive(self.as_features(x))

    def members_predictive(self, x: Any) -> Any:
        """The predictive at the members' own features."""
        first = self.prototype
        x = first.query(x)
        if not self.refinement:
            return _average([member(x) for member in self])
        if not has_gaps(x):
            return self.refined(self.refinement.experts(), x)
        gaps = x.isnan().any(-1, keepdim=True)
        parts = [
            self.refined(self.refinement.experts(), torch.where(gaps, first.x_scaler.loc, x)),
            *(member(x) for member in self),
        ]
        return mix(parts, [(~gaps).log(), *[gaps.log()] * len(self.members)])

    def refined(self, experts: Experts, x: Tensor) -> StudentTMixture:
        """The predictive of tuned `experts` at complete rows x (..., d)."""
        first: DPGLM = self.prototype
        terms = first._terms(first.x_scaler.query(x, first.config["degree"]).reshape(-1, first.in_features))
        chunks = row_chunks(terms, max(1, CHUNK_ELEMENTS // experts.leverage_map[..., 0].numel()))
        evaluated = [experts.evaluate(chunk) for chunk in chunks]
        outputs = (
            evaluated[0]
            if len(evaluated) == 1
            else Outputs._make(torch.cat(each, -1) for each in zip(*evaluated, strict=True))
        )
        return experts.predictive(outputs, x.shape[:-1], first.y_scaler)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Give the refinement the shapes that the state has, before the values are copied in as usual."""
        keys = {name: f"{prefix}refinement.{name}" for name in Experts._fields}
        saved = {name: state_dict[key] for name, key in keys.items() if key in state_dict}
        shapes, expected = ({name: value.shape for name, value in each.items()} for each in (saved, self.refinement))
        if shapes != expected and (saved or f"{prefix}members.0.initialized" in state_dict):
            self.refinement.replace({name: value.to(self.x_scaler.loc) for name, value in saved.items()})
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.items())


def _log_mean(values: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(values)).logsumexp(0) - math.log(len(values))


def _average(parts: Sequence[Any]) -> Tensor | Distribution:
    if isinstance(parts[0], Tensor):
        return _log_mean(parts)
    if isinstance(parts[0], Categorical):
        return Categorical(logits=_log_mean([part.logits for part in parts]), validate_args=False)
    if isinstance(parts[0], Bernoulli):
        log_sigmoid = nn.functional.logsigmoid
        present, absent = (_log_mean([log_sigmoid(sign * part.logits) for part in parts]) for sign in (1, -1))
        return Bernoulli(logits=present - absent, validate_args=False)
    return mix(parts, [0.0] * len(parts))


def mix(parts: Sequence[StudentTMixture], log_shares: Sequence[Tensor | float]) -> StudentTMixture:
    """One mixture of all the parts' components, where a part has the weight exp(`log_shares`), (..., 1)."""

    def join(name: str, *trailing: int) -> Tensor:
        # What the rows share stays shared, unless it varies by row in some part.
        values = [getattr(part, name) for part in parts]
        batch = parts[0].batch_shape if any(value.ndim > 1 + len(trailing) for value in values) else ()
        sizes = (part.logits.shape[-1] for part in parts)
        return torch.cat([v.expand(*batch, size, *trailing) for v, size in zip(values, sizes, strict=True)], len(batch))

    width = parts[0].event_shape[0]
    logits = torch.cat([part.logits.log_softmax(-1) + share for part, share in zip(parts, log_shares, strict=True)], -1)
    return StudentTMixture(
        logits, join("df"), join("loc", width), join("scale_tril", width, width), join("inflation"), validate_args=False
    )
