"""Public changepoint data, found in MVDP_DATA_DIR or downloaded. docs/data.md credits their authors."""

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.data.series import Series, read_annotations, read_distances, read_json, read_series
from mvdp_torch.data.sets.public import public_file

TCPD_ANNOTATIONS = "tcpd/annotations.json"
# The well-log's annotators saw every sixth point.
WELL_LOG_STRIDE = 6


def tcpd_names() -> list[str]:
    return sorted(read_json(public_file(TCPD_ANNOTATIONS)))


def load_tcpd(name: str) -> tuple[Series, list[list[int]]]:
    """A series of the Turing Change Point Dataset, and each annotator's changepoints.

    Args:
        name: Such as "ozone". Its file is looked for under `MVDP_DATA_DIR`, and downloaded if need be.

    Returns:
        A `Series`, and a list of indices for each annotator.

    References:
        van den Burg and Williams (2020).

    Example:
        >>> from mvdp_torch.data import load_tcpd
        >>> series, annotations = load_tcpd("ozone")  # doctest: +SKIP
    """
    annotations = read_annotations(public_file(TCPD_ANNOTATIONS), name)
    columns = read_json(public_file(f"tcpd/{name}.json"))["series"]
    y = torch.from_numpy(np.array([column["raw"] for column in columns], dtype=np.float64).T.copy())
    return Series(y, [column.get("label", f"y{index}") for index, column in enumerate(columns)]), annotations


def load_well_log() -> tuple[Series, list[list[int]]]:
    """The well-log with its outliers, and each annotator's changepoints as indices into every sixth point.

    Returns:
        A `Series` of 4,050 points, and a list of indices for each annotator.

    Example:
        >>> from mvdp_torch.data import load_well_log
        >>> series, annotations = load_well_log()  # doctest: +SKIP
    """
    return read_series(public_file("well_log.csv")), read_annotations(public_file(TCPD_ANNOTATIONS), "well_log")


def load_air_pollution() -> tuple[Series, dict[str, Tensor]]:
    """London's daily NOx less its weekday means and standardised, and the "euclidean" and "road" distances in km.

    Returns:
        A `Series` with y (365, 29), and the two matrices (29, 29) by name.

    Example:
        >>> from mvdp_torch.data import load_air_pollution
        >>> series, distances = load_air_pollution()  # doctest: +SKIP
    """
    series = read_series(public_file("air_pollution.csv")).without_season(7).standardized()
    files = {kind: public_file(f"air_pollution_distances_{kind}.csv") for kind in ("euclidean", "road")}
    return series, {kind: read_distances(path, series.names) for kind, path in files.items()}
