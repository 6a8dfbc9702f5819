"""A program written against a release keeps working. The records of each release are in a folder beside this file."""

import importlib
import json
from functools import cache
from pathlib import Path

import hydra.utils
import pytest

from tests.release import surface

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# The defaults that have changed on purpose, as "name.parameter" or a dotted setting. The upgrade notes explain each.
CHANGED = json.loads(Path(__file__).with_name("changed_defaults.json").read_text("utf-8"))
# Every release is held against the same run.
outputs, settings_of = cache(surface.outputs), cache(surface.settings_of)


def recorded(kind):
    return [
        pytest.param(key, value, id=f"{path.parent.name}-{key}")
        for path in sorted(Path(__file__).parent.glob(f"*/{kind}.json"))
        for key, value in json.loads(path.read_text("utf-8")).items()
    ]


def assert_takes_the_same_calls(label, function, released):
    now = surface.signature(function)
    by_name = {name: (kind, default) for name, kind, default in now}
    for position, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            assert kind in [one[1] for one in now], f"{label} lost *{name}"
            continue
        assert name in by_name, f"{label} lost {name}"
        if kind in POSITIONAL:
            assert now[position][:2] == [name, kind], f"{label} moved {name}"
        if default is not None and f"{label}.{name}" not in CHANGED:
            assert by_name[name][1] == default, f"{label} changed the default of {name}"
    required = {name for name, kind, default in now if default is None and not kind.startswith("VAR_")}
    assert required <= {name for name, _, default in released if default is None}, f"{label} needs more arguments"


@pytest.mark.parametrize(("path", "released"), recorded("names"))
def test_a_name_takes_the_calls_that_it_took(path, released):
    module, name = path.split(":")
    value = getattr(importlib.import_module(module), name)
    if released["signature"] is not None:
        assert_takes_the_same_calls(name, value, released["signature"])
    for member, parameters in released["members"].items():
        assert hasattr(value, member), f"{name} lost {member}"
        if parameters is not None:
            assert_takes_the_same_calls(f"{name}.{member}", getattr(value, member), parameters)


@pytest.mark.parametrize(("choice", "released"), recorded("overrides"))
def test_a_choice_keeps_its_settings_and_its_saved_targets_resolve(choice, released):
    now = settings_of(choice)
    assert released.keys() <= now.keys()
    for key, value in released.items():
        if key.endswith(("_target_", "simulator")):
            assert callable(hydra.utils.get_object(value))
        elif key not in CHANGED:
            assert now[key] == value, key


@pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")
@pytest.mark.parametrize(("name", "released"), recorded("outputs"))
def test_a_run_writes_what_it_wrote(name, released, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    now = outputs(name)
    for kind, entries in released.items():
        if kind.endswith(".csv"):
            assert now[kind][: len(entries)] == entries, f"the columns of {kind} moved"
        else:
            # The files of an unfinished fit belong to the library; test_stored_files.py resumes the released ones.
            assert {entry for entry in entries if ".resume." not in entry} <= set(now[kind]), kind
