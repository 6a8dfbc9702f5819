"""Checking what a user gives a detector, and putting it in the shape of `Observations`.

`dims` is 1 for a single step and 2 for a series of them. `engine` is None if the detector starts afresh.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mvdp_torch.changepoint.methods import Method
from mvdp_torch.changepoint.observations import Observations
from mvdp_torch.changepoint.times import Calendar, check_rising, read_times
from mvdp_torch.core.inputs import as_array
from mvdp_torch.errors import InputError

if TYPE_CHECKING:
    from mvdp_torch.changepoint.engine import Engine

NO_COVARIATES = np.zeros((1, 1, 0))


def _array(values: Any, name: str, columns: int, dims: int, limit: float) -> np.ndarray:
    """(..., columns), with `dims` dimensions or one more for a batch."""
    array = values.numpy(force=True).astype(float) if isinstance(values, Tensor) else as_array(values, name)
    if columns == 1 and array.ndim == dims - 1:
        array = array[..., None]
    if array.ndim not in (dims, dims + 1) or array.shape[-1] != columns or 0 in array.shape[:-dims]:
        one = "time, " * (dims - 1) + str(columns)
        raise InputError(f"{name} has shape {array.shape}; give ({one}), or (series, {one}) for a batch.")
    if (bad := (np.abs(array) > limit) if name == "y" else ~(np.abs(array) <= limit)).any():
        where = tuple(np.argwhere(bad)[0].tolist())
        raise InputError(
            f"{name} holds {array[where]:g} at {where}; values must be within ±{limit:g}, or NaN in y if missing."
        )
    return array


def read_rows(method: Method, engine: Engine | None, y: Any, covariates: Any, dims: int) -> tuple[Observations, bool]:
    """Rows with dimensions of series and of time, and whether they came as a batch."""
    features, columns, limit = method.config["num_features"], method.config["num_covariates"], method.max_magnitude
    is_number = isinstance(y, float) and abs(y) <= limit and covariates is None
    if is_number and dims == features == 1 and not columns and engine and engine.num_series == 1:
        # The usual call of a live stream, which the checks below would slow by a third.
        return Observations(np.array(y, ndmin=3), NO_COVARIATES, None), False
    y = _array(y, "y", features, dims, limit)
    if (covariates is None) != (columns == 0):
        raise InputError(f"The detector has num_covariates={columns}; give that many covariates.")
    given = y[..., :0]
    if covariates is not None:
        given = _array(covariates, "covariates", columns, dims, limit)
        if given.shape[:-1] not in (y.shape[:-1], y.shape[-dims:-1]):
            raise InputError(f"y has shape {y.shape}, but the covariates have {given.shape}.")
        given = np.broadcast_to(given, (*y.shape[:-1], columns))
    batched = y.ndim > dims
    shape = (len(y) if batched else 1, y.shape[-2] if dims == 2 else 1)
    if engine and shape[0] != engine.num_series:
        raise InputError(f"The detector follows {engine.num_series} series, not {shape[0]}; reset it first.")
    return Observations(y.reshape(*shape, features), given.reshape(*shape, columns), None), batched


def with_times(
    method: Method, engine: Engine | None, rows: Observations, times: Any, dims: int
) -> tuple[Observations, Calendar]:
    """The `rows` with the `times` as stamps, and the calendar that turns stamps back into times."""
    calendar = engine.calendar if engine else None
    if times is None:
        if calendar is not None and calendar.kind != "steps":
            raise InputError(f"The earlier observations came with {calendar.kind} as times, so these need theirs.")
        return rows, calendar or Calendar()
    if method.config["method"] == "exact":
        raise InputError("The exact method takes evenly spaced steps; leave out the times, and give NaN for gaps.")
    stamps, offsets, calendar = read_times(times, calendar)
    stamps, shape = stamps[..., None] if dims == 1 else stamps, rows.y.shape[:2]
    if stamps.shape not in (shape, shape[1:]):
        raise InputError(
            f"The times have shape {stamps.shape[: -1 if dims == 1 else None]}; give one for each observation."
        )
    stamps = np.broadcast_to(stamps, shape)
    check_rising(stamps, engine.stamps() if engine else stamps[:, 0])
    if offsets is not None:
        offsets = np.broadcast_to(offsets[..., None] if dims == 1 else offsets, shape)
    return rows._replace(stamps=stamps, offsets=offsets), calendar
