"""Finding a SLURM job's own folder again after the job is requeued."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

IDENTITY = ("SLURM_CLUSTER_NAME", "SLURM_JOB_ID", "SLURM_PROCID")


def job_mark(work: Any) -> str | None:
    """Under SLURM, the name of an empty file that marks a folder as this job's.

    One job may start several runs, so `work` is anything that tells them apart, such as their settings.
    """
    if "SLURM_JOB_ID" not in os.environ:
        return None
    identity = ascii([work, *map(os.environ.get, IDENTITY)])
    return f".slurm-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"


def marked_folder(mark: str | None, folders: Iterable[Path]) -> Path | None:
    """If the job has been requeued, the last of `folders` that it marked."""
    if mark is None or os.environ.get("SLURM_RESTART_COUNT", "0") in ("", "0"):
        return None
    # Unlike Path.exists, this passes over another user's unreadable folder.
    return max((folder for folder in folders if os.path.exists(folder / mark)), default=None)
