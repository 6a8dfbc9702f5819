"""What a release promises to programs: names, signatures, overrides and output files.

`python -m tests.release.surface FOLDER`, run on a release's code, records them there. A record is never rewritten.
"""

import contextlib
import csv
import importlib
import inspect
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mvdp_torch.cli import detect, predict, train, update

ROOT = Path(__file__).parents[2]
PACKAGES = [
    "",
    ".estimators",
    ".distributions",
    ".optim",
    ".posteriors",
    ".samplers",
    ".changepoint",
    ".evaluation",
    ".nn",
]
# Beside what the packages export: the imports that the docs teach, and the commands' entry points.
TAUGHT = {
    "mvdp_torch.data.encoding": ["ColumnEncoder"],
    "mvdp_torch.data.table": ["read_table", "read_chunks"],
    "mvdp_torch.data.read_options": ["ReadOptions"],
    **{f"mvdp_torch.cli.{command}": ["main"] for command in ("train", "predict", "update", "detect")},
}
COMMANDS = {"train": train, "predict": predict, "update": update, "detect": detect}
SHORT = ["data=table", "data.path=table.csv", "model.truncation=3", "trainer.max_epochs=2"]
RUNS = {
    "regression": [*SHORT, "data.targets=[price,days]", "data.features=[size,colour]", "ensemble.size=2"],
    "adjusted": [*SHORT, "data.targets=price", "data.features=[size]", "model=dpglm", "adjust.neighbors=5"],
    "density": [*SHORT, "model=dpgmm", "data.features=[size,price]"],
    "multiclass": [*SHORT, "model=dp_probit", "model.num_basis=4", "data.targets=colour", "data.features=[size]"],
    "multilabel": [*SHORT, "model=dp_latent_factor", "model.task=multilabel", "data.targets=[sold]", "threshold=f1"],
}


def write_table(path):
    """Rows with text columns, a date, an ID and gaps."""
    rng = np.random.default_rng(0)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["order_id", "day", "size", "colour", "region", "sold", "days", "price"])
        for row in range(260):
            size, colour, region = round(rng.normal(), 3), row % 3, row // 7 % 2
            price = round(abs(size) + colour - region + 0.1 * rng.normal(), 3)
            labels = [("red", "Green", "blé")[colour], ("NA", "EU")[region] if row % 100 else ""]
            cells = [row, f"2024-03-{row % 28 + 1:02}", size, *labels, ("no", "yes")[size > 0]]
            writer.writerow([*cells, round(size + rng.normal(), 3), price])


def run(command, *arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert COMMANDS[command].main(list(arguments)) == 0
    return printed.getvalue()


def signature(function):
    """Each parameter as its name, its kind and its default's repr."""
    parameters = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in parameters]


def _members(owner, documented):
    """The public members that the package itself defines and the docs mention, with the methods' signatures."""
    own = [base for base in owner.__mro__ if base.__module__.startswith("mvdp_torch")]
    names = {name for base in own for name in vars(base) if name in documented and not name.startswith("_")}
    members = {name: inspect.getattr_static(owner, name) for name in sorted(names)}
    return {
        name: signature(getattr(owner, name)) if inspect.isfunction(member) or isinstance(member, classmethod) else None
        for name, member in members.items()
    }


def python_names():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    code = re.findall(r"```.*?```|`[^`]+`", "".join(page.read_text("utf-8") for page in pages), re.DOTALL)
    documented = set(re.findall(r"\w+", " ".join(code))) | {"forward"}
    modules = {f"mvdp_torch{name}": None for name in [*PACKAGES, ".data"]} | TAUGHT
    found = {}
    for path, names in modules.items():
        module = importlib.import_module(path)
        for name in names or module.__all__:
            value = getattr(module, name)
            built_in = inspect.isclass(value) and issubclass(value, Exception | dict)
            found[f"{path}:{name}"] = {
                "signature": None if built_in else signature(value),
                "members": _members(value, documented) if inspect.isclass(value) else {},
            }
    return found


def flatten(settings, prefix=""):
    flat = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def settings_of(choice):
    """The settings of a command line such as "train model=dpglm", by their dotted names."""
    return flatten(yaml.safe_load(run(*choice.split(), "--cfg", "job")))


def overrides():
    choices = list(COMMANDS)
    for path in sorted((ROOT / "conf").glob("*/**/*.yaml")):
        command = "detect" if "\ndetector:" in path.read_text("utf-8") else "train"
        choices.append(
            f"{command} {'='.join(path.relative_to(ROOT / 'conf').with_suffix('').as_posix().split('/', 1))}"
        )
    return {choice: settings_of(choice) for choice in choices}


def _contents(folder):
    files = sorted(str(path.relative_to(folder)) for path in folder.rglob("*.*") if "tfevents" not in path.name)
    tags = EventAccumulator(str(folder)).Reload().Tags()
    tables = {name: _header(folder / name) for name in files if name.endswith(".csv")}
    return {
        "files": files,
        "metrics": sorted(json.loads((folder / "metrics.json").read_text("utf-8"))),
        "tags": sorted(tags["scalars"] + tags["images"] + tags["histograms"]),
        **tables,
    }


def _header(path):
    with open(path, encoding="utf-8") as file:
        return next(csv.reader(file))


def outputs(name):
    """The files, metrics, TensorBoard tags and columns of one kind of run, made in the working folder."""
    write_table("table.csv")
    if name == "detect":
        series = ["data.path=table.csv", "data.columns=price", "data.time=day", "detector.max_run_lengths=4"]
        run("detect", *series, "annotations=[100]", "ordinary=true", "run_dir=detect")
    else:
        run("train", *RUNS[name], f"run_dir={name}")
        run("predict", f"checkpoint={name}", "input=table.csv", f"output={name}/predictions.csv")
    return _contents(Path(name))


def record(folder):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        written = {name: outputs(name) for name in [*RUNS, "detect"]}
    for name, contents in {"names": python_names(), "overrides": overrides(), "outputs": written}.items():
        entries = [f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in contents.items()]
        with open(folder / f"{name}.json", "x", encoding="utf-8") as file:
            file.write("{\n" + ",\n".join(entries) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
