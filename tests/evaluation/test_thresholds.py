import pytest
import torch
from sklearn.metrics import f1_score
from torch.distributions import Bernoulli, Categorical

import mvdp_torch as mv
from mvdp_torch.evaluation import classification_metrics, f1_threshold


@pytest.fixture
def labelled(generator):
    probs = torch.rand(200, 3, generator=generator, dtype=torch.float64) * torch.tensor([0.9, 0.4, 0.0])
    return probs, probs.bernoulli(generator=generator)


def both_f1(y, predicted):
    return [f1_score(y, predicted, average=average, zero_division=0) for average in ("macro", "micro")]


def test_no_threshold_has_a_better_f1_and_the_metrics_use_it(labelled):
    probs, y = labelled
    threshold = f1_threshold(Bernoulli(probs), y)
    best = both_f1(y, probs > threshold)
    assert sum(best) == pytest.approx(max(sum(both_f1(y, probs > percent / 100)) for percent in range(1, 100)))
    found = classification_metrics(3, multilabel=True, threshold=threshold)(Bernoulli(probs), y)
    assert [float(found["macro_f1"]), float(found["micro_f1"])] == pytest.approx(best)


def test_weights_act_as_repeated_rows(labelled):
    probs, y = labelled
    counts = 1 + 9 * y[:, 1].long()
    repeated = f1_threshold(Bernoulli(probs.repeat_interleave(counts, 0)), y.repeat_interleave(counts, 0))
    assert f1_threshold(Bernoulli(probs), y, counts) == repeated != f1_threshold(Bernoulli(probs), y)


def test_a_tie_gives_a_half_and_classes_are_refused():
    assert f1_threshold(Bernoulli(torch.eye(2)), torch.eye(2)) == 0.5
    with pytest.raises(mv.InputError, match="not a Categorical"):
        f1_threshold(Categorical(torch.eye(2)), [0, 1])
