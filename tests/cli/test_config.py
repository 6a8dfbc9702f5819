import inspect
import tomllib
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.utils import get_object
from omegaconf import OmegaConf

import mvdp_torch as mv
from mvdp_torch.cli.fitting.network import make_head
from mvdp_torch.cli.runs.command import config_path
from mvdp_torch.cli.runs.overrides import quote_arguments
from mvdp_torch.cli.tasks import TASKS
from mvdp_torch.core.plain import plain
from mvdp_torch.training.algorithms import ALGORITHMS

CONF = Path(config_path())


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        parameter.name: plain(parameter.default) for parameter in parameters if parameter.default is not parameter.empty
    }


def load(path):
    return OmegaConf.to_container(OmegaConf.load(path))


@pytest.mark.parametrize(
    "path", sorted(set(CONF.glob("model/*.yaml")) - set(CONF.glob("model/dpglm_*.yaml"))), ids=lambda path: path.stem
)
def test_model_configs_mirror_the_constructors(path):
    options = load(path).get("model") or load(path)
    model_class = get_object(options.pop("_target_"))
    if model_class is mv.ChangepointDetector:
        assert options | {"num_features": 1, "num_covariates": 0} == defaults(model_class)
        return
    assert options == defaults(make_head if model_class is mv.Network else model_class)
    assert (options.get("task") or model_class.task) in TASKS


def test_the_default_model_is_the_default_blend_of_the_default_dpglm():
    with initialize_config_dir(str(CONF), version_base="1.3"):
        default, single = compose("train"), compose("train", ["model=dpglm"])
    assert default.model == single.model
    assert (default.ensemble.blend, default.ensemble.size) == (True, defaults(mv.Blend)["size"])
    assert single.ensemble.size is None


def test_optimizer_and_trainer_configs_mirror_fit():
    configs = {path.stem: load(path) for path in CONF.glob("optimizer/*.yaml")}
    assert configs == {name: {"name": name, **defaults(procedure)} for name, procedure in ALGORITHMS.items()}
    trainer = load(CONF / "trainer/default.yaml")
    assert all(trainer[name] == defaults(mv.fit)[name] for name in ("max_epochs", "tolerance"))


@pytest.mark.parametrize("choice", sorted(f"{path.parent.name}={path.stem}" for path in CONF.glob("*/*.yaml")))
def test_every_choice_composes(choice):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        settings = compose("train", [choice])
    if "detector" in settings:
        assert set(settings.detector) <= set(defaults(mv.ChangepointDetector))
        return
    if "prior_check" in settings:
        assert callable(get_object(settings.prior_check.simulator))
        return
    data = OmegaConf.to_container(settings.data, resolve=True)
    source = get_object(data.pop("_target_"))
    assert set(data) == set(inspect.signature(source).parameters) - {"needs"}


def parse(*arguments):
    return OverridesParser.create().parse_override(quote_arguments(arguments)[-1])


@pytest.mark.parametrize("path", ["données (1).csv", "~/a=b#2,c.csv", "l'été.csv", "007", "C:\\data\\", "[x].csv"])
def test_paths_arrive_as_typed(path):
    assert parse(f"data.path={path}").value() == path


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        ("[Y1,Y2]", ["Y1", "Y2"]),
        ("Y1", ["Y1"]),
        ("[]", []),
        ("[2020, 007,1.50,true]", ["2020", "007", "1.50", "true"]),
        ("[durée (s),Load [kW],f(a,b),driver's age]", ["durée (s)", "Load [kW]", "f(a,b)", "driver's age"]),
        ("['a, b', \"c\"]", ["a, b", "c"]),
    ],
)
def test_column_names_arrive_as_typed(typed, names):
    assert parse(f"data.targets={typed}").value() == names


def test_commas_still_sweep():
    assert list(parse("data.path=é.csv,b.csv", "-m").sweep_string_iterator()) == ["'é.csv'", "'b.csv'"]
    assert list(parse("data.targets=[a,b],[c]", "-m").sweep_string_iterator()) == ["['a','b']", "['c']"]


def test_the_wheel_lists_every_folder():
    root = CONF.parent
    listed = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    code = {path.parent.relative_to(root) for path in root.glob("mvdp_torch/**/*.py")}
    configs = {"mvdp_torch" / path.parent.relative_to(root) for path in CONF.rglob("*.yaml")}
    assert set(listed) == {".".join(folder.parts) for folder in code | configs}
