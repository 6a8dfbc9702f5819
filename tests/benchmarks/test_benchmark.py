import torch

from benchmarks.splits import split


def test_splits_are_disjoint_and_standardised_by_training_rows():
    train, test = split("arm1", 0)
    assert (len(train), len(test), len(torch.cat([train.x, test.x]).unique())) == (1000, 200, 1200)
    assert train.y.mean(0).abs().max() < 1e-12 < test.y.mean(0).abs().min()
