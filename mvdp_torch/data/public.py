"""Public regression data sets, read from the folder that MVDP_DATA_DIR names. docs/data.md credits their authors."""

import os
from pathlib import Path
from typing import NamedTuple

from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.table import read_table
from mvdp_torch.errors import InputError


class PublicSet(NamedTuple):
    file: str
    targets: list[str]
    # Neighbouring rows are so alike that a random hold-out would flatter any model.
    split_by_position: bool = False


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
}


def public_path(name: str) -> Path:
    """Where the file of the public data set `name` lies."""
    if name not in PUBLIC_SETS:
        raise InputError(f"No public data set is called {name!r}; choose from {', '.join(PUBLIC_SETS)}.")
    return public_file(PUBLIC_SETS[name].file)


def public_file(file: str) -> Path:
    """The path of `file` under MVDP_DATA_DIR."""
    folder = os.environ.get("MVDP_DATA_DIR")
    if not folder:
        raise InputError(f"MVDP_DATA_DIR is not set; set it to the folder that holds {file}.")
    path = Path(folder).expanduser() / file
    if not path.is_file():
        raise InputError(f"{file} is not in {folder}; put it there, or point MVDP_DATA_DIR at its folder.")
    return path


def load_public(name: str) -> Dataset:
    """All rows of a public data set, in the order of its file."""
    table = read_table(public_path(name))
    return ColumnEncoder.infer(table, PUBLIC_SETS[name].targets).encode(table)
