"""Compiling the detector before a run holds any state, when a signal can end the process at once."""

import os
import sys
from typing import Any

from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.cli.runs.command import TERMINATED, exiting_on_sigterm


def _leave(*_: Any) -> None:
    # The compiler may swallow an exception.
    print("Stopped by SIGTERM.", file=sys.stderr, flush=True)
    os._exit(TERMINATED)


def compile_detector(method: str | None) -> None:
    """The exact method has only a few small kernels, which are left to their first calls."""
    if method != "exact":
        with exiting_on_sigterm(_leave):
            ChangepointDetector().detect([0.0, 1.0])
