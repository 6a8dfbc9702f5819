"""Opening the blends that version 0.3 pickled, whose classes are gone. Their tensors go through the migration."""

from functools import cache
from typing import Any

from torch import nn

from mvdp_torch.legacy.blend import Blend
from mvdp_torch.models.registry import build, describe


class _PickledBlend(nn.Module):
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Become a `Blend` with the same settings and tensors."""
        super().__setstate__(state)
        (member,), members = state["_prototype"], state["_modules"]["members"]
        described = describe(member) | {"metadata": [one.metadata for one in members]}
        description = {"class": "Blend", "members": described} | state
        blend = build(description, {}).to(member.x_scaler.loc).train(self.training)
        blend.load_state_dict(self.state_dict())
        self.__class__, self.__dict__ = Blend, vars(blend)  # type: ignore[assignment]


@cache
def stand_in(name: str) -> type:
    """For the class or function of that `name`, a bare module, which is enough to hold its tensors."""
    if name.startswith("__"):
        raise AttributeError(name)
    return _PickledBlend if name == "Blend" else type(name, (nn.Module,), {})
