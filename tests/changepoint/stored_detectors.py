"""Detectors that were stopped and stored in format 2, and what they went on to answer.

The files were written by running this module with that format's code, and are never written again.
"""

import json
from pathlib import Path

import numpy as np

import mvdp_torch as mv

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_2" / "detectors"
SMALL, STEPS = {"max_run_lengths": 6, "window": 16, "warmup": 8}, 70
# Each one's arguments, how many series it follows if they are a batch, and the step at which it was stored.
CASES = {
    "exact_warming": ({"method": "exact"}, None, 5),
    "exact_batch": ({"method": "exact", "num_features": 2, "num_covariates": 1, "learn_beta": True}, 2, 43),
    # The second series begins late, and still waits when the first has started.
    "exact_one_waiting": ({"method": "exact"}, 2, 13),
    "compiled_warming": ({}, None, 5),
    "compiled_batch": ({"num_covariates": 1}, 2, 43),
}


def data(name):
    """Values that jump at 30 and back at 55, and their covariates."""
    (options, series, _), time = CASES[name], np.arange(STEPS)
    noise = np.sin(np.arange((series or 1) * STEPS * options.get("num_features", 1)) ** 2.0)
    y = noise.reshape(series or 1, STEPS, -1) + 8 * ((time >= 30) & (time < 55))[:, None]
    if name == "exact_one_waiting":
        y[1, :8] = np.nan
    return y if series else y[0], 5 + np.cos(time**2.0)[:, None] if "num_covariates" in options else None


def feed(detector, name, stop=STEPS):
    y, covariates = data(name)
    rows = slice(detector.time, stop)
    found = detector.detect(y[..., rows, :], None if covariates is None else covariates[rows], resume=True)
    return found if isinstance(found, list) else [found]


def answers(detector, name):
    """What the remaining rows give, from the end of any warm-up."""
    numbers = []
    for found in feed(detector, name):
        steps, warm = found.steps, found.steps.lower.isfinite().all(1)
        for part in steps.forecast, steps.outlier_score, steps.segment_start, steps.change_declared:
            numbers += part[warm].double().flatten().tolist()
        for one in found.segments:
            numbers += [one.start, one.declared_at, *one.parameters["level"], *one.parameters["noise_std"]]
        if name.startswith("compiled"):
            numbers += [
                *steps.upper[warm].flatten().tolist(),
                *found.probabilities,
                *np.ravel(found.intervals).tolist(),
            ]
    return numbers + np.ravel([detector.beta_p, detector.beta_rlm]).tolist()


def uncertainties(detector, name):
    """After the remaining rows: the steps' intervals, the changes' probabilities, and the next value's distribution."""
    numbers = []
    for found in feed(detector, name):
        numbers += [*found.steps.upper[found.steps.upper.isfinite()].tolist(), *found.probabilities]
    forecast = detector.forecast([5.0] if detector.num_covariates else None)
    return numbers + np.ravel([forecast.mean, forecast.icdf(0.05), forecast.icdf(0.99)]).tolist()


if __name__ == "__main__":
    FOLDER.mkdir()
    for case, (arguments, _, stored_at) in CASES.items():
        feed(stopped := mv.ChangepointDetector(**SMALL, **arguments), case, stored_at)
        mv.save(stopped, FOLDER / f"{case}.ckpt")
        (FOLDER / f"{case}.json").write_text(json.dumps(answers(stopped, case)) + "\n")
        again = mv.load(FOLDER / f"{case}.ckpt")
        (FOLDER / f"{case}.uncertainties.json").write_text(json.dumps(uncertainties(again, case)) + "\n")
