"""`model=changepoint`: mvdp-train's settings as those of mvdp-detect."""

from mvdp_torch.cli.runs.command import Settings, print_notices, read_config
from mvdp_torch.cli.runs.overrides import typed_keys
from mvdp_torch.errors import InputError

DETECTOR, TABLE, DEFAULT_DATA = "mvdp_torch.ChangepointDetector", "table", "sine"
RENAMED = {"targets": "columns", "features": "covariates", "group": "series"}
UNSUITED = ("column_types", "weight", "exposure", "censored", "test_path")


def is_detection(settings: Settings) -> bool:
    return "detector" in settings or (settings.get("model") or {}).get("_target_") == DETECTOR


def detection_settings(settings: Settings) -> Settings:
    """With the default data, which is no series, the detector gets a simulated one."""
    defaults, model, data = read_config("detect.yaml"), dict(settings.get("model") or {}), settings["data"]
    if data.get("_target_", TABLE).rpartition(".")[2] not in (TABLE, DEFAULT_DATA):
        raise InputError("A detector reads a series from a file; remove data=..., and give data.path=FILE.")
    if unsuited := [key for key in UNSUITED if data.get(key)]:
        raise InputError(f"A detector has no use for data.{unsuited[0]}; remove it.")
    if settings.get("resume") is True:
        raise InputError("A detector goes on in a new folder; name the earlier run with resume=FOLDER.")
    unused = [key for key in typed_keys() or () if key.partition(".")[0] not in (*defaults, "model", "seed")]
    print_notices([f"{key} has no effect on a detector." for key in unused])
    options = model if model.pop("_target_", None) == DETECTOR else {}
    options |= {"period": "none"} if options.get("period", "auto") is None else {}
    given = {RENAMED.get(key, key): value for key, value in data.items() if value not in (None, [])}
    if isinstance(series := given.get("series"), list):
        if len(series) > 1:
            raise InputError("One column names a detector's series; give data.group just one.")
        given["series"] = series[0]
    return {key: value for key, value in settings.items() if key in (*defaults, "paper")} | {
        "data": {"path": None} | {key: value for key, value in given.items() if key in defaults["data"]},
        "detector": options | (settings.get("detector") or {}),
        "scoring": defaults["scoring"] | settings.get("scoring", {}),
        "resume": settings.get("resume") or None,
    }
