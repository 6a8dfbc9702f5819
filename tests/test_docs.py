import doctest
import importlib
import importlib.util
import re
import shlex
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser

from mvdp_torch.cli.runs.overrides import MULTIRUN_FLAGS, quote_arguments

ROOT = Path(__file__).parents[1]
README, TUTORIALS = ROOT / "README.md", ROOT / "docs" / "tutorials"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
SLOW_PAGES = ("table.md", "dpglm.md", "matrix_dp.md")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))

# What the text of a page says of its results, from the names that its examples leave.
CLAIMS = {
    README: lambda names: (
        names["model"].outlier_probability_.argmax() == 17
        and names["model"].changes_ == [200]
        and [(alert.kind, alert.start) for alert in names["detector"].result().alerts] == [("change", 300)]
        and len(pd.read_csv("predictions.csv")) == 20
    ),
    TUTORIALS / "table.md": lambda names: (
        np.flatnonzero(names["model"].outlier_probability_ > 0.5).tolist() == [120, 130, 252]
        and names["model"].changes_ == [576]
        and Path("runs/sales/report.html").is_file()
    ),
    TUTORIALS / "stream.md": lambda names: (
        [(alert.kind, alert.start) for alert in names["alerts"]] == [("incident", 400), ("change", 650)]
        and pd.read_json("runs/load/alerts.jsonl", lines=True)["start"].tolist() == [400, 650]
    ),
}


def command_lines(block):
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines())
    return [words for words in lines if words]


def our_command(words):
    """The `main` of the package's command on this line, perhaps after a pipe or a launcher, and its arguments."""
    for position, word in enumerate(words):
        if name := re.fullmatch(r"mvdp-(\w+)|scripts/(train|predict|update|detect)\.py", word):
            module = PROJECT["scripts"][f"mvdp-{name[1] or name[2]}"].removesuffix(":main")
            return importlib.import_module(module).main, words[position + 1 :]
    return None, words


def check_other_command(words):
    """These install, download or take hours, so only what they name is checked."""
    if words[0] == "make":
        makefile = (ROOT / "Makefile").read_text("utf-8")
        assert f"\n{words[1]}:" in makefile
        assert all(f"$({word.partition('=')[0]})" in makefile for word in words[2:])
    elif words[0] == "pip":
        assert set(re.findall(r"\w+", words[-1].partition("[")[2])) <= PROJECT["optional-dependencies"].keys()
    elif words[0] == "python":
        assert (ROOT / words[1]).is_file()
    else:
        assert words[0] in ("export", "source", "tensorboard")


def run_line(words):
    main, arguments = our_command(words)
    if main is None:
        return check_other_command(words)
    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        # Rendering the figures is much of a small run's time, and the commands' own tests do it.
        patch.setattr("matplotlib.figure.Figure.draw", lambda figure, renderer: None)
        if words[0] == "cat":
            patch.setattr(sys, "stdin", stack.enter_context(open(words[1], encoding="utf-8")))
        assert main(arguments) == 0, words


def first_of_sweep(argument):
    """Hydra shows the config of only one job."""
    override = OverridesParser.create().parse_override(quote_arguments(["--multirun", argument])[1])
    if not override.is_sweep_override():
        return argument
    first = override.value().start if override.is_interval_sweep() else next(override.sweep_string_iterator())
    return f"{argument.partition('=')[0]}={first}"


def compose_line(words):
    main, arguments = our_command(words)
    if main is None:
        return check_other_command(words)
    if MULTIRUN_FLAGS.intersection(arguments):
        arguments = [first_of_sweep(argument) for argument in arguments if argument not in MULTIRUN_FLAGS]
    for group, extra in re.findall(r"hydra/(launcher|sweeper)=([a-z]+)", " ".join(arguments)):
        assert extra in PROJECT["optional-dependencies"]
        if importlib.util.find_spec(f"hydra_plugins.hydra_{extra}_{group}") is None:
            return None
    assert main([*arguments, "--cfg", "job"]) == 0, words


def write_readme_files():
    rng = np.random.default_rng(0)
    area = rng.uniform(25, 140, 60)
    flats = pd.DataFrame({"area": area, "rent": 15 * area + rng.normal(0, 30, 60)})
    flats[:40].to_csv("flats.csv", index=False)
    flats[40:].to_csv("new.csv", index=False)
    pd.DataFrame({"load": rng.normal(size=60) + 8 * (np.arange(60) >= 30)}).to_csv("series.csv", index=False)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES)) for page in PAGES],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_a_page_s_examples_run(page, tmp_path, monkeypatch):
    """The commands of the README and the tutorials are run. Of the others, Hydra composes the settings."""
    monkeypatch.chdir(tmp_path)
    if page == README:
        write_readme_files()
    names, take_line = {}, run_line if page == README or page.parent == TUTORIALS else compose_line
    with torch.random.fork_rng():
        for language, block in BLOCK.findall(page.read_text("utf-8")):
            if language == "python":
                exec(compile(block, page.name, "exec"), names)
            elif language == "py":  # A script for torchrun, which would leave a process group open.
                compile(block, page.name, "exec")
            elif language == "yaml":  # Its second line names the file.
                path = Path(block.splitlines()[1].removeprefix("# "))
                path.parent.mkdir(parents=True)
                path.write_text(block, "utf-8")
            elif language == "sh":
                for words in command_lines(block):
                    take_line(words)
    assert page.parent != TUTORIALS or Path(f"{page.stem}.png").is_file()
    assert page not in CLAIMS or CLAIMS[page](names)


@pytest.mark.parametrize("line", ["mvdp-detect data.pth=a.csv", "mvdp-train -m sed=0,1", "make tset", "mvpd-train"])
def test_a_mistake_in_a_command_is_found(line):
    with pytest.raises(AssertionError):
        compose_line(shlex.split(line))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_a_page_links_to_files_and_headings_that_exist(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', BLOCK.sub("", page.read_text("utf-8"))):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


SOURCES = [path for path in sorted((ROOT / "mvdp_torch").rglob("*.py")) if ">>>" in path.read_text(encoding="utf-8")]
PUBLIC = [
    "",
    ".estimators",
    ".distributions",
    ".nn",
    ".optim",
    ".posteriors",
    ".samplers",
    ".evaluation",
    ".data",
    ".changepoint",
]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_module_s_examples_give_what_they_show(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        # With no globals, an example has to import what it uses.
        assert doctest.testmod(module, globs={"__name__": "example"}).failed == 0


@pytest.mark.parametrize("package", PUBLIC)
def test_every_public_name_has_an_example(package):
    module = importlib.import_module(f"mvdp_torch{package}")
    assert [name for name in module.__all__ if ">>>" not in getattr(module, name).__doc__] == []
