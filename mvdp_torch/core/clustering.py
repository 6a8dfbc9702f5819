"""A first partition of the rows."""

import math
import warnings

import torch
from torch import Tensor

KMEANS_ITERATIONS = 10
MAX_DONORS = 1000


def initial_components(num_rows: float) -> int:
    """Where the search starts. It ignores the truncation, so the result does too unless that binds."""
    return math.ceil(2 * num_rows**0.5)


def kmeans(points: Tensor, weight: Tensor | None, clusters: int, seed: int) -> tuple[Tensor, Tensor]:
    """Labels (n,) and centres (at most `clusters`, d) for `points` (n, d)."""
    # Imported here because it takes a second, and predicting never needs it.
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    search = KMeans(min(clusters, len(points)), n_init=1, max_iter=KMEANS_ITERATIONS, random_state=seed % 2**32)
    with warnings.catch_warnings():
        # Fewer distinct points than clusters leaves some empty, which is harmless.
        warnings.simplefilter("ignore", ConvergenceWarning)
        search.fit(points.cpu().numpy(), sample_weight=None if weight is None else weight.cpu().numpy())
    labels = torch.from_numpy(search.labels_).to(points.device, torch.long)
    return labels, torch.from_numpy(search.cluster_centers_).to(points)


def fill_from_neighbours(points: Tensor) -> Tensor:
    """`points` (n, d), with each NaN taken from the nearest row that has that cell. Means would make false clusters."""
    if not points.isnan().any():
        return points
    from sklearn.impute import KNNImputer

    values = points.cpu().numpy()
    imputer = KNNImputer(n_neighbors=1, keep_empty_features=True).fit(values[:: math.ceil(len(values) / MAX_DONORS)])
    return torch.from_numpy(imputer.set_output(transform="default").transform(values)).to(points)


def by_size(labels: Tensor) -> Tensor:
    """The same partition (n,), numbered from 0 by falling size."""
    return labels.bincount().argsort(descending=True, stable=True).argsort()[labels]
