"""torchmetrics for segmentations, after van den Burg and Williams (2020). Each is the mean over the series given.

`annotations` is a list of 0-based indices, or a list or dict with one such list for each annotator.
"""

from typing import Any

import torch

from mvdp_torch.core.inputs import check_counts
from mvdp_torch.evaluation.metrics import _Average
from mvdp_torch.evaluation.segmentation import MARGIN, covering, f1_score


class ChangepointF1(_Average):
    """`update(changepoints, annotations)`. Index 0 joins every set, and matches are one to one within `margin` steps.

    Precision is against the union of the annotators, and recall is their mean.

    Args:
        margin: How many steps off a changepoint may be.
        kwargs: Those of torchmetrics' `Metric`.

    References:
        van den Burg and Williams (2020).

    Example:
        >>> from mvdp_torch.evaluation import ChangepointF1
        >>> round(ChangepointF1(margin=5)([10], [[], [10], [50]]).item(), 3)
        0.909
    """

    higher_is_better = True

    def __init__(self, margin: int = MARGIN, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_counts(least=0, margin=margin)
        self.margin = margin

    def update(self, changepoints: Any, annotations: Any) -> None:
        self._add(torch.tensor(f1_score(changepoints, annotations, self.margin), dtype=torch.float64))


class SegmentCovering(_Average):
    """`update(changepoints, annotations, length)`: annotated segments' best Jaccard overlaps, weighted by length.

    Args:
        kwargs: Those of torchmetrics' `Metric`.

    References:
        van den Burg and Williams (2020).

    Example:
        >>> from mvdp_torch.evaluation import SegmentCovering
        >>> round(SegmentCovering()([10], [[], [10], [40]], 45).item(), 3)
        0.795
    """

    higher_is_better = True

    def update(self, changepoints: Any, annotations: Any, length: int) -> None:
        self._add(torch.tensor(covering(changepoints, annotations, length), dtype=torch.float64))
