"""A series' state of format 3, as the present recursion takes it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from mvdp_torch.changepoint.kernels.state import CHANNEL, OFFSET, PER_FEATURE, WINDOWS

# Of each feature, in format 3.
CHANNELS = 7
NAMES = {"slots": "hypotheses", "heat": "volatility", "flickers": "least_steps", "bouts": "weak_changes"}


def _renamed(saved: Mapping[str, Any]) -> dict[str, Any]:
    return {".".join(NAMES.get(part, part) for part in key.split(".")): value for key, value in saved.items()}


def migrated(stream: Mapping[str, Any]) -> Mapping[str, Any]:
    """The saved `stream`, with what has been added since. Its recursion took bursts of outliers for segments."""
    if "bursts_until" in stream:
        return stream
    arrays = _renamed(stream["arrays"])
    history = arrays["history"]
    arrays["history"] = torch.cat([history[:, :OFFSET], history[:, :1] * torch.nan, history[:, OFFSET:]], 1)
    arrays["series.offset"] = arrays["series.stamp"] * torch.nan
    for name in "run", "run_mean", "run_variance", "far_count":
        arrays[f"features.{name}"] = 0 * arrays["features.count"]
    arrays["monitor.falls"] = 0 * arrays["monitor.limit"]
    # Each feature gains the channels of a longer window and of falls. Repeats stand for the values before its ring's.
    ends = np.repeat(CHANNELS * np.arange(1, len(arrays["features.count"]) + 1), PER_FEATURE - CHANNELS)
    arrays["latest"] = arrays["latest"].tile(max(WINDOWS) // arrays["latest"].shape[1])
    for name in CHANNEL.names or ():
        blank = {"peaks": -math.inf, "highest": -math.inf, "rate": 1.0}.get(name, 0)
        arrays[f"channels.{name}"] = torch.from_numpy(np.insert(arrays[f"channels.{name}"].numpy(), ends, blank, 0))
    parts = {name: _renamed(stream[name]) for name in ("posterior", "alerter")}
    return {**stream, **parts, "arrays": arrays, "bursts_until": stream["span"][1]}
