"""Public data sets, found in MVDP_DATA_DIR or downloaded. docs/data.md credits their authors."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.sets.download import download
from mvdp_torch.data.sets.originals import BY_HAND, ORIGINALS
from mvdp_torch.data.table import read_table
from mvdp_torch.errors import InputError


class PublicSet(NamedTuple):
    file: str
    targets: list[str]
    # Neighbouring rows are so alike that a random hold-out would flatter any model.
    split_by_position: bool = False
    task: str = "regression"
    # The test rows of a set that comes already split.
    test_file: str | None = None


def _multilabel(file: str, labels: int) -> PublicSet:
    targets = [f"label_{index + 1}" for index in range(labels)]
    return PublicSet(file.format("train"), targets, task="multilabel", test_file=file.format("test"))


TORQUES = [f"u{joint}" for joint in range(1, 8)]
PUBLIC_SETS = {
    "cmb": PublicSet("cmb.csv", ["power"]),
    "concrete": PublicSet("concrete.csv", ["strength"]),
    "energy": PublicSet("energy.csv", ["Y1", "Y2"]),
    "jura": PublicSet("jura.csv", ["Cd", "Co", "Cu"]),
    "kin8nm": PublicSet("kin8nm.csv", ["y"]),
    "mcycle": PublicSet("mcycle.csv", ["accel"]),
    "sarcos_4449": PublicSet("sarcos_4449.csv", TORQUES),
    "sarcos_13922": PublicSet("sarcos_13922.csv.gz", TORQUES, split_by_position=True),
    "balance_scale": PublicSet("balance_scale.csv", ["label"], task="multiclass"),
    "car_evaluation": PublicSet("car_evaluation.csv", ["label"], task="multiclass"),
    "parkinsons": PublicSet("parkinsons.csv", ["status"], task="multiclass"),
    "synthetic_control": PublicSet("synthetic_control.csv", ["label"], task="multiclass"),
    "waveform": PublicSet("waveform.csv", ["label"], task="multiclass"),
    "scene": _multilabel("scene_{}.csv.gz", 6),
    "yeast": _multilabel("yeast_{}.csv", 14),
}


def public_path(name: str) -> Path:
    """Where the file of the public data set `name` lies."""
    if name not in PUBLIC_SETS:
        raise InputError(f"No public data set is called {name!r}; choose from {', '.join(PUBLIC_SETS)}.")
    return public_file(PUBLIC_SETS[name].file)


def public_file(file: str) -> Path:
    """The path of `file` under MVDP_DATA_DIR or, without that, the user's cache. It is downloaded if it is missing."""
    folder = os.environ.get("MVDP_DATA_DIR")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "mvdp_torch"
    path = Path(folder or cache).expanduser() / file
    if path.is_file():
        return path
    if file not in ORIGINALS:
        reason = next((why for start, why in BY_HAND.items() if file.startswith(start)), "no source is known for it")
    elif os.environ.get("MVDP_OFFLINE", "0") not in ("", "0"):
        reason = "MVDP_OFFLINE is set"
    else:
        download(ORIGINALS[file], path)
        return path
    absent = f"{file} is not in {folder}, and" if folder else f"MVDP_DATA_DIR is not set, and {file}"
    raise InputError(f"{absent} cannot be downloaded: {reason}; point MVDP_DATA_DIR at a folder that holds it.")


def load_public(name: str) -> Dataset:
    """All rows of a public data set, in the order of its file. Those of a separate test file come last.

    Args:
        name: Such as "energy". Its file is looked for under `MVDP_DATA_DIR`, and downloaded if need be.

    Returns:
        A `Dataset`.

    Example:
        >>> from mvdp_torch.data import load_public
        >>> train, test = load_public("energy").split(100)  # doctest: +SKIP
    """
    table, entry = read_table(public_path(name)), PUBLIC_SETS[name]
    encoder = ColumnEncoder.infer(table, entry.targets, task=entry.task)
    rows = encoder.encode(table)
    if entry.test_file is None:
        return rows
    test = encoder.encode(read_table(public_file(entry.test_file)), cross_fit=False)
    return replace(rows, x=torch.cat([rows.x, test.x]), y=torch.cat([rows.y, test.y]))


def parkinsons_subjects() -> list[str]:
    """Whose voice each row of `parkinsons` is: its name, less the number of the recording."""
    return [name.rpartition("_")[0] for name in read_table(public_path("parkinsons")).columns["name"]]
