"""`mv.Blend`, the default model's name and arguments up to version 0.3."""

import copy
import inspect
from abc import ABCMeta
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Self

import torch
from torch import Tensor, nn

from mvdp_torch.core.plain import plain
from mvdp_torch.data.features.notes import log_notes
from mvdp_torch.errors import InputError
from mvdp_torch.legacy import format_3
from mvdp_torch.legacy.format_2 import StoredBlend
from mvdp_torch.legacy.members import WarpedEnsemble
from mvdp_torch.models.assembly import table_model, unused_options
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.registry import describe, register
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.table.outliers import BETA
from mvdp_torch.models.table.settings import NEEDS_A_HEAD, SAMPLERS
from mvdp_torch.models.trainable import RefinementRows, Trainable

# What the `TableModel` answers once it has taken the members' place.
FORWARDED = """
changes_ component_weights elbo feature_importances forward head initialized label label_threshold
num_active_components outlier_probability partial_fit predictive prototype reader supports variational_members x_scaler
"""
# What it answers even before, since the rows are read before the optimizer is known.
READING = "check check_censoring role_columns"
TABLE_OPTIONS = ("redundancy", "support", "beta", "group", "time", "exposure")


class _Adapter(WarpedEnsemble):
    """What a blend without a head says when it is asked for what only a `TableModel` has."""

    changes_ = property(lambda self: [])
    head = property(lambda self: self.members[-1])

    def _refuse(self, name: str) -> None:
        if self.stored:
            raise InputError(f"This blend is from an earlier version, and only predicts; fit it again {name}.")

    def reader(self) -> None:
        self._refuse("to read it")

    def partial_fit(self, x: Any, y: Any, *, sample_weight: Any = None, censored: Any = None) -> Self:
        self._refuse("before partial_fit")
        if not self.initialized:
            raise InputError("partial_fit goes on from a fit; give the first rows to mv.fit.")
        raise InputError(NEEDS_A_HEAD.format(name="partial_fit"))

    def outlier_probability(self, x: Any, y: Any, censored: Any = None) -> Tensor:
        if not self.initialized:
            raise InputError("The model knows no outliers until it is fitted.")
        return torch.zeros_like(self.prototype.as_targets(y)[:, 0])

    def predictive(self, summary: Any) -> Any:
        raise InputError(NEEDS_A_HEAD.format(name="predictive"))

    def check_censoring(self) -> None:
        raise InputError(NEEDS_A_HEAD.format(name="censored"))

    def prepare(self, data: RefinementRows, fresh: bool) -> None:
        if data.rows.y.shape[1] > self.out_features:
            raise InputError(NEEDS_A_HEAD.format(name="censored"))
        super().prepare(data, fresh)


@register
class Blend(_Adapter, metaclass=ABCMeta):
    """The former name of the default model. New programs should use `TableModel`.

    A fit gives it a `TableModel`, as `table`, which then answers for it, and which is what `mv.load` returns. Before
    that, and with `refine=False`, "gibbs" or "vsugs", it is an `Ensemble` of `model` on warped targets.

    Args:
        model: A `DPGLM`, `DPProbit` or `DPLatentFactor`, which is left as it is. It gives the task and the sizes, and
            its `truncation` and `concentration` apply to the head.
        size: How many copies of `model` the ensemble has.
        refine: False keeps the ensemble.
        redundancy, support, beta, group, time, exposure: As in `TableModel`.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 3)
        >>> model = mv.fit(mv.Blend(mv.DPGLM(3, 1)), x, torch.poisson(x[:, 0].exp()))
        >>> model.supports, type(model.table).__name__
        (['count'], 'TableModel')
    """

    table: TableModel

    def __init__(
        self,
        model: VariationalModel[Any],
        size: int = 4,
        refine: bool = True,
        redundancy: float | None = None,
        support: Any = "auto",
        beta: float = BETA,
        group: str | int | Sequence[str | int] | None = None,
        time: str | int | None = None,
        exposure: str | int | None = None,
    ) -> None:
        super().__init__(model, size, refine, redundancy, support)
        self.config |= plain({"beta": beta, "group": group, "time": time, "exposure": exposure})
        self.roles, self.takes_wide_tables = self._new_table().roles, self.config["refine"]
        if self.roles and not self.config["refine"]:
            raise InputError(NEEDS_A_HEAD.format(name=self.roles.items()[0][0]))

    def _new_table(self) -> TableModel:
        (member,), options = self._prototype, {name: self.config[name] for name in TABLE_OPTIONS}
        with torch.inference_mode(False):
            return table_model(member, self.in_features, **options).to(member.x_scaler.loc).train(self.training)

    def _answering(self, reading: bool = False) -> TableModel | None:
        """The `table`, if there is one. For `reading` rows, an unfitted one will do."""
        table = self._modules.get("table") or (self._new_table() if reading and self.config["refine"] else None)
        if isinstance(table, TableModel):
            table.metadata = self.metadata
            return table
        return None

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except (AttributeError, IndexError):
            if name.startswith("_") or "table" not in vars(self).get("_modules", ()):
                raise
            return getattr(self._answering(), name)

    @torch.inference_mode(False)
    def _switch(self, to_table: bool) -> None:
        if to_table == ("table" in self._modules):
            return
        (member,) = self._prototype
        member = copy.deepcopy(member)
        member.resize(member.in_features)
        self._prototype, self.stored = (member,), StoredBlend()
        for buffers in self.plan, self.target.scaling:
            buffers.replace({})
        if to_table:
            self.table, self.members = self._new_table(), nn.ModuleList()
        else:
            del self.table
            self.members = nn.ModuleList([member, *(copy.deepcopy(member) for _ in range(self.config["size"] - 1))])

    def arrange(self, optimizer: str) -> Trainable:
        to_table = self.config["refine"] and optimizer not in SAMPLERS
        if self.roles and not to_table:
            raise InputError(NEEDS_A_HEAD.format(name=self.roles.items()[0][0]))
        self._switch(to_table)
        self.stored = StoredBlend()
        log_notes(unused_options(self._prototype[0]) if to_table else ())
        return self._answering() or self

    def resize(self, in_features: int) -> None:
        self._switch(to_table=False)
        super().resize(in_features)

    def fit_settings(self) -> dict[str, Any]:
        # Older resume files lack the settings that an ensemble does not use.
        unused = ("ensemble.beta", "ensemble.group", "ensemble.time", "ensemble.exposure")
        return {name: value for name, value in super().fit_settings().items() if name not in unused}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._prototype[0]._apply(fn)
        return super()._apply(fn, recurse)

    def describe_parts(self) -> dict[str, Any]:
        if "table" not in self._modules:
            return super().describe_parts()
        return {"members": describe(self._prototype[0]) | {"metadata": []}, "in_features": self.in_features}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Takes its own state, a `TableModel`'s, and that of any earlier blend."""
        keys = [key.removeprefix(prefix) for key in state_dict if key.startswith(prefix)]
        if any(key.endswith("initialized") for key in keys):
            self._switch(to_table=any(key.endswith(format_3.MARK) for key in keys))
        if format_3.MARK in keys:
            state = {key: state_dict.pop(prefix + key) for key in keys}
            state_dict |= {f"{prefix}table.{key}": value for key, value in format_3.migrated(state, self.table).items()}
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _forward_to_table(name: str, reading: bool) -> Any:
    """The property or the method `name` of a blend: its table's, or else the ensemble's."""
    fallback = inspect.getattr_static(_Adapter, name)

    def answer(blend: Blend) -> Any:
        table = blend._answering(reading)
        return fallback.__get__(blend) if table is None else getattr(table, name)

    if isinstance(fallback, property):
        return property(answer)
    return wraps(fallback)(lambda blend, *arguments, **options: answer(blend)(*arguments, **options))


for _name in (*FORWARDED.split(), *READING.split()):
    setattr(Blend, _name, _forward_to_table(_name, _name in READING.split()))
# Programs may ask whether what they loaded, or an estimator's model, is a blend.
Blend.register(TableModel)


def unwrapped(model: Any) -> Any:
    """A blend's `TableModel` if it has one, and otherwise `model`."""
    return (model._answering() or model) if type(model) is Blend else model
