"""Predicting the effect of a new group from its rows' columns."""

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized
from mvdp_torch.models.table.encoder.basis import Basis
from mvdp_torch.models.table.encoder.inputs import Inputs
from mvdp_torch.models.table.encoder.ramps import z_scores
from mvdp_torch.models.table.ridge import regress

CENTRES = 128


class GroupLevels(Sized):
    """A regression of the groups' effects on their rows' columns, with each group as one observation.

    This captures how the relation between groups differs from that within them (Mundlak, 1978). Its features are the
    model's first, without the time. It is false until it is fitted.
    """

    loc: Tensor  # (F, o)

    def __init__(self) -> None:
        super().__init__(buffers="loc")
        self.inputs, self.basis = Inputs(), Basis(CENTRES).requires_grad_(False)

    def __bool__(self) -> bool:
        return bool(len(self.loc))

    def copy_basis(self, inputs: Inputs, basis: Basis, x: Tensor, time: int | None) -> None:
        """Take the scales of `inputs` and `basis`, with 0 for the column `time`, and centres from shuffled x (n, d)."""
        self.inputs.load_state_dict(inputs.state_dict())
        self.inputs.assign(factor=inputs.factor * (inputs.cell != (-1 if time is None else time)))
        self.basis.load_state_dict(basis.state_dict())
        self.basis.place_centres(self.inputs.terms(self.inputs(x)), CENTRES)

    def features(self, x: Tensor) -> Tensor:
        return self.basis(self.inputs.terms(self.inputs(x)))

    def fit(self, x: Tensor, effects: Tensor, keys: Tensor) -> None:
        """From shuffled rows' inputs x (n, d), their groups' `effects` (n, o), and the groups' `keys` (n, G)."""
        # A column that matters only between groups has had its scale shrunk, so the scales start again.
        terms = self.inputs.terms(self.inputs(x))
        self.inputs.assign(**{name: getattr(self.inputs, name)[terms.any(0)] for name in ("cell", "centre", "factor")})
        self.basis.start(terms[:, terms.any(0)], z_scores(effects).to(terms), CENTRES)
        features = self.features(x).double()
        _, group, sizes = keys.nan_to_num(torch.inf).unique(dim=0, return_inverse=True, return_counts=True)
        weight = 1 / sizes[group].to(features)
        self.assign(loc=torch.stack([regress(self.basis, features, effect, weight).loc for effect in effects.T], 1))

    def forward(self, x: Tensor) -> Tensor:
        """The expected effects (n, o) at the encoder's inputs x (n, d)."""
        return self.features(x) @ self.loc
