"""An encoder of several small networks, computed as one batch."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import elu, silu

from mvdp_torch.core.buffers import ResizableBuffers, Sized
from mvdp_torch.core.inputs import check_counts, check_model_size
from mvdp_torch.errors import InputError
from mvdp_torch.nn.inputs import check_width

FIRST_BIAS_SCALE = 0.3


class MLPEnsemble(Sized):
    """An encoder of standardised inputs: the mean of `size` networks, each with two hidden layers of SiLU units.

    It maps (..., in_features) to (..., out_features). `members` gives each network's own outputs.

    Args:
        in_features: The number of columns.
        out_features: The number of outputs.
        size: The number of networks.
        width: The number of units in a hidden layer.
        monotone: For each column, 1 if no output may ever fall as it rises, -1 for the reverse, or 0. Half the units
            then carry those columns, by weights of fixed signs and convex or concave rising activations (Runje and
            Shankaranarayana, 2023). The other half do not see them.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> networks, x = mv.nn.MLPEnsemble(3, 16, size=4, width=32), torch.randn(5, 3)
        >>> networks(x).shape, networks.members(x).shape
        (torch.Size([5, 16]), torch.Size([5, 4, 16]))
        >>> falling = mv.nn.MLPEnsemble(3, 1, monotone=[-1, 0, 0])
        >>> bool((falling(x + torch.tensor([1.0, 0.0, 0.0])) < falling(x)).all())
        True
    """

    first: Tensor  # (M, H, F)
    first_bias: Tensor  # (M, H, 1)
    second: Tensor  # (M, H, H)
    second_bias: Tensor  # (M, H, 1)
    last: Tensor  # (M, P, H)
    last_bias: Tensor  # (M, P, 1)

    def __init__(
        self, in_features: int, out_features: int, size: int = 4, width: int = 64, monotone: Sequence[int] | None = None
    ) -> None:
        super().__init__("first first_bias second second_bias last last_bias")
        check_counts(least=0, in_features=in_features)
        check_counts(out_features=out_features, size=size, width=width)
        check_model_size(
            lambda size, width: size * width * (in_features + width + out_features), size=size, width=width
        )
        self.size, self.width = int(size), int(width)
        self.monotone = None if monotone is None else list(monotone)
        # The directions of the "inputs" (F,) and of the "outputs" (P,), if any input has one.
        self.signs = ResizableBuffers()
        if self.monotone is not None:
            if len(self.monotone) != in_features or not set(self.monotone) <= {-1, 0, 1} or width < 2:
                raise InputError(f"monotone needs -1, 0 or 1 for each of {in_features} columns, and a width above 1.")
            self.signs.replace({"inputs": torch.tensor(self.monotone), "outputs": torch.ones(out_features).long()})
        # With no columns the tensors stay empty, for an owner that sizes them from its data.
        if in_features:
            self.to(torch.get_default_dtype())
            # The mean of the networks then has outputs as large as one network's would be.
            self.draw_weights(in_features, out_features, in_features**-0.5, (size / width) ** 0.5)

    def draw_weights(
        self, inputs: int, outputs: int, first_scale: float, last_scale: float, generator: torch.Generator | None = None
    ) -> None:
        """Start afresh. The first and the last layer's weights get these standard deviations."""

        def normal(scale: float, *shape: int) -> Tensor:
            return scale * torch.randn(self.size, *shape, generator=generator, dtype=torch.float32)

        width = self.width
        self.assign(
            first=normal(first_scale, width, inputs),
            first_bias=normal(FIRST_BIAS_SCALE, width, 1),
            second=normal(width**-0.5, width, width),
            second_bias=normal(0, width, 1),
            last=normal(last_scale, outputs, width),
            last_bias=torch.zeros(self.size, outputs, 1),
        )

    @property
    def in_features(self) -> int:
        return self.first.shape[-1]

    @property
    def out_features(self) -> int:
        return self.last.shape[1] if self.in_features else 0

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build this layer."""
        names = "in_features", "out_features", "size", "width", "monotone"
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config.items())

    @property
    def _carriers(self) -> Tensor:
        """1 for the hidden units (H,) that carry the monotone inputs, and otherwise 0."""
        return (torch.arange(self.width, device=self.first.device) < self.width // 2).long()

    def _first_weights(self) -> Tensor:
        """`first`, with its signs. Any rows beyond the hidden units lead straight to the first outputs."""
        if not self.signs:
            return self.first
        rows = torch.cat([self._carriers, self.signs["outputs"]])[: self.first.shape[1], None]
        return torch.where(self.signs["inputs"] == 0, self.first, self.first.abs() * rows * self.signs["inputs"])

    def _activated(self, sums: Tensor) -> Tensor:
        if not self.signs:
            return silu(sums, inplace=not torch.is_grad_enabled())
        convex, concave, free = sums.tensor_split([self.width // 4, self.width // 2], 1)
        return torch.cat([elu(convex), -elu(-concave), silu(free)], 1)

    def _upper_layers(self, sums: Tensor, bias: Tensor) -> Tensor:
        """The outputs (M, P, n), from the first layer's `sums` (M, H, n) and the last one's `bias`."""
        second, last = self.second, self.last
        if self.signs:
            carriers, outputs = self._carriers, self.signs["outputs"][:, None]
            second = torch.where(carriers == 0, second, second.abs() * carriers[:, None])
            last = torch.where(carriers * outputs == 0, last, last.abs() * outputs)
        hidden = self._activated(torch.baddbmm(self.second_bias, second, self._activated(sums + self.first_bias)))
        return torch.baddbmm(bias, last, hidden)

    def members(self, x: Tensor) -> Tensor:
        """Each network's outputs (..., size, out_features) at x (..., in_features)."""
        rows = check_width(self, x).reshape(-1, self.in_features)
        outputs = self._upper_layers(self._first_weights() @ rows.T, self.last_bias)
        return outputs.permute(2, 0, 1).reshape(*x.shape[:-1], self.size, self.out_features)

    def forward(self, x: Tensor) -> Tensor:
        """The networks' mean (..., out_features) at x (..., in_features)."""
        return self.members(x).mean(-2)
