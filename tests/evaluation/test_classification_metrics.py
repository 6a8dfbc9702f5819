import pytest
import torch
from sklearn.metrics import confusion_matrix, f1_score, log_loss
from torch.distributions import Bernoulli, Categorical

from mvdp_torch.errors import InputError
from mvdp_torch.evaluation import classification_metrics
from mvdp_torch.evaluation.class_plots import plot_confusion, plot_reliability


@pytest.mark.parametrize("multilabel", [False, True])
def test_metrics_match_scikit_learn_across_batches(generator, multilabel):
    logits = 2 * torch.randn(300, 4, generator=generator, dtype=torch.float64)
    kind = Bernoulli if multilabel else Categorical
    probs = kind(logits=logits).probs
    y = probs.bernoulli(generator=generator) if multilabel else probs.multinomial(1, generator=generator)[:, 0]
    metrics = classification_metrics(4, multilabel=multilabel)
    for part in (slice(70), slice(70, None)):
        metrics.update(kind(probs[part]), y[part])
    predicted = (probs > 0.5).double() if multilabel else probs.argmax(1)
    stated, happened = (probs.ravel(), y.ravel()) if multilabel else (probs.amax(1), (predicted == y).double())
    gaps = torch.bincount((15 * stated).long(), stated - happened)
    expected = {
        "accuracy": float((predicted == y).double().mean()),
        "macro_f1": f1_score(y, predicted, average="macro"),
        "micro_f1": f1_score(y, predicted, average="micro"),
        "nll": 4 * log_loss(y.ravel(), probs.ravel()) if multilabel else log_loss(y, probs),
        "calibration_error": float(gaps.abs().sum() / len(stated)),
    }
    assert {name: float(value) for name, value in metrics.compute().items()} == pytest.approx(expected, abs=1e-5)


def test_a_class_out_of_range_is_refused():
    with pytest.raises(InputError, match="from 0 to 2"):
        classification_metrics(3).update(Categorical(torch.ones(2, 3)), [0, 3])


def test_the_figures_show_the_counts(generator):
    pred = Categorical(logits=torch.randn(50, 3, generator=generator))
    y = torch.randint(3, (50,), generator=generator)
    written = [int(text.get_text()) for text in plot_confusion(pred, y).axes[0].texts]
    assert written == confusion_matrix(y, pred.probs.argmax(1)).ravel().tolist()
    pred, y = Bernoulli(torch.tensor([[0.75]] * 4 + [[0.25]] * 2)), [1, 1, 1, 0, 0, 0]
    assert [int(text.get_text()) for text in plot_confusion(pred, y).axes[0].texts] == [3, 0, 1, 2]
    assert plot_reliability(pred, y).axes[0].lines[1].get_xydata().tolist() == [[0.25, 0], [0.75, 0.75]]
