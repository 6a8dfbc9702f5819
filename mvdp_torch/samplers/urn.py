"""Gibbs steps for a Dirichlet process in its Pólya-urn form."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from mvdp_torch.core.clustering import by_size


@dataclass
class Concentration:
    """α, with the shape and rate of its gamma prior; without a prior it stays fixed."""

    value: float
    prior: tuple[float, float] | None

    def resample(self, clusters: int, rows: int, rng: np.random.Generator) -> None:
        """The auxiliary-variable step of Escobar and West (1995)."""
        if self.prior is None:
            return
        shape, rate = self.prior[0] + clusters - 1, self.prior[1] - math.log(rng.beta(self.value + 1, rows))
        self.value = max(rng.gamma(shape + (rng.random() < shape / (shape + rows * rate))) / rate, 1e-300)


def reassign(
    labels: np.ndarray,
    log_likelihood: np.ndarray,
    log_new: np.ndarray,
    open_cluster: Callable[[int], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Redraw each row's cluster in turn (Neal, 2000, algorithm 2), and return labels (n,) numbered by falling size.

    `log_likelihood` (n, K) is under the clusters' present parameters, and `log_new` (n,) is log α plus each row's log
    density under the base measure. `open_cluster(i)` draws parameters given row i alone, and returns all the rows' log
    likelihoods (n,) under them. The clusters' parameters must be redrawn afterwards.
    """
    rows, clusters = log_likelihood.shape
    # With Gumbel noise added, a row's draw is the largest of its scores.
    scores = log_likelihood + rng.gumbel(size=(rows, clusters))
    new_scores = (log_new + rng.gumbel(size=rows)).tolist()
    with np.errstate(divide="ignore"):
        logs = np.log(np.arange(rows + 1))
    counts = np.bincount(labels, minlength=clusters).tolist()
    log_counts, chosen = logs[counts], labels.tolist()
    for row, label in enumerate(chosen):
        counts[label] -= 1
        log_counts[label] = logs[counts[label]]
        options = scores[row] + log_counts
        label = int(options.argmax())
        if new_scores[row] > options[label]:
            if 0 not in counts:
                spare = len(counts)
                scores = np.pad(scores, ((0, 0), (0, spare)))
                counts, log_counts = counts + [0] * spare, np.pad(log_counts, (0, spare), constant_values=-np.inf)
            label = counts.index(0)
            scores[:, label] = open_cluster(row) + rng.gumbel(size=rows)
        counts[label] += 1
        log_counts[label], chosen[row] = logs[counts[label]], label
    return by_size(torch.tensor(chosen)).numpy()
