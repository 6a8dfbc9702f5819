"""The pickled estimators in fixtures/. `python -m tests.release.stored_pickles` adds this version's missing ones."""

import json
import warnings
from unittest.mock import patch

import joblib

import mvdp_torch as mv
from mvdp_torch import estimators
from mvdp_torch.training.table import networks
from tests.release.stored_files import FIXTURES, FRAME, Y

TARGET = Y[:, 0].numpy()
CLASSES = ["low" if value < 1 else "high" for value in TARGET]
SMALL = {"truncation": 2, "max_epochs": 3, "random_state": 0}


def default(**options):
    return estimators.DPGLMRegressor(**SMALL, **options)


def with_networks():
    with patch.object(networks, "step_budget", lambda *sizes: 60):
        return default().fit(FRAME, TARGET)


BUILDERS = {
    "networks": with_networks,
    "stream": lambda: default(group="site").fit(FRAME[:60], TARGET[:60]).partial_fit(FRAME[60:], TARGET[60:]),
    "totals": lambda: default(exposure="size").fit(FRAME, (TARGET * FRAME["size"]).round()),
    "headless": lambda: default(refine=False, ensemble_size=2, support="nonnegative").fit(FRAME, TARGET),
    "ensemble": lambda: default(blend=False, ensemble_size=2).fit(FRAME, TARGET),
    "dpglm": lambda: default(refine=False, ensemble_size=1).fit(FRAME, TARGET),
    "matrix_dp": lambda: estimators.MatrixDPRegressor(num_basis=4, **SMALL).fit(FRAME, TARGET),
    "beta_linear": lambda: estimators.BetaLinearRegressor(random_state=0).fit(FRAME, TARGET),
    "probit": lambda: estimators.DPProbitClassifier(num_basis=4, **SMALL).fit(FRAME, CLASSES),
    "factor_classes": lambda: estimators.DPLatentFactorClassifier(**SMALL).fit(FRAME, CLASSES),
    "factor": lambda: estimators.DPLatentFactorRegressor(**SMALL).fit(FRAME, TARGET),
    "density": lambda: estimators.DPGMMDensity(**SMALL).fit(FRAME),
}


def answers(estimator):
    """Numbers that depend on all that the estimator has stored. One that can is updated in between."""
    rows = FRAME[:4]
    if hasattr(estimator, "score_samples"):
        return estimator.score_samples(rows).tolist()
    if hasattr(estimator, "predict_proba"):
        return estimator.predict_proba(rows).flatten().tolist()
    quantiles = estimator.predict_quantiles(rows, [0.1, 0.9]).flatten().tolist()
    if getattr(estimator, "group", None) is None:
        return quantiles
    return quantiles + estimator.partial_fit(FRAME[:20], TARGET[:20]).predict(rows).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := FIXTURES / "pickles" / mv.__version__).mkdir(parents=True, exist_ok=True)
    for name, build in BUILDERS.items():
        if not (path := folder / f"{name}.joblib").exists():
            joblib.dump(estimator := build(), path, compress=9)
            path.with_suffix(".json").write_text(json.dumps(answers(estimator)) + "\n")
