import pytest
import torch

from benchmarks.report import Target
from benchmarks.splits import split


@pytest.mark.parametrize(("value", "result"), [(0.1, "held"), (0.3, "MISSED"), (float("nan"), "MISSED")])
def test_a_miss_is_reported_as_one(value, result):
    assert Target("rmse", "≤", 0.2).row("data", value)[3] == result


def test_splits_are_disjoint_and_standardised_by_training_rows():
    train, test = split("arm1", 0)
    assert (len(train), len(test), len(torch.cat([train.x, test.x]).unique())) == (1000, 200, 1200)
    assert train.y.mean(0).abs().max() < 1e-12 < test.y.mean(0).abs().min()
