import pytest
import pytorch_lightning as pl
import torch
from sklearn.metrics import confusion_matrix, f1_score, log_loss, roc_auc_score
from torch.distributions import Bernoulli, Categorical, Normal

from mvdp_torch.errors import InputError
from mvdp_torch.evaluation import classification_metrics, regression_metrics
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
        "auc": roc_auc_score(y, probs, multi_class="ovr"),
        "nll": 4 * log_loss(y.ravel(), probs.ravel()) if multilabel else log_loss(y, probs),
        "calibration_error": float(gaps.abs().sum() / len(stated)),
    }
    assert {name: float(value) for name, value in metrics.compute().items()} == pytest.approx(expected, abs=1e-5)


def test_auc_halves_ties_and_leaves_out_absent_classes():
    pred = Categorical(torch.tensor([[0.6, 0.3, 0.1], [0.6, 0.3, 0.1], [0.2, 0.7, 0.1]]))
    assert classification_metrics(3)(pred, [0, 1, 1])["auc"] == 0.75
    assert classification_metrics(3)(pred, [1, 1, 1])["auc"].isnan()


@pytest.mark.filterwarnings("ignore")
def test_lightning_logs_every_metric_of_a_step(generator):
    batches = [(torch.randn(20, 2, generator=generator), torch.arange(20) % 2) for _ in range(2)]

    class Scorer(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.metrics = classification_metrics(2)

        def validation_step(self, batch, index):
            self.metrics(Categorical(logits=batch[0]), batch[1])
            self.log_dict(self.metrics, on_step=True, on_epoch=True)

    trainer = pl.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    trainer.validate(Scorer(), torch.utils.data.DataLoader(batches, batch_size=None), verbose=False)
    for suffix, (logits, y) in {"step": batches[-1], "epoch": map(torch.cat, zip(*batches, strict=True))}.items():
        for name, value in classification_metrics(2)(Categorical(logits=logits), y).items():
            assert float(trainer.logged_metrics[f"{name}_{suffix}"]) == pytest.approx(float(value))


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
@pytest.mark.parametrize("kind", [Categorical, Bernoulli, Normal])
def test_a_process_with_no_rows_gets_the_scores_of_the_others(generator, kind):
    def make():
        return regression_metrics(2) if kind is Normal else classification_metrics(2, multilabel=kind is Bernoulli)

    probs = torch.rand(30, 2, generator=generator)
    pred = Normal(probs, 1.0) if kind is Normal else kind(probs)
    full, empty = make(), make().to("cpu")
    full.update(pred, pred.sample())
    for name, metric in empty.items():
        states = iter(torch.cat(one) if isinstance(one, list) else one for one in full[name].metric_state.values())

        def gather(own, group, states=states):
            other = next(states)
            assert (own.dtype, own.ndim) == (other.dtype, other.ndim)
            return [own, other]

        metric.distributed_available_fn, metric.dist_sync_fn = lambda: True, gather
    torch.testing.assert_close(empty.compute(), full.compute())
    with pytest.raises(InputError, match="no rows"):
        make()["explained_variance" if kind is Normal else "accuracy"].compute()


def test_two_named_classes_are_drawn_by_the_seconds_probability():
    pred = Categorical(torch.tensor([[0.75, 0.25]] * 4))
    axes = plot_reliability(pred, [0, 0, 1, 1], ["no", "yes"]).axes[0]
    assert axes.lines[1].get_xydata().tolist() == [[0.25, 0.5]]
    assert axes.get_xlabel() == "probability of 'yes'"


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
