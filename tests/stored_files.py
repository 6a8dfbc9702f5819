"""The stored files in fixtures/. `python tests/stored_files.py` adds those of the current format that are missing."""

import json
import warnings
from pathlib import Path

import torch

import mvdp_torch as mv
from mvdp_torch.training import checkpoint, refinement

FIXTURES = Path(__file__).parent / "fixtures"
STEPS = torch.arange(80, dtype=torch.float64)
# Exact in binary, so that they are the same on every machine.
X = torch.stack([STEPS * 37 % 64, STEPS * 11 % 32], 1) / 16
Y = ((X[:, 0] - 2).abs() * X[:, 1] + STEPS * 5 % 8 / 32)[:, None]
SERIES = STEPS * 5 % 8 / 8 + 4 * (STEPS >= 40)
GIBBS = {"optimizer": "gibbs", "chains": 1, "burn_in": 2, "draws": 2, "thin": 1}


def fitted(model, y=Y, **options):
    return mv.fit(model, X, y, **options or {"max_epochs": 3})


def dpglm(**options):
    return fitted(mv.DPGLM(2, 1, truncation=3), **options)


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
}


@torch.no_grad()
def answers(model):
    """Numbers that depend on all that the model has stored."""
    if isinstance(model, mv.ChangepointDetector):
        return [float(model.update(value).forecast) for value in SERIES[60:66]] + list(model.changepoints)
    if isinstance(model, mv.DPGMM):
        return model.log_prob(X[:4]).tolist()
    predictive = model(X[:4])
    parts = [predictive.probs] if hasattr(predictive, "probs") else [predictive.mean, predictive.icdf(0.9)]
    return torch.cat(parts).flatten().tolist()


def write_missing():
    folder = FIXTURES / f"format_{checkpoint.FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, build in BUILDERS.items():
        if not (path := folder / f"{name}.ckpt").exists():
            mv.save(model := build(), path)
            path.with_suffix(".json").write_text(json.dumps(answers(model)) + "\n")
    if not (path := folder / "dpglm.resume").exists():
        dpglm(max_epochs=2, batch_size=40, resume=path)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    refinement.MIN_STEPS, refinement.MIN_ROWS = 100, 50
    write_missing()
