"""An alert as a line of JSON, with names and time labels in place of positions."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

from mvdp_torch.changepoint import Alert

ALERTS = "alerts.jsonl"

Record = dict[str, Any]


def _finite(values: Sequence[float]) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def _spelled(time: Any) -> str | None:
    if time is None:
        return None
    return time.isoformat() if hasattr(time, "isoformat") else repr(float(time)).removesuffix(".0")


def alert_record(alert: Alert, series: str | None, names: Sequence[str], label: Callable[[int], str | None]) -> Record:
    """`label` gives a row's time as the input spelled it. Where it gives none, the detector's own time is used."""
    return {
        "kind": alert.kind,
        "series": series,
        "start": int(alert.start),
        "raised_at": int(alert.raised_at),
        "time": label(alert.start) or _spelled(alert.time),
        "raised_time": label(alert.raised_at) or _spelled(alert.raised_time),
        "features": [names[feature] for feature in alert.features],
        "measure": alert.measure,
        "before": _finite(alert.before),
        "after": _finite(alert.after),
        "probability": float(alert.probability),
    }


def as_line(record: Record) -> str:
    """In ASCII, so that it is valid JSON on any console."""
    return json.dumps(record) + "\n"
