"""A series' forecasts of several steps ahead, as mixtures of Student-t distributions."""

import numpy as np

from mvdp_torch.changepoint.kernels.hypotheses import hazard
from mvdp_torch.changepoint.kernels.intervals import USUAL_SHARE
from mvdp_torch.changepoint.kernels.predicting import COUNT_DF
from mvdp_torch.changepoint.kernels.state import FRESH, HELD, PART, ZERO
from mvdp_torch.changepoint.recursion import Recursion
from mvdp_torch.changepoint.variational.posterior import VariationalPosterior

# An atom is this narrow, beside the main part.
ATOM_SCALE = 1e-6
# Outliers are part of a forecast once they have recurred. A part's df starts at 2, and grows with its values.
RECURRING_DF = 3.0


def _parts(recursion: Recursion, rows: np.ndarray) -> np.ndarray:
    """(H, d, parts) of PART, from running the `recursion` over the blank `rows`."""
    state, posterior, out = recursion.state, recursion.posterior, np.empty((1, 3 * recursion.size + 4))
    parts = np.zeros((len(rows), *state.forecast.shape), PART)
    for row, ahead in zip(rows, parts, strict=True):
        posterior.run(posterior.steps, recursion.settings, state, row[None], out)
        ahead[:] = state.forecast
    return parts


def _chain_atoms(parts: np.ndarray, recursion: Recursion) -> None:
    """The filters give each step the atoms' chances for the next value. Later values follow from the chain."""
    features, weights = recursion.state.features, parts["weight"]
    for f in np.flatnonzero(features["atoms"]).tolist():
        chain = recursion.posterior.outcome_chain(recursion.state, f)
        outcomes, held = np.eye(FRESH + 1)[features["last_outcome"][f]], 1.0
        fresh = weights[:, f, FRESH:] / weights[:, f, FRESH:].sum(1, keepdims=True)
        for step in range(len(parts)):
            # A value is still today's only if every one since has been held.
            held *= chain[HELD if step else features["last_outcome"][f], HELD]
            outcomes = outcomes @ chain
            weights[step, f] = np.r_[outcomes[ZERO], held, fresh[step] * max(1 - outcomes[ZERO] - held, 0.0)]


def _merged(parts: np.ndarray) -> np.ndarray:
    """(H, d, 1): one part with the mean and the variance of the atoms and modes."""
    weights = parts["weight"] * ((parts["weight"] >= USUAL_SHARE) | (np.arange(parts.shape[2]) <= FRESH))
    weights, merged = weights / weights.sum(2, keepdims=True), parts[..., FRESH : FRESH + 1].copy()
    offsets = np.where(weights > 0, parts["loc"] - merged["loc"], 0.0)
    mean = (weights * offsets).sum(2, keepdims=True)
    variance = (weights * ((offsets - mean) ** 2 + np.where(weights > 0, parts["scale"], 0) ** 2)).sum(2, keepdims=True)
    merged["weight"], merged["loc"], merged["scale"] = 1.0, merged["loc"] + mean, np.sqrt(variance)
    return merged


def _whole_mixture(recursion: Recursion, posterior: VariationalPosterior, row: np.ndarray) -> tuple[np.ndarray, ...]:
    """The exact method's forecast of one step, with a component for each hypothesis and model."""
    # Only a row with values opens a hypothesis. The forecast is made before they are looked at, so any will do.
    recursion.values(row)[:] = posterior.window.level
    _parts(recursion, row)
    weights, *others = (part[None] for part in posterior.prediction.mixture())
    with np.errstate(divide="ignore"):
        return np.log(weights), *others


def forecast_parts(recursion: Recursion, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Log weights (H, K), df (H, K), centres (H, K, d) and scales (H, K, d). This uses the `recursion` up.

    With several features, each one's atoms and modes are merged. The last component allows for a change to come.
    """
    if len(rows) == 1 and isinstance(recursion.posterior, VariationalPosterior):
        return _whole_mixture(recursion, recursion.posterior, rows)
    series, settings = recursion.state.series[0], recursion.settings[0]
    rate = hazard(settings, series, recursion.state.hypotheses["changes"][series["best"]])
    parts = _parts(recursion, rows)
    _chain_atoms(parts, recursion)
    parts["weight"][..., FRESH + 1 :] *= parts["df"][..., FRESH + 1 :] > RECURRING_DF
    change = _merged(parts)
    if recursion.size > 1:
        parts = change.copy()
    else:
        unused = (parts["weight"] == 0) | (np.arange(parts.shape[2]) < FRESH)
        parts["loc"] = np.where(parts["weight"] > 0, parts["loc"], change["loc"])
        parts["scale"] = np.where(unused, ATOM_SCALE * change["scale"], parts["scale"])
        parts["df"] = np.where(unused, COUNT_DF, parts["df"])
    unchanged = (1 - rate) ** np.arange(1, len(rows) + 1)[:, None, None]
    parts["weight"] *= unchanged / parts["weight"].sum(2, keepdims=True)
    change["weight"], change["scale"] = (
        1 - unchanged,
        np.hypot(change["scale"], change["scale"][0] * settings["prior_variance"] ** 0.5),
    )
    parts = np.concatenate([parts, change], 2).swapaxes(1, 2)
    with np.errstate(divide="ignore"):
        return np.log(parts["weight"][..., 0]), parts["df"].min(2), parts["loc"].copy(), parts["scale"].copy()
