from types import SimpleNamespace

import pytest
import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mvdp_torch as mv
from mvdp_torch.data import sine
from mvdp_torch.training.callbacks import EpochBar, EventLogger, Reporter


@pytest.mark.parametrize(("cost", "steps"), [(0, list(range(100))), (5, [0, 45, 90])])
def test_costly_evaluations_are_spaced_out(tmp_path, cost, steps):
    clock = SimpleNamespace(now=0)

    def evaluate(model):
        clock.now += cost
        return {"rmse": 1.0}

    logged, model = [], torch.nn.Identity()
    module = SimpleNamespace(
        model=model, schedule=SimpleNamespace(epoch=0), log_epoch=lambda *_, **__: logged.append(epoch)
    )
    with Reporter(tmp_path, evaluate, [], time_share=0.1, clock=lambda: clock.now) as reporter:
        for epoch in range(100):  # noqa: B007
            clock.now += 1
            reporter.on_train_epoch_end(SimpleNamespace(is_global_zero=True), module)
    assert logged == steps


def test_reporting_records_a_fit_without_changing_it(tmp_path, capsys):
    rows, figure = sine(100), Figure(figsize=(1, 1))
    plain = mv.fit(mv.DPGLM(1, 1), rows.x, rows.y, max_epochs=3)
    with Reporter(
        tmp_path, lambda model: {"nll": -float(model(rows.x).log_prob(rows.y).mean())}, [EventLogger(tmp_path)]
    ) as reporter:
        trainer = {"logger": reporter.loggers, "callbacks": [reporter, EpochBar()]}
        model = mv.fit(mv.DPGLM(1, 1), rows.x, rows.y, max_epochs=3, trainer=trainer)
        reporter.log_figures([("blank", figure)], step=3)
    assert torch.equal(model(rows.x).mean, plain(rows.x).mean)
    assert "Epoch 3" in capsys.readouterr().out
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Scalars("train/elbo")] == [0, 1, 2]
    assert events.Scalars("test/nll")[0].step == 0
    assert events.Tags()["histograms"] == ["train/component_weights"]
    assert events.Tags()["images"] == ["figures/blank"]
    assert (tmp_path / "figures/blank.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(tmp_path.glob("events.*"))) == 1
