"""Saying what changed between two segments."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence

from mvdp_torch.changepoint.results import Size

# The least change that is named: of a level in noise standard deviations, where the level is still and where it moves;
# of the log of the noise; of a correlation; and of a coefficient, relatively.
LEVEL, MOVING_LEVEL, NOISE, CORRELATION, COEFFICIENT = 0.5, 2.5, math.log(1.5), 0.45, 0.3
# A change of slope is named if it amounts to MOVING_LEVEL over this many steps.
SLOPE_STEPS = 300
# The least change that is named in the share of zeros; in a random walk's level, in steps; and in its drift or
# in the shares of the noise's modes, in standard errors.
ZERO_SHARE, WALKING_LEVEL, ERRORS = 0.15, 5.0, 4.0
# The same for the share of the noise that lies in its tails.
TAIL_SHARE = 0.04
# No change of the noise counts as more than this many times the least.
GREATEST_NOISE = 10.0
# The normal quantile of a size's 90% interval, and how many steps pass before a moving level is taken as known.
QUANTILE, SETTLING_STEPS = 1.645, 6
# The parameter in which each kind of change is measured, but for coefficients.
PARAMETERS = {
    "level": "level",
    "slope": "slope",
    "noise": "noise_std",
    "autocorrelation": "correlation",
    "correlation": "coupling",
    "zeros": "zero_share",
}
COMMON = {
    "level",
    "final_level",
    "slope",
    "growth_rate",
    "noise_std",
    "correlation",
    "coupling",
    "centre",
    "zero_share",
    "held_share",
    "tail_share",
    "mode_spread",
    "lowest_mode",
}


# A segment's parameters, for each feature.
Parameters = Sequence[Mapping[str, float]]


def have_modes(before: Mapping[str, float], after: Mapping[str, float]) -> bool:
    return "lowest_mode" in before and "lowest_mode" in after


def _mode_offset(parameters: Mapping[str, float]) -> float:
    """How far the mean lies above the lowest mode."""
    return parameters.get("final_level", parameters["level"]) - parameters["lowest_mode"]


def within_a_mode(before: Mapping[str, float], after: Mapping[str, float]) -> list[Mapping[str, float]]:
    """If both have several modes, the level and the noise of the lowest. Beside their spread, any shift looks small."""
    if not have_modes(before, after):
        return [before, after]
    return [
        {
            **parameters,
            **{
                name: parameters[name] - _mode_offset(parameters)
                for name in ("level", "final_level")
                if name in parameters
            },
            "noise_std": math.sqrt(max(parameters["noise_std"] ** 2 - parameters["mode_spread"] ** 2, 0.0)),
        }
        for parameters in (before, after)
    ]


def _reweighting(before: Mapping[str, float], after: Mapping[str, float], steps: int) -> float:
    """How far the modes' shares or distances have moved the mean, in standard errors."""
    if not have_modes(before, after):
        return 0.0
    error = math.hypot(before["mode_spread"], after["mode_spread"]) / math.sqrt(steps)
    return abs(_mode_offset(after) - _mode_offset(before)) / error


def _at_the_boundary(before: Mapping[str, float], after: Mapping[str, float]) -> list[Mapping[str, float]]:
    """A growing segment's slope and noise are those at its end. Two of them are compared in logs."""
    if "growth_rate" not in after or not min(after["level"], after["final_level"]) > 0:
        return [before, after]
    if "growth_rate" not in before or not before["final_level"] > 0:
        ratio = after["level"] / after["final_level"]
        return [before, {**after, "slope": after["slope"] * ratio, "noise_std": after["noise_std"] * ratio}]
    return [
        {
            **one,
            "slope": one["growth_rate"],
            "noise_std": one["noise_std"] / one["final_level"],
            end: math.log(one[end]),
        }
        for one, end in ((before, "final_level"), (after, "level"))
    ]


def change_sizes(
    before: Mapping[str, float], after: Mapping[str, float], steps: int, walks: bool = False
) -> dict[str, float]:
    """Each kind of change over the least that is named. `walks` says that the level is a random walk."""
    reweighting = _reweighting(before, after, steps)
    before, after = _at_the_boundary(*within_a_mode(before, after))
    noises = [max(one.get("noise_std", 0.0), 1e-300) for one in (before, after)]
    noise, moves = math.hypot(*noises) / 2**0.5, "slope" in before or "slope" in after
    jump = after["level"] - before.get("final_level", before["level"])

    def gap(name: str) -> float:
        return abs(after.get(name, 0.0) - before.get(name, 0.0))

    others = (before.keys() | after.keys()) - COMMON
    relative = [gap(name) / (abs(after.get(name, 0)) + abs(before.get(name, 0)) + 1e-300) for name in others]
    leverage = math.sqrt(steps / 2) / ERRORS if walks else min(steps, SLOPE_STEPS) / MOVING_LEVEL
    return {
        "level": abs(jump) / noise / (WALKING_LEVEL if walks else MOVING_LEVEL if moves else LEVEL),
        "slope": gap("slope") / noise * leverage,
        "noise": max(
            abs(math.log(noises[1] / noises[0])) / NOISE,
            gap("held_share") / ZERO_SHARE,
            reweighting / ERRORS,
            # A few outliers are no tail.
            (gap("tail_share") - 3 / steps) / TAIL_SHARE,
        ),
        "autocorrelation": gap("correlation") / CORRELATION,
        "correlation": gap("coupling") / CORRELATION,
        "zeros": gap("zero_share") / ZERO_SHARE,
        "coefficients": max(relative, default=0.0) / COEFFICIENT,
    }


def _named_sizes(before: Mapping[str, float], after: Mapping[str, float], steps: int, walks: bool) -> dict[str, float]:
    """`change_sizes`, so that a jump comes before what it does to the noise, be that to 0 or in proportion."""
    sizes = change_sizes(before, after, steps, walks)
    if "growth_rate" in before and "growth_rate" in after:
        plain = change_sizes({name: one for name, one in before.items() if name != "growth_rate"}, after, steps)
        sizes = {kind: (max if kind == "level" else min)(size, plain[kind]) for kind, size in sizes.items()}
    return sizes | {"noise": min(sizes["noise"], GREATEST_NOISE)}


def what_changed(
    before: Parameters, after: Parameters, features: Iterable[int], steps: int, walks: Container[int]
) -> dict[str, list[int]]:
    """`Segment.changed`, among the `features` that may have changed. The greatest change is named however small, and
    so are others of its kind that come near it. `steps` is the shorter segment's length.
    """
    pairs = {f: (before[f], after[f]) for f in features}
    sizes = [
        (size, kind, f) for f, pair in pairs.items() for kind, size in _named_sizes(*pair, steps, f in walks).items()
    ]
    changed: dict[str, list[int]] = {}
    greatest, first, _ = max(sizes)
    for size, kind, feature in sorted(sizes, reverse=True):
        if size >= 1 or (kind == first and size >= greatest / 3):
            changed.setdefault(kind, []).append(feature)
    return {kind: sorted(indices) for kind, indices in changed.items()}


def _standard_error(parameters: Mapping[str, float], name: str, count: float, walks: bool) -> float:
    """Of a parameter of one segment of `count` values, by the usual large-sample formulas."""
    noise = parameters.get("noise_std", 0.0) / (1 - parameters.get("correlation", 0.0))
    steps = max(count * (1 - parameters.get("held_share", 0.0)), 1.0)
    if name == "level":
        return noise * math.sqrt(SETTLING_STEPS / 2 if walks else (4 if "slope" in parameters else 1) / steps)
    if name == "slope":
        return noise * math.sqrt(1 / steps if walks else 12 / steps**3) * (name in parameters)
    if name == "noise_std":
        return parameters[name] / math.sqrt(2 * steps)
    value = parameters.get(name, 0.0)
    if name == "zero_share":
        return math.sqrt(value * (1 - value) / steps)
    # A coefficient's error is taken as that of a regressor which explains as much as the noise does.
    return (1 - value**2 if name in ("correlation", "coupling") else abs(value)) / math.sqrt(steps)


def size_of(
    before: Parameters,
    after: Parameters,
    changed: Mapping[str, list[int]],
    steps: int,
    counts: Sequence[float],
    walks: Container[int],
) -> Size:
    """Of the first kind in `changed`, in the feature where it is greatest. `counts` are of each segment's values."""
    kind = next(iter(changed))
    feature = max(changed[kind], key=lambda f: _named_sizes(before[f], after[f], steps, f in walks)[kind])
    old, new = before[feature], after[feature]
    names = [PARAMETERS[kind]] if kind in PARAMETERS else sorted((old.keys() | new.keys()) - COMMON)
    old = {**old, "level": old.get("final_level", old["level"])}
    name = max(names, key=lambda name: abs(new.get(name, 0.0) - old.get(name, 0.0)))
    errors = (
        _standard_error(parameters, name, count, feature in walks)
        for parameters, count in zip((old, new), counts, strict=True)
    )
    estimate, reach = new.get(name, 0.0) - old.get(name, 0.0), QUANTILE * math.hypot(*errors)
    return Size(estimate, estimate - reach, estimate + reach)
