from itertools import pairwise

import numpy as np
import pytest

from mvdp_torch import InputError
from mvdp_torch.evaluation import ChangepointF1, SegmentCovering


def test_worked_values():
    assert float(ChangepointF1()([10], [[], [10], [50]])) == pytest.approx(0.90909, abs=1e-5)
    assert float(SegmentCovering()([10], {"a": [], "b": [10], "c": [40]}, 45)) == pytest.approx(0.79541, abs=1e-5)


def test_matches_are_one_to_one_within_the_margin_and_series_are_averaged():
    metric = ChangepointF1()
    scores = [float(metric(found, [20])) for found in ([25], [26], [19, 21])]
    assert scores == pytest.approx([1, 0.5, 0.8])
    assert float(metric.compute()) == pytest.approx(2.3 / 3)


@pytest.mark.parametrize("seed", range(5))
def test_covering_against_sets(seed):
    cuts = [np.sort(np.random.default_rng([seed, side]).choice(59, 5, replace=False)) + 1 for side in (0, 1)]
    found, truth = ([set(range(*ends)) for ends in pairwise([0, *own, 60])] for own in cuts)
    expected = sum(len(a) * max(len(a & b) / len(a | b) for b in found) for a in truth) / 60
    assert float(SegmentCovering()(*cuts, 60)) == pytest.approx(expected)


@pytest.mark.parametrize("annotations", [[-1], [2.5], [45], ["a"], None, [float("nan")]])
def test_bad_annotations_are_refused(annotations):
    with pytest.raises(InputError, match="annotations"):
        SegmentCovering().update([10], annotations, 45)
