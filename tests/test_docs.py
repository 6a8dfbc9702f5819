import doctest
import importlib
import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_links_to_files_that_exist(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    with torch.random.fork_rng():
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(block, page.name, "exec"), names)
    assert page.parent.name != "tutorials" or (tmp_path / f"{page.stem}.png").is_file()
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


SOURCES = [path for path in sorted((ROOT / "mvdp_torch").rglob("*.py")) if ">>>" in path.read_text(encoding="utf-8")]
PUBLIC = [
    "",
    ".estimators",
    ".distributions",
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
