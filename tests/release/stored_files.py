"""The stored files in fixtures/. `python -m tests.release.stored_files` adds the current format's missing ones."""

import contextlib
import copy
import json
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import torch

import mvdp_torch as mv
from mvdp_torch.estimators import DPGLMRegressor
from mvdp_torch.training.table import networks
from tests.release.surface import run, write_table

FIXTURES = Path(__file__).parents[1] / "fixtures"
STEPS = torch.arange(80, dtype=torch.float64)
# Exact in binary, so that they are the same on every machine.
X = torch.stack([STEPS * 37 % 64, STEPS * 11 % 32], 1) / 16
Y = ((X[:, 0] - 2).abs() * X[:, 1] + STEPS * 5 % 8 / 32)[:, None]
SERIES = STEPS * 5 % 8 / 8 + 4 * (STEPS >= 40)
FRAME = pd.DataFrame({"size": X[:, 0], "site": list("abcd") * 20, "day": pd.date_range("2024-01-01", periods=80)})
GIBBS = {"optimizer": "gibbs", "chains": 1, "burn_in": 2, "draws": 2, "thin": 1}


def fitted(model, y=Y, **options):
    return mv.fit(model, X, y, **options or {"max_epochs": 3})


def dpglm(**options):
    return fitted(mv.DPGLM(2, 1, truncation=3), **options)


def blend_with_networks():
    """Of two targets, one of them counts with a fill value."""
    y = torch.cat([Y, (4 * Y).round().index_fill(0, torch.tensor([5, 25, 45]), -999)], 1)
    with patch.object(networks, "step_budget", lambda *sizes: 200):
        return fitted(mv.Blend(mv.DPGLM(2, 2)), y)


def blend_in_a_stream():
    """With groups, a time and censored targets, after some later rows."""
    model = mv.Blend(mv.DPGLM(2, 1), group=1, time=0)
    return mv.fit(model, X[:60], Y[:60], censored=Y[:60] > 2).partial_fit(X[60:], Y[60:])


def matrix_dp():
    return mv.MatrixDPRegression(2, 1, num_basis=4, truncation=2, warmup_rows=30)


def detector():
    model = mv.ChangepointDetector(1, max_run_lengths=6, window=16)
    model.detect(SERIES[:60])
    return model


BUILDERS = {
    "dpglm": dpglm,
    "dpglm_gibbs": lambda: dpglm(**GIBBS),
    "dpglm_online": lambda: mv.DPGLM(2, 1, truncation=3).partial_fit(X, Y),
    "dpgmm": lambda: fitted(mv.DPGMM(2, truncation=3), None),
    "ensemble": lambda: fitted(mv.Ensemble(mv.DPGLM(2, 1, truncation=3), size=2)),
    "adjustment": lambda: mv.RegressionAdjustment(dpglm(), X, Y, 5),
    "matrix_dp_online": lambda: matrix_dp().partial_fit(X, Y),
    "matrix_dp_gibbs": lambda: fitted(matrix_dp(), **GIBBS),
    "beta_linear": lambda: fitted(mv.BetaLinearRegression(2, 1)),
    "dp_probit": lambda: fitted(mv.DPProbit(2, 2, num_basis=4), Y[:, 0] > 1),
    "dp_probit_gibbs": lambda: fitted(mv.DPProbit(2, 2, num_basis=4), Y[:, 0] > 1, **GIBBS),
    "dp_latent_factor": lambda: fitted(mv.DPLatentFactor(2, 1, truncation=2)),
    "dp_latent_factor_gibbs": lambda: fitted(mv.DPLatentFactor(2, 1, "multilabel", truncation=2), Y > 1, **GIBBS),
    "detector": detector,
    "blend": lambda: fitted(mv.Blend(mv.DPGLM(2, 1, truncation=3), size=1)),
    "blend_networks": blend_with_networks,
    "blend_stream": blend_in_a_stream,
    "blend_totals": lambda: fitted(mv.Blend(mv.DPGLM(2, 1), exposure=1), (4 * Y * (X[:, 1:] > 0)).round()),
    "blend_classes": lambda: fitted(mv.Blend(mv.DPProbit(2, 2, num_basis=4), size=1), Y[:, 0] > 1),
    "table_monotone": lambda: fitted(mv.TableModel(2, 1, size=2, width=8, max_steps=60, monotone={1: 1})),
    "network": lambda: fitted(mv.Network(mv.nn.MLPEnsemble(2, 8, size=2, width=8), mv.nn.DPRegression(8, 1))),
    "network_classes": lambda: fitted(mv.Network(mv.nn.KernelBasis(2, 6), mv.nn.DPClassification(8, 2)), Y[:, 0] > 1),
    "dpglm_memory": lambda: mv.DPGLM(2, 1, truncation=3, memory=50).partial_fit(X, Y),
    "estimator": lambda: DPGLMRegressor(truncation=2, ensemble_size=1, random_state=0).fit(FRAME, Y[:, 0].numpy()),
}
# Fits that are stopped at the first number of epochs, and go on to the second.
RESUMABLE = {
    "dpglm": (lambda **options: dpglm(batch_size=40, **options), 2, 3),
    "dpglm_vbem": (lambda **options: dpglm(optimizer="vbem", **options), 2, 4),
    "dpglm_adam": (lambda **options: dpglm(optimizer="adam", batch_size=40, **options), 2, 4),
    "dpglm_gibbs": (lambda **options: dpglm(**GIBBS, **options), 3, 4),
    "dp_probit": (lambda **options: fitted(mv.DPProbit(2, 2, num_basis=4), Y[:, 0] > 1, **options), 2, 4),
}
# A level shift at 70, a spike at 100 and a gap at 110; then, after the stop at 130, another shift at 150.
STREAM = torch.arange(200, dtype=torch.float64)
STREAM = STREAM * 37 % 16 / 16 + 4 * (STREAM >= 70) + 9 * (STREAM == 100) - 3 * (STREAM >= 150)
STREAM[110], STOP = torch.nan, 130


def carry_on(detector):
    steps = [detector.update(value) for value in STREAM[STOP:]]
    return [float(step.forecast) for step in steps] + list(detector.changepoints)


@torch.no_grad()
def answers(model):
    """Numbers that depend on all that the model has stored."""
    if isinstance(model, mv.ChangepointDetector):
        return [float(model.update(value).forecast) for value in SERIES[60:66]] + list(model.changepoints)
    if isinstance(model, DPGLMRegressor):
        return model.predict_quantiles(FRAME[:4], [0.1, 0.9]).flatten().tolist()
    if isinstance(model, mv.DPGMM):
        return model.log_prob(X[:4]).tolist()
    if getattr(model, "config", {}).get("group") is not None:
        model = copy.deepcopy(model).partial_fit(X[:20], Y[:20])
    predictive = model(X[:4])
    parts = [predictive.probs] if hasattr(predictive, "probs") else [predictive.mean, predictive.icdf(0.9)]
    return torch.cat(parts).flatten().tolist()


def write_run(folder):
    """The train command's default model on a table with text columns, and what the predict command made of it."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_table("table.csv")
        table = ["data=table", "data.path=table.csv", "data.targets=price", "data.features=[size,colour,region,sold]"]
        run("train", *table, "model.truncation=4", "ensemble.size=2", "run_dir=run")
        run("predict", "checkpoint=run", "input=table.csv", "output=predictions.csv")
        folder.mkdir()
        for name in ("table.csv", "predictions.csv", "run/model.ckpt", "run/config.yaml"):
            shutil.copy(name, folder)


def write_missing(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, build in BUILDERS.items():
        if not (path := folder / f"{name}.ckpt").exists():
            mv.save(model := build(), path)
            path.with_suffix(".json").write_text(json.dumps(answers(model)) + "\n")
    for name, (fit, stop, end) in RESUMABLE.items():
        if not (path := folder / f"{name}.resume").exists():
            fit(max_epochs=stop, resume=path)
        if not (path := folder / f"{name}.resume.json").exists():
            path.write_text(json.dumps(answers(fit(max_epochs=end))) + "\n")
    if not (folder / "run").exists():
        write_run(folder / "run")
    if not (path := folder / "stream" / "detector.ckpt").exists():
        stream = mv.ChangepointDetector()
        for value in STREAM[:STOP]:
            stream.update(value)
        mv.save(stream, path)
        path.with_suffix(".json").write_text(json.dumps(carry_on(stream)) + "\n")


if __name__ == "__main__":
    from mvdp_torch.training.checkpoint import FORMAT_VERSION

    warnings.simplefilter("ignore")
    write_missing(FIXTURES / f"format_{FORMAT_VERSION}")
