"""From mvdp-detect's settings to its series, detectors and annotations."""

from pathlib import Path
from typing import Any

from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.cli.command import Settings, check_options, column_names
from mvdp_torch.cli.run_folder import CHECKPOINT
from mvdp_torch.core.inputs import check_counts, check_positive
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.series import Series, read_annotations, read_distances, read_series
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.segmentation import as_annotators
from mvdp_torch.training.checkpoint import load

ORDINARY = "ordinary"
GROUPS = {
    "data": {"path", "columns", "time", "covariates", "independent", "season", "standardize", "read"},
    "scoring": {"name", "stride", "margin"},
}


def check_settings(settings: Settings) -> None:
    for group in (*GROUPS, "detector"):
        if not isinstance(settings[group], dict):
            raise InputError(f"{group} is a group of settings; write {group}.KEY=VALUE, with a key from --help.")
        if group in GROUPS and (unknown := set(settings[group]) - GROUPS[group]):
            raise InputError(f"There is no setting '{group}.{min(unknown)}'; --help lists them.")
    switches = {f"data.{key}": settings["data"][key] for key in ("independent", "standardize")}
    switches |= {ORDINARY: settings[ORDINARY], "detector.learn_beta": settings["detector"].get("learn_beta") or False}
    for key, value in switches.items():
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, not {value!r}.")
    check_positive(outlier_threshold=settings["outlier_threshold"])
    check_counts(**{"scoring.stride": settings["scoring"]["stride"]})
    check_counts(least=0, **{"scoring.margin": settings["scoring"]["margin"]})


def _read(data: dict[str, Any]) -> Series:
    time = None if data["time"] is None else str(data["time"])
    columns, covariates = column_names(data["columns"]), column_names(data["covariates"])
    options = ReadOptions.from_settings(data.get("read"))
    series = read_series(str(data["path"]), columns, time, covariates, options=options)
    series = series if data["season"] is None else series.without_season(data["season"])
    return series.standardized() if data["standardize"] else series


def _roles(series: Series, independent: bool) -> dict[str, Any]:
    """The `data` settings that read the same columns again."""
    columns = {"columns": series.names, "time": series.time_name, "covariates": series.covariate_names}
    return columns | {"independent": independent}


def _options(settings: Settings, series: Series) -> dict[str, Any]:
    """The detector's keyword arguments that are set, with any file of distances read."""
    options = {name: value for name, value in settings["detector"].items() if value is not None}
    check_options("detector", ChangepointDetector, options)
    if sizes := {"num_features", "num_covariates"} & set(options):
        raise InputError(f"detector.{min(sizes)} comes from the data's columns; remove it.")
    if (models := options.get("models")) is not None:
        options["models"] = [
            {**model, "distances": read_distances(model["distances"], series.names)}
            if isinstance(model, dict) and isinstance(model.get("distances"), str)
            else model
            for model in (models if isinstance(models, list) else [models])
        ]
    return options


def start(settings: Settings) -> tuple[Series, list[ChangepointDetector]]:
    """The series and a new detector, followed by an ordinary one if that is asked for."""
    data = settings["data"]
    series = _read(data)
    options: dict[str, Any] = _options(settings, series) | {"num_covariates": len(series.covariate_names)}
    variants: list[dict[str, Any]] = [options, options | {"beta_p": 0, "beta_rlm": 0, "learn_beta": False}][
        : 1 + settings[ORDINARY]
    ]
    detectors = [ChangepointDetector(1 if data["independent"] else len(series.names), **one) for one in variants]
    preprocessed = data["season"] is not None or data["standardize"]
    for detector in detectors:
        detector.metadata = _roles(series, data["independent"]) | {"times": [], "preprocessed": preprocessed}
    return series, detectors


def _load(path: Path) -> ChangepointDetector:
    detector = load(path)
    if not isinstance(detector, ChangepointDetector):
        raise InputError(f"{path} holds a {type(detector).__name__}; resume takes a changepoint detector's state.")
    return detector


def resume(settings: Settings) -> tuple[Series, list[ChangepointDetector]]:
    """The new rows, read as the earlier ones were, and the saved detectors."""
    path, data = Path(str(settings["resume"])).expanduser(), settings["data"]
    path = path / CHECKPOINT if path.is_dir() else path
    detectors = [_load(one) for one in [path, path.parent / ORDINARY / CHECKPOINT][: 1 + settings[ORDINARY]]]
    config, saved = detectors[0].config, detectors[0].metadata
    if data["season"] is not None or data["standardize"] or saved.get("preprocessed"):
        raise InputError("data.season and data.standardize use the whole file, so they cannot go with resume.")
    data = data | {
        key: data[key] or saved.get(key, data[key]) for key in ("columns", "time", "covariates", "independent")
    }
    series = _read(data)
    roles = _roles(series, data["independent"])
    for key, value in roles.items():
        if saved.get(key) is not None and str(saved[key]).casefold() != str(value).casefold():
            raise InputError(f"{path} was run with data.{key}={saved[key]}, not {value}; remove that setting.")
    asked = ChangepointDetector(**config | _options(settings, series)).config
    if changed := [name for name in config if asked[name] != config[name]]:
        raise InputError(f"detector.{changed[0]} differs from the one in {path}; remove it, or start afresh.")
    for detector in detectors:
        if detector.time and isinstance(detector.result(), list) != data["independent"]:
            raise InputError(f"{path} needs data.independent={str(not data['independent']).lower()}.")
        # A detector saved from Python, or updated there since, has steps with no time label.
        times = detector.metadata.get("times", [])[: detector.time]
        detector.metadata |= roles | {"times": times + [""] * (detector.time - len(times)) if series.times else []}
    return series, detectors


def read_annotators(settings: Settings, length: int) -> list[list[int]] | None:
    """Each annotator's changepoints, checked against a series of `length` steps."""
    given, scoring = settings["annotations"], settings["scoring"]
    if given is None:
        return None
    if isinstance(given, str):
        given = read_annotations(given, None if scoring["name"] is None else str(scoring["name"]))
    return as_annotators(given, -(-length // scoring["stride"]))
