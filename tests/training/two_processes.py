"""What each process of test_distributed.py runs. It saves what came of each case, for the tests to judge."""

import logging
import os
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import torch
from pytorch_lightning import Callback, Trainer
from torch.utils.data import DataLoader, TensorDataset

import mvdp_torch as mv
from mvdp_torch.cli import train
from mvdp_torch.cli.tasks import Regression
from mvdp_torch.models.ensemble import refinement
from mvdp_torch.training import source
from mvdp_torch.training.table import networks

RANK, DDP = int(os.environ["RANK"]), {"strategy": "ddp"}
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
SHORT = {"batch_size": 120, "max_epochs": 3}


class Fault(Callback):
    def on_train_epoch_end(self, trainer, module):
        if RANK == 1 and trainer.current_epoch == 1:
            raise MemoryError("out of memory")


def fit(*rows, truncation=8, trainer=DDP, **options):
    try:
        model = mv.fit(mv.DPGLM(2, 2, truncation=truncation), *rows, trainer=trainer, tolerance=0.01, **options)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return {"fit": model.metadata["fit"], "mean": model(x).mean.detach()}


def own_trainer(optimizer):
    """An odd number of rows, which Lightning's sampler pads."""
    module = mv.VariationalModule(
        mv.DPGLM(2, 2, truncation=8), optimizer, **{"batch_size": 239} if optimizer == "adam" else {}
    )
    loader = DataLoader(TensorDataset(x[:239], y[:239]), batch_size=50, shuffle=True)
    Trainer(strategy="ddp", devices=2, max_epochs=3, **QUIET).fit(module, loader, loader)
    return module.model(x).mean.detach()


def blend(loader):
    """Also counts the rows on which this process found the networks' gradients."""
    model, seen = mv.Blend(mv.DPGLM(2, 2)), []
    train_networks = networks.NetworkDescent.train

    def counting(descent, rows, *arguments):
        seen.append(len(rows.x))
        train_networks(descent, rows, *arguments)

    with patch.object(networks.NetworkDescent, "train", counting), patch.object(networks, "MIN_STEPS", 80):
        if loader:
            rows = DataLoader(TensorDataset(x, y), batch_size=60, shuffle=True)
            Trainer(strategy="ddp", devices=2, max_epochs=3, **QUIET).fit(mv.VariationalModule(model), rows, rows)
        else:
            mv.fit(model, *own, trainer=DDP)
    return {"rows": seen[0], "state": model.state_dict(), "mean": model(x).mean.detach()}


def grouped():
    """Every group has rows in both processes."""
    group = torch.arange(len(x)) % 8
    rows, targets = torch.column_stack([x, group]), y[:, 1] + 3 * group.sin()
    model = mv.fit(mv.TableModel(3, 1, group=2), rows[mine], targets[mine], trainer=DDP)
    return model(rows).mean.detach()[:, 0] - targets, float(model.effects[0].terms[1].counts.detach().sum())


def network(batch_norm=False):
    torch.manual_seed(RANK)
    layers = [torch.nn.Linear(2, 8), *[torch.nn.BatchNorm1d(8)] * batch_norm, torch.nn.SiLU()]
    return mv.Network(torch.nn.Sequential(*layers).double(), mv.nn.DPRegression(8, 2, truncation=3))


def network_by_fit(optimizer):
    """A step has all the rows, half in each process."""
    model = mv.fit(network(), x, y, optimizer=optimizer, batch_size=240, max_steps=30, trainer=DDP)
    return model(x).mean.detach()


def network_by_trainer():
    model, rows = network(batch_norm=True), DataLoader(TensorDataset(x[:239], y[:239]), batch_size=20, shuffle=True)
    Trainer(strategy="ddp", devices=2, max_epochs=30, **QUIET).fit(mv.VariationalModule(model, lr=0.03), rows, rows)
    return model.state_dict(), float(model.head.posterior.counts.sum()), model(x).mean.detach()


def network_with_a_fault():
    rows = DataLoader(TensorDataset(x / (1 - RANK), y), batch_size=60)
    try:
        mv.fit(network(), rows, optimizer="adam", max_steps=5, trainer=DDP)
    except mv.NumericalError as error:
        return str(error)


def head_in_a_loop():
    head = mv.nn.BayesianLinear(2, 2)
    head.natural_step(x[RANK::2], y[RANK::2], 240, lr=1.0)
    return head(x).mean.detach()


def command(*arguments):
    common = ["data=stream", "data.targets=y", "trainer=ddp", "optimizer=vbem", "trainer.max_epochs=2"]
    return train.main([*common, "model=dpglm_ensemble", "model.truncation=4", "ensemble.size=2", *arguments])


warnings.simplefilter("ignore")
logging.disable(logging.INFO)
refinement.MIN_STEPS, networks.MIN_STEPS = 50, 20
source.INITIAL_ROWS = int(sys.argv[1])
Regression.figures = lambda *arguments: []
x, y = torch.load("rows.pt")
# Uneven shards, of different regions.
mine = (x[:, 0] > 0.7) == bool(RANK)
own, tiny = (x[mine], y[mine]), (x[:3], y[:3]) if RANK else (x[3:], y[3:])
cases = {
    "vbem": fit(*own, optimizer="vbem"),
    "bad shard": fit(own[0], own[1] / (1 - RANK)),
    "other settings": fit(*own, truncation=8 + RANK),
    "gibbs": fit(*own, optimizer="gibbs"),
    "same rows": fit(x, y, optimizer="vbem", max_epochs=2),
    "svrg": fit(*own, batch_size=120),
    "unbroken": fit(*own, **SHORT),
    "fault": fit(*own, **SHORT, resume=f"{RANK}.resume", trainer={**DDP, "callbacks": [Fault()]}),
    "resumed": fit(*own, **SHORT, resume=f"{RANK}.resume"),
    "tiny stream": fit([tiny], batch_size=60, max_epochs=2),
    **{f"own trainer, {name}": own_trainer(name) for name in ("vbem", "adam")},
    "blend": blend(loader=False),
    "blend, own trainer": blend(loader=True),
    "groups": grouped(),
    **{f"network, {name}": network_by_fit(name) for name in ("svrg", "vbem", "adam")},
    "network, own trainer": network_by_trainer(),
    "network, fault": network_with_a_fault(),
    "head": head_in_a_loop(),
    "default command": train.main(
        ["data=stream", "data.path=whole.csv", "data.targets=y", "trainer=ddp", "run_dir=new"]
    ),
    "a file each": command("data.path=part{rank}.csv", "data.test_size=0", "run_dir=each"),
    "one file": command("data.path=whole.csv", "run_dir=one"),
    "missing file": command("data.path=only{rank}.csv", "run_dir=missing"),
}
torch.save(cases, Path(f"cases{RANK}.pt"))
