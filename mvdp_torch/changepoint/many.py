"""Many series of any lengths, spread over threads, processes or a cluster with joblib."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import joblib

from mvdp_torch.changepoint.detector import ChangepointDetector
from mvdp_torch.changepoint.results import Detection
from mvdp_torch.errors import FitWarning, InputError, NumericalError

# Several chunks a worker even out unequal lengths, and a bound on their size keeps a cluster's messages small.
CHUNKS_A_WORKER, MAX_CHUNK = 4, 32
LISTED_FAILURES = 3


@dataclass(frozen=True)
class Detections:
    """What `detect_many` gives. The keys are a mapping's names or a sequence's positions, in the order given.

    Attributes:
        found: The `Detection` of each series that finished.
        failed: The cause for each that did not.

    Example:
        >>> from mvdp_torch.changepoint import ChangepointDetector, detect_many
        >>> detect_many(ChangepointDetector(), [[2.0] * 30]).found[0].changepoints
        []
    """

    found: dict[Any, Detection]
    failed: dict[Any, str]


class Finished(NamedTuple):
    """One series' detection, and each β at its end."""

    detection: Detection
    beta_p: float
    beta_rlm: float


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")


def _detect_one(detector: ChangepointDetector, arguments: Mapping[str, Any]) -> Finished | str:
    try:
        detection = detector.detect(**arguments)
    except (InputError, NumericalError) as error:
        return str(error)
    except Exception as error:  # Whatever one series sets off must not cost the others their results.
        return f"{type(error).__name__}: {error}"
    if isinstance(detection, list):
        return f"y is a batch of {len(detection)}; give one series, (time, {detector.num_features})."
    return Finished(detection, detector.beta_p, detector.beta_rlm)


def _detect_chunk(config: Mapping[str, Any], chunk: Sequence[Mapping[str, Any]]) -> list[Finished | str]:
    detector = ChangepointDetector(**config)
    return [_detect_one(detector, arguments) for arguments in chunk]


def spread(
    config: Mapping[str, Any],
    calls: Sequence[Mapping[str, Any]],
    n_jobs: int | None,
    on_chunk: Callable[[int], Any] | None = None,
) -> list[Finished | str]:
    """The outcome of `detect(**call)`, or why there is none. `on_chunk` is told how many more series are done."""
    check_n_jobs(n_jobs)
    # Resolved here, since `prefer` would make joblib drop an n_jobs that `parallel_config` set without a backend.
    workers = joblib.effective_n_jobs(n_jobs)
    size = min(max(len(calls) // (CHUNKS_A_WORKER * workers), 1), MAX_CHUNK)
    tasks = (joblib.delayed(_detect_chunk)(config, calls[start : start + size]) for start in range(0, len(calls), size))
    outcomes: list[Finished | str] = []
    for chunk in joblib.Parallel(workers, prefer="threads", return_as="generator" if on_chunk else "list")(tasks):
        outcomes += chunk
        if on_chunk:
            on_chunk(len(chunk))
    return outcomes


def describe_failures(failed: Mapping[Any, str], total: int) -> str:
    listed = [f"{name!r}: {cause}" for name, cause in list(failed.items())[:LISTED_FAILURES]]
    rest = [f"And {len(failed) - len(listed):,} more."] if len(failed) > len(listed) else []
    return " ".join([f"{len(failed):,} of {total:,} series failed.", *listed, *rest])


def _by_name(values: Any, name: str) -> dict[Any, Any]:
    if hasattr(values, "items"):
        if len(named := dict(values.items())) != len(list(values.keys())):
            raise InputError(f"{name} has a name twice; give each series its own.")
        return named
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a mapping or a sequence with an entry a series, not {type(values).__name__}.")
    return dict(enumerate(values))


def detect_many(
    detector: ChangepointDetector, series: Any, times: Any = None, covariates: Any = None, n_jobs: int | None = None
) -> Detections:
    """`detect` on each of many series. A bad one is named in a `FitWarning` and in `failed`, and the rest finish.

    Args:
        detector: The template. Only its `config` is used, and it is left as it was.
        series: A mapping from names to series, or a sequence of them. Each is (time, num_features), of any length.
        times: Each series' rising numbers or dates (time,), or None, under the same names or in the same order.
        covariates: Each series' covariates (time, num_covariates), likewise.
        n_jobs: How many threads, or -1 for all cores; it does not change the results. By default one, or what
            `joblib.parallel_config` says. Within `parallel_config(backend="dask")` the work goes to the cluster.

    Returns:
        `Detections`, with the dicts `found` and `failed`.

    Example:
        >>> import torch
        >>> from mvdp_torch.changepoint import ChangepointDetector, detect_many
        >>> series = {"north": torch.randn(120) + 8 * (torch.arange(120) >= 70), "south": torch.randn(90)}
        >>> many = detect_many(ChangepointDetector(), series, n_jobs=2)
        >>> {name: one.changepoints for name, one in many.found.items()}, many.failed
        ({'north': [70], 'south': []}, {})
    """
    if not isinstance(detector, ChangepointDetector):
        raise InputError(f"detector must be a ChangepointDetector, not {type(detector).__name__}.")
    calls = {name: {"y": y} for name, y in _by_name(series, "series").items()}
    if calls and not any(isinstance(call["y"], Sized) and getattr(call["y"], "ndim", 1) for call in calls.values()):
        raise InputError("series holds single values, not series; use detector.detect for one series.")
    for key, values in {"times": times, "covariates": covariates}.items():
        if values is None:
            continue
        named = _by_name(values, key)
        if not hasattr(values, "items") or not hasattr(series, "items"):
            if len(named) != len(calls):
                raise InputError(f"{key} has {len(named)} entries for {len(calls)} series; give one a series.")
            named = named if hasattr(values, "items") else dict(zip(calls, named.values(), strict=True))
        for name, call in calls.items():
            if name not in named:
                raise InputError(f"{key} has no entry for the series {name!r}; give one, or None.")
            call[key] = named[name]
    outcomes = dict(zip(calls, spread(detector.config, list(calls.values()), n_jobs), strict=True))
    if failed := {name: one for name, one in outcomes.items() if isinstance(one, str)}:
        warnings.warn(describe_failures(failed, len(calls)), FitWarning, stacklevel=2)
    return Detections({name: one.detection for name, one in outcomes.items() if isinstance(one, Finished)}, failed)
