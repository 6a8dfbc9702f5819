"""Quoting paths and column names, so that Hydra's override grammar takes them as they were typed.

Unquoted, it rejects accents, parentheses, `~`, `#` and `=`, and turns a column called 007 into the number 7.
"""

import os
import re
from collections.abc import Sequence

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString

PATH_KEYS = {"data.path", "data.test_path", "run_dir", "checkpoint", "input", "output", "resume", "annotations"}
NAME_KEYS = {"data.time", "data.exposure", "data.weight", "data.read.sheet", "scoring.name"}
# Single signs, which a comma does not turn into a sweep.
SIGN_KEYS = {"data.read.separator", "data.read.decimal"}
COLUMN_KEYS = {
    "data.targets",
    "data.features",
    "features",
    "keep",
    "targets",
    "data.group",
    "data.censored",
    "data.columns",
    "data.covariates",
}
MULTIRUN_FLAGS = {"-m", "--multirun"}


def _quote(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text
    return QuotedString(text, Quote.single).with_quotes()


def _split(text: str) -> list[str]:
    """`text` cut at the commas that are outside brackets and quoted items."""
    items, depth, quote, previous = [""], 0, "", ","
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and previous in ",[":
            quote = character
        elif character == "," and not depth:
            items.append("")
            previous = character
            continue
        else:
            depth = max(0, depth + (character in "([") - (character in ")]"))
        items[-1] += character
        previous = previous if character == " " else character
    return [item.strip() for item in items if item.strip()]


def _quote_columns(text: str) -> str:
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    return f"[{','.join(map(_quote, _split(inner)))}]"


def quote_override(argument: str, multirun: bool) -> str:
    key, _, value = argument.partition("=")
    name = key.lstrip("+")
    if name in SIGN_KEYS and value not in ("", "null"):
        return f"{key}={_quote(value)}"
    if name == "data.column_types" and value.startswith("{") and value.endswith("}"):
        # The grammar cannot quote a mapping's keys, so each entry becomes one text.
        choices = re.split(r"(?<=\}),(?=\{)", value) if multirun else [value]
        lists = (
            ",".join(QuotedString(item, Quote.single).with_quotes() for item in _split(one[1:-1])) for one in choices
        )
        return f"{key}={','.join(f'[{one}]' for one in lists)}"
    if value in ("", "null") or name not in PATH_KEYS | NAME_KEYS | COLUMN_KEYS:
        return argument
    if name == "annotations" and value.startswith("["):
        return argument
    if name in COLUMN_KEYS:
        if value.startswith("${"):
            return argument
        return f"{key}={','.join(map(_quote_columns, _split(value) if multirun else [value]))}"
    # In a sweep a comma separates choices, unless it is part of a real file's name.
    sweeps = multirun and name != "run_dir" and not os.path.exists(os.path.expanduser(value))
    return f"{key}={','.join(map(_quote, _split(value) if sweeps else [value]))}"


def quote_arguments(arguments: Sequence[str]) -> list[str]:
    """A command line ready for Hydra. --multirun moves to the front, since Hydra refuses it between overrides."""
    multirun = bool(MULTIRUN_FLAGS.intersection(arguments))
    quoted = [quote_override(argument, multirun) for argument in arguments if argument not in MULTIRUN_FLAGS]
    return ["--multirun", *quoted] if multirun else quoted


def typed_keys() -> list[str] | None:
    """The keys that mvdp-train's command line overrides. None if it names an experiment or a config file of its own."""
    if not HydraConfig.initialized():
        return None
    hydra = HydraConfig.get()
    keys = [override.partition("=")[0].lstrip("+~") for override in hydra.overrides.task]
    return keys if hydra.job.config_name == "train" and "experiment" not in keys else None


def with_table_source(arguments: Sequence[str]) -> list[str]:
    """A command line that has `data.path`, and nothing else that could choose the data, means `data=table`."""
    keys = [argument.partition("=")[0] for argument in arguments]
    if "data.path" not in keys or {"data", "experiment", "--config-name", "-cn"}.intersection(keys):
        return list(arguments)
    position = keys.index("data.path")
    return [*arguments[:position], "data=table", *arguments[position:]]
