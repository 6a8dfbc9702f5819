"""From mvdp-detect's settings to its series, detectors and annotations."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.changepoint.many import check_n_jobs, describe_failures
from mvdp_torch.cli.detection.resuming import row_digests, without_seen
from mvdp_torch.cli.runs.command import Settings, as_names, check_options, read_config
from mvdp_torch.cli.runs.run_folder import CHECKPOINT, checkpoint_path
from mvdp_torch.core.inputs import check_counts, check_positive
from mvdp_torch.data import mean_shifts
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.series import LongTable, Series, read_annotations, read_distances, read_long_table, read_series
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.evaluation.segmentation import as_annotators
from mvdp_torch.training.checkpoint import load

ORDINARY, SIMULATED_ROWS = "ordinary", 1000
NOT_ROBUST = {"beta_p": 0, "beta_rlm": 0, "learn_beta": False}


class Start(NamedTuple):
    """The new rows, the digests of all the file's rows, and the detector with any ordinary one after it."""

    series: Series
    digests: np.ndarray
    detectors: list[ChangepointDetector]


def checked(settings: Settings) -> Settings:
    """The settings, with the default of any that a saved config lacks."""
    defaults = {key: value for key, value in read_config("detect.yaml").items() if key not in ("defaults", "hydra")}
    for group in ("data", "scoring", "detector"):
        if not isinstance(settings[group], dict):
            raise InputError(f"{group} is a group of settings; write {group}.KEY=VALUE, with a key from --help.")
        # The detector's settings are checked against its signature, which has more than the config file lists.
        if group != "detector" and (unknown := set(settings[group]) - set(defaults[group])):
            raise InputError(f"There is no setting '{group}.{min(unknown)}'; --help lists them.")
    data = defaults["data"] | settings["data"]
    settings = defaults | settings | {"data": data}
    switches = {f"data.{key}": data[key] for key in ("independent", "standardize", "use_times")}
    switches |= {ORDINARY: settings[ORDINARY], "detector.learn_beta": settings["detector"].get("learn_beta") or False}
    switches |= {key: settings[key] for key in ("follow", "warn_exact")} | {"replayed": settings["replayed"] or False}
    for key, value in switches.items():
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, not {value!r}.")
    check_positive(**{key: settings[key] for key in ("outlier_threshold", "checkpoint_seconds")})
    check_counts(**{"scoring.stride": settings["scoring"]["stride"]})
    check_counts(least=0, **{"scoring.margin": settings["scoring"]["margin"]})
    check_counts(
        max_series=settings["max_series"], expire_after=1 if (idle := settings["expire_after"]) is None else idle
    )
    check_n_jobs(settings["n_jobs"])
    if data["series"] is not None and data["independent"]:
        raise InputError("data.series takes a series from each name, and data.independent from each column; keep one.")
    if data["path"] == "-" and not settings["follow"]:
        raise InputError("data.path=- is standard input, which only follow=true reads; add that, or name a file.")
    if data["series"] is not None and settings["resume"] is not None and not settings["follow"]:
        raise InputError("A long table keeps no state, so data.series cannot go with resume; run it on all the rows.")
    return settings


def _reading(data: dict[str, Any]) -> dict[str, Any]:
    return {
        "columns": as_names(data["columns"]),
        "time": None if data["time"] is None else str(data["time"]),
        "covariates": as_names(data["covariates"]),
        "options": ReadOptions.from_settings(data.get("read")),
    }


def _prepared(series: Series, data: dict[str, Any]) -> Series:
    series = series if data["season"] is None else series.without_season(data["season"])
    return series.standardized() if data["standardize"] else series


def _read(data: dict[str, Any]) -> Series:
    if data["path"] is None:
        y, starts = mean_shifts(SIMULATED_ROWS, seed=1)
        notice = f"There is no data.path, so the series is simulated, with outliers and with changes at {starts}."
        return Series(y.double(), ["y"], notices=[notice])
    return _prepared(read_series(str(data["path"]), **_reading(data), sort=data["use_times"]), data)


def _timed(series: Series, data: dict[str, Any], detector: ChangepointDetector) -> Series:
    """The series for a new detector. Its stamps are dropped if they will not be used, with a note if that matters."""
    cause = series.no_stamps
    if not data["use_times"]:
        return replace(series, stamps=None)
    if detector.config["method"] == "exact":
        cause = "The exact method takes no times." if _is_uneven(series) else None
    elif series.stamps is not None:
        return series
    return _untimed(series, cause)


def _is_uneven(series: Series) -> bool:
    """Whether the steps in time differ. Months, whose lengths differ by a tenth, count as even."""
    gaps = np.diff([] if series.stamps is None else series.stamps).astype(float)
    return len(gaps) > 0 and gaps.max() > 1.2 * gaps.min()


def _untimed(series: Series, cause: str | None) -> Series:
    """The series without its stamps, so that its times are only labels. A `cause` becomes a note."""
    notes = [f"{cause} So {series.time_name!r} only labels the rows, which count as evenly spaced."] if cause else []
    return replace(series, stamps=None, notices=series.notices + notes)


def _had_times(detector: ChangepointDetector) -> bool:
    result = detector.result()
    return bool(detector.time) and (result[0] if isinstance(result, list) else result).segments[0].time is not None


def _timed_as_before(series: Series, data: dict[str, Any], detector: ChangepointDetector, path: Path) -> Series:
    """`_timed` for a resumed detector, which takes times only if it had them from the start."""
    if not detector.time:
        return _timed(series, data, detector)
    if not _had_times(detector):
        uneven = data["use_times"] and _is_uneven(series)
        return _untimed(series, f"{path} was run without times." if uneven else None)
    if not data["use_times"]:
        raise InputError(f"{path} was run with times; remove data.use_times=false, or start afresh.")
    if series.stamps is None:
        cause = series.no_stamps or "Name their column with data.time."
        raise InputError(f"{path} was run with times, so the new rows need theirs. {cause}")
    return series


def _roles(series: Series, independent: bool) -> dict[str, Any]:
    """The `data` settings that read the same columns again."""
    columns = {"columns": series.names, "time": series.time_name, "covariates": series.covariate_names}
    return columns | {"independent": independent}


def _options(given: Settings, names: Sequence[str]) -> dict[str, Any]:
    """Those of the `given` detector settings that are set, with any file of distances read."""
    options = {name: value for name, value in given.items() if value is not None}
    check_options("detector", ChangepointDetector, options)
    if sizes := {"num_features", "num_covariates"} & set(options):
        raise InputError(f"detector.{min(sizes)} comes from the data's columns; remove it.")
    # null stands for the default, so no period needs another spelling.
    if str(options.get("period", "auto")).casefold() in ("none", "false"):
        options["period"] = None
    if (models := options.get("models")) is not None:
        options["models"] = [
            {**model, "distances": read_distances(model["distances"], names)}
            if isinstance(model, dict) and isinstance(model.get("distances"), str)
            else model
            for model in (models if isinstance(models, list) else [models])
        ]
    return options


def new_detectors(settings: Settings, names: Sequence[str], num_covariates: int) -> list[ChangepointDetector]:
    """A detector for the columns `names`, followed by an ordinary one if that is asked for."""
    variants = [settings["detector"]]
    if settings[ORDINARY]:
        variants.append(settings["detector"] | (settings["ordinary_detector"] or {}) | NOT_ROBUST)
    features = 1 if settings["data"]["independent"] else len(names)
    with warnings.catch_warnings():
        if not settings["warn_exact"]:
            warnings.filterwarnings("ignore", "Only the exact method takes", FitWarning)
        return [
            ChangepointDetector(features, num_covariates=num_covariates, **_options(one, names)) for one in variants
        ]


def check_detector(settings: Settings) -> None:
    """Refuse those of the detector's settings that are wrong whatever the columns, before any have been read."""
    by_column = dict.fromkeys(("models", "loc", "scale"))
    ChangepointDetector(**_options(settings["detector"] | by_column, []))


def start(settings: Settings) -> Start:
    """The series and new detectors."""
    data = settings["data"]
    series = _read(data)
    detectors = new_detectors(settings, series.names, len(series.covariate_names))
    kept = {"preprocessed": data["season"] is not None or data["standardize"], "day_first": series.day_first}
    for detector in detectors:
        detector.metadata = _roles(series, data["independent"]) | {"times": []} | kept
    return Start(_timed(series, data, detectors[0]), row_digests(series), detectors)


def start_long(settings: Settings) -> tuple[LongTable, list[ChangepointDetector]]:
    """`start` for a long table, whose detectors are only templates."""
    data, series = settings["data"], {}
    table = read_long_table(str(data["path"]), str(data["series"]), **_reading(data))
    for name, one in table.series.items():
        try:
            series[name] = _prepared(one, data)
        except InputError as error:
            table.failed[name] = str(error)
    if not series:
        raise InputError(describe_failures(table.failed, len(table.failed)))
    first = next(iter(series.values()))
    detectors = new_detectors(settings, first.names, len(first.covariate_names))
    series = {name: _timed(one, data, detectors[0]) for name, one in series.items()}
    notices = dict.fromkeys(notice for one in series.values() for notice in one.notices)
    return LongTable(series, table.failed, [*table.notices, *notices]), detectors


def _load(path: Path) -> ChangepointDetector:
    detector = load(path)
    if not isinstance(detector, ChangepointDetector):
        raise InputError(f"{path} holds a {type(detector).__name__}; resume takes a changepoint detector's state.")
    return detector


def resume(settings: Settings) -> Start:
    """The new rows, read as the earlier ones were, and the saved detectors."""
    path, data = checkpoint_path(settings["resume"]), settings["data"]
    detectors = [_load(one) for one in [path, path.parent / ORDINARY / CHECKPOINT][: 1 + settings[ORDINARY]]]
    if detectors[0].time != detectors[-1].time:
        raise InputError(f"The ordinary detector beside {path} stopped at another row; remove ordinary=true.")
    config, saved = detectors[0].config, detectors[0].metadata
    if data["season"] is not None or data["standardize"] or saved.get("preprocessed"):
        raise InputError("data.season and data.standardize use the whole file, so they cannot go with resume.")
    data = data | {
        key: data[key] or saved.get(key, data[key]) for key in ("columns", "time", "covariates", "independent")
    }
    # A few new dates may not show whether the day comes first.
    if isinstance(read := data.get("read") or {}, dict) and read.get("day_first") is None:
        data["read"] = read | {"day_first": saved.get("day_first")}
    series = _read(data)
    roles = _roles(series, data["independent"])
    for key, value in roles.items():
        if saved.get(key) is not None and str(saved[key]).casefold() != str(value).casefold():
            raise InputError(f"{path} was run with data.{key}={saved[key]}, not {value}; remove that setting.")
    options = _options(settings["detector"], series.names)
    if options.get("method") == "auto":
        del options["method"]
    asked = ChangepointDetector(**config | options).config
    if changed := [name for name in config if asked[name] != config[name]]:
        raise InputError(f"detector.{changed[0]} differs from the one in {path}; remove it, or start afresh.")
    for detector in detectors:
        if detector.time and isinstance(detector.result(), list) != data["independent"]:
            raise InputError(f"{path} needs data.independent={str(not data['independent']).lower()}.")
        # A detector saved from Python, or updated there since, has steps with no time label.
        times = detector.metadata.get("times", [])[: detector.time]
        detector.metadata |= roles | {"times": times + [""] * (detector.time - len(times)) if series.times else []}
    first, digests = detectors[0], row_digests(series)
    series = without_seen(series, digests, first.metadata, first.time, _had_times(first))
    return Start(_timed_as_before(series, data, first, path), digests, detectors)


def read_annotators(settings: Settings, length: int) -> list[list[int]] | None:
    """Each annotator's changepoints, checked against a series of `length` steps."""
    given, scoring = settings["annotations"], settings["scoring"]
    if given is None:
        return None
    if isinstance(given, str):
        given = read_annotations(given, None if scoring["name"] is None else str(scoring["name"]))
    return as_annotators(given, -(-length // scoring["stride"]))
