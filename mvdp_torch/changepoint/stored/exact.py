"""Moving a stored exact detector, of format 1 or 2, into the present engine."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from mvdp_torch.changepoint.arrays import check_indices, fill_arrays
from mvdp_torch.changepoint.engine import Engine
from mvdp_torch.changepoint.kernels.state import SUMMARY
from mvdp_torch.changepoint.kernels.step import HEAD, SURE
from mvdp_torch.changepoint.observations import Observations
from mvdp_torch.changepoint.recursion import Recursion
from mvdp_torch.changepoint.variational.posterior import VariationalPosterior


def catch_up(engine: Engine, rows: Observations, time: int) -> None:
    """Run a new `engine` over the `rows` that came just before `time`, counting from the series' true beginning."""
    for stream in engine.streams:
        stream.recursion.history.first = stream.recursion.history.stop = time - rows.y.shape[1]
    engine.take(rows)
    for stream in engine.streams:
        stream.alerter.forget()


def _latest_rows(saved: Mapping[str, Any]) -> Observations:
    """A series that still waited has them in `recent`, and any other in its window. Both have the newest first."""
    state, recent = (
        {name: value.numpy(force=True) for name, value in saved[key].items()} for key in ("state", "recent")
    )
    waiting, covariates = recent["waiting"], state["covariates"] * state["covariate_scale"][..., None]
    started = state["values"], covariates + state["covariate_loc"][..., None]
    count, parts = min(saved["time"], (recent if waiting.any() else state)["values"].shape[2]), []
    for held, first_rows in zip((recent["values"], recent["covariates"]), started, strict=True):
        # These only stand in for a started series' rows, until its state is written over what they leave.
        part = first_rows[..., np.minimum(np.arange(count), first_rows.shape[2] - 1)]
        if waiting.any():
            part[waiting] = held[waiting, :, :count]
        parts.append(part[..., ::-1].swapaxes(1, 2))
    return Observations(parts[0], parts[1], None)


def _summary(old: Any, stop: int) -> list[float]:
    """From a start, a model, a probability and the fit, of a segment that ended before `stop`."""
    start, model, probability, *fit = map(float, old)
    head = dict.fromkeys(SUMMARY, start) | {"probability": probability, "length": stop - 1 - start}
    return [*head.values(), model, *fit]


def _fill_posterior(posterior: VariationalPosterior, old: Mapping[str, Any]) -> None:
    """A start's mass was spread over its models. Now the recursion holds their sum, and the posterior their shares."""
    joint = old["joint"]
    log_weights = joint.masked_fill(joint.isneginf().all(1, keepdim=True), 0.0).log_softmax(1)
    fill_arrays(posterior.arrays(), {**old, "log_weights": log_weights, "flat": torch.zeros(1, dtype=torch.bool)})
    for index, bank in enumerate(posterior.banks):
        fill_arrays({f"bank{index}/{name}": part.numpy() for name, part in bank.value._asdict().items()}, old)


def _fill_hypotheses(recursion: Recursion, old: Mapping[str, Any]) -> None:
    hypotheses, series, start = recursion.state.hypotheses, recursion.state.series[0], old["start"].numpy()
    hypotheses[:] = 0
    for name in ("start", "lower", "upper", "stamp", "lower_stamp", "upper_stamp"):
        hypotheses[name] = start
    hypotheses["clock"] = series["clock"] - (recursion.time - 1 - start)
    hypotheses["joint"], hypotheses["path"] = (old[name].logsumexp(1).numpy() for name in ("joint", "path"))
    hypotheses["weight"], hypotheses["earlier"] = np.exp(hypotheses["joint"]), old["parent"][:, 0].numpy()
    hypotheses["probability"] = old["probability"].numpy()
    hypotheses["declared"] = old["declared"].numpy() * [recursion.links.get(one, [1])[0] for one in start.tolist()]
    recursion.state.parents[:] = [_summary(*pair) for pair in zip(old["parent"].tolist(), start.tolist(), strict=True)]


def _fill(recursion: Recursion, old: Mapping[str, Any], links: Mapping[int, Any]) -> None:
    """Write the state of a series whose warm-up had ended."""
    state, series, posterior = recursion.state, recursion.state.series[0], recursion.posterior
    assert isinstance(posterior, VariationalPosterior)
    recursion.links = {start: [when, _summary(parent, start)] for start, (when, parent) in links.items()}
    _fill_posterior(posterior, old)
    _fill_hypotheses(recursion, old)
    check_indices(
        (old["best_slot"].numpy(), 0, len(state.hypotheses)), (state.parents[:, HEAD], 0, len(posterior.models))
    )
    state.hypotheses["lead"] = posterior.log_weights.max(1)
    state.covariates[:2] = old["covariate_loc"].numpy(), old["covariate_scale"].numpy()
    for name, key in (("seen", "seen"), ("best", "best_slot"), ("beta_p", "beta_p"), ("beta_rlm", "beta_rlm")):
        series[name] = old[key].item()
    # When its changes became sure was not stored, and must not be taken for now.
    best = state.hypotheses[series["best"]]
    series["sure_start"], recursion.sure = best["start" if best["probability"] >= SURE else "earlier"], {}


def migrate(engine: Engine, saved: Mapping[str, Any]) -> None:
    """Bring a new `engine`, with its parameters, to where the `saved` detector stopped."""
    catch_up(engine, _latest_rows(saved), saved["time"])
    for s, stream in enumerate(engine.streams):
        if not saved["recent"]["waiting"][s]:
            stream.end_warm_up()
            old = {name: value[s].cpu() for name, value in saved["state"].items()}
            _fill(stream.recursion, old, saved["links"][s])
