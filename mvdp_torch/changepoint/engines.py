"""Making a detector's engine: a new one, or one that was saved in any format."""

from collections.abc import Mapping
from typing import Any

import numba

from mvdp_torch.changepoint.engine import Engine
from mvdp_torch.changepoint.methods import Method
from mvdp_torch.changepoint.stored.engine import StoredEngine
from mvdp_torch.changepoint.stored.exact import migrate
from mvdp_torch.changepoint.times import Calendar
from mvdp_torch.errors import InputError


def open_engine(method: Method, series: int, calendar: Calendar, saved: Mapping[str, Any] | None) -> Engine:
    """A new engine, or the `saved` one but for any parameters that were saved apart."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise InputError("The changepoint detector runs only compiled; unset NUMBA_DISABLE_JIT.")
    if isinstance(rate := method.config["false_alerts"], str) and calendar.kind != "dates":
        raise InputError(f"false_alerts={rate!r} counts by a duration, so the observations need dates; give times.")
    # Only compiled detectors of format 2 have "arrays", and only exact ones of formats 1 and 2 have "recent".
    engine: Any = (StoredEngine if saved and "arrays" in saved else Engine)(method, series, calendar)
    if saved and "recent" in saved:
        migrate(engine, saved)
    elif saved:
        engine.restore(saved)
    return engine
