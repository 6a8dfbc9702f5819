"""The detector and its peers, each as a function from a series (time, features) to its changepoints."""

import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from mvdp_torch.changepoint import ChangepointDetector

ORDINARY: dict[str, Any] = {"beta_p": 0, "beta_rlm": 0}
# fast-bocpd follows one feature, so its changes in several count once if they are this near.
SAME_CHANGE = 10

Method = Callable[[np.ndarray], list[int]]


def standardized(y: np.ndarray) -> np.ndarray:
    scale = y.std(0)
    return (y - y.mean(0)) / np.where(scale > 0, scale, 1)


def online_peer() -> Any:
    """fast-bocpd's online detector for standardised values, with its default of 200 run lengths."""
    import fast_bocpd as peer

    return peer.OnlineChangeDetector(peer.BOCPD(peer.GaussianNIG(0, 1, 1, 1), peer.ConstantHazard(100)))


def _ours(y: np.ndarray, **options: Any) -> list[int]:
    return ChangepointDetector(y.shape[1], **options).detect(y).changepoints


def _ruptures(y: np.ndarray, pelt: bool) -> list[int]:
    import ruptures

    # With a linear kernel, KernelCPD is PELT on the squared error, in C.
    search = ruptures.KernelCPD("linear", min_size=2) if pelt else ruptures.Binseg("l2", min_size=2, jump=1)
    return search.fit(y).predict(pen=(y.shape[1] + 2) * math.log(len(y)))[:-1]


def _fast_bocpd(y: np.ndarray) -> list[int]:
    starts = []
    for column in y.T.tolist():
        starts += [one.index - one.map_run_length for one in filter(None, map(online_peer().update, column))]
    kept: list[int] = []
    for start in sorted(start for start in set(starts) if start > 0):
        if y.shape[1] == 1 or not kept or start - kept[-1] > SAME_CHANGE:
            kept.append(start)
    return kept


def _on_whole_rows(peer: Method, y: np.ndarray) -> list[int]:
    """The peers take no missing values, and their penalties and priors suit standardised ones."""
    present = np.flatnonzero(~np.isnan(y).any(1))
    return present[peer(standardized(y[present]))].tolist()


def methods() -> dict[str, Method]:
    """Ours, and the peers that are installed."""
    peers: dict[str, Method] = {}
    if find_spec("ruptures"):
        peers |= {"BinSeg": partial(_ruptures, pelt=False), "PELT": partial(_ruptures, pelt=True)}
    if find_spec("fast_bocpd"):
        peers["fast-bocpd"] = _fast_bocpd
    ours: dict[str, Method] = {"Robust": _ours, "Ordinary BOCPD": partial(_ours, **ORDINARY)}
    return ours | {name: partial(_on_whole_rows, peer) for name, peer in peers.items()}
