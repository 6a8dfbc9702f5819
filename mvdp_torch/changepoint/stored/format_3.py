"""A series' state of format 3, as the present recursion takes it."""

from collections.abc import Mapping
from typing import Any

import torch

from mvdp_torch.changepoint.kernels.state import OFFSET


def migrated(stream: Mapping[str, Any]) -> Mapping[str, Any]:
    """The saved `stream`, with what has been added since. Its recursion took bursts of outliers for segments."""
    if "bursts_until" in stream:
        return stream
    arrays = dict(stream["arrays"])
    history = arrays["history"]
    arrays["history"] = torch.cat([history[:, :OFFSET], history[:, :1] * torch.nan, history[:, OFFSET:]], 1)
    arrays["series.offset"] = arrays["series.stamp"] * torch.nan
    arrays |= {
        f"features.{name}": 0 * arrays["features.count"] for name in ("run", "run_mean", "run_variance", "far_count")
    }
    return {**stream, "arrays": arrays, "bursts_until": stream["span"][1]}
