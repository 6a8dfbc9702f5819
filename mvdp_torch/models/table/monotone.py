"""The columns along which the predictions may move only one way.

Only the networks see those columns, and their weights keep the direction (`nn.MLPEnsemble`). The kernels and the
groups' slopes are blind to them, and the head leaves the order of the means as it is.
"""

from collections.abc import Mapping
from typing import Any

from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.columns import Number
from mvdp_torch.data.features.roles import Roles, check_index
from mvdp_torch.data.table import find_column
from mvdp_torch.errors import InputError


def directions(monotone: Any) -> dict[str | int, int]:
    """The checked setting as {column: 1 or -1}. A list has an entry for each column, with 0 for a free one."""
    if monotone is None:
        return {}
    is_list = isinstance(monotone, list | tuple)
    if not (is_list or isinstance(monotone, Mapping)):
        raise InputError(f"monotone must give columns their directions, as in {{'price': -1}}, not {monotone!r}.")
    pairs: dict[Any, Any] = dict(enumerate(monotone) if is_list else monotone)
    for column, sign in pairs.items():
        if isinstance(sign, bool) or sign not in (1, 0, -1):
            raise InputError(f"monotone gives {column!r} the direction {sign!r}; use 1 for rising, or -1 for falling.")
    return {column: int(sign) for column, sign in pairs.items() if sign}


def feature_signs(monotone: Any, encoder: ColumnEncoder | None, width: int, roles: Roles) -> list[int]:
    """The direction, or 0, of each of the `width` features, which the `encoder` made if there is one."""
    signs, count = [0] * width, width if encoder is None else len(encoder.inputs or encoder.features)
    if isinstance(monotone, list | tuple) and len(monotone) != count:
        raise InputError(f"monotone lists {len(monotone)} directions, but x has {count} columns.")
    for column, sign in directions(monotone).items():
        if encoder is None:
            if isinstance(column, str):
                raise InputError(f"monotone names {column!r}, but x has no names; pass a frame, or use the index.")
            position = check_index("monotone", column, width)
        else:
            names = encoder.inputs or encoder.features
            if isinstance(column, str):
                name = find_column(column, names, "x")
            else:
                name = names[check_index("monotone", column, count)]
            if name not in encoder.features:
                continue
            if not isinstance(kind := encoder.column(name), Number):
                raise InputError(f"monotone needs a column of numbers, but {name!r} is read as {kind.summary()}.")
            position = encoder.position(name)
        for role, taken in roles.items():
            if taken == position:
                raise InputError(f"Column {column!r} is the {role}, so it cannot be monotone too.")
        signs[position] = sign
    return signs
