import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "mvdp_torch"
FOLDERS = "core data distributions posteriors optim nn samplers changepoint models legacy evaluation training cli"
ORDER = FOLDERS.split()
OWNERS = {"pytorch_lightning": {"training", "cli"}, "hydra": {"cli"}, "omegaconf": {"cli"}}


def imports(path):
    """Each imported name as a list of its parts, be it imported at the top, in a function or for types alone."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_those_before_it(folder):
    later = ORDER[ORDER.index(folder) + 1 :]
    wrong = [
        (path.name, ".".join(name))
        for path in (PACKAGE / folder).rglob("*.py")
        for name in imports(path)
        if (name[0] == "mvdp_torch" and name[1:2] and name[1] in later) or folder not in OWNERS.get(name[0], {folder})
    ]
    assert wrong == []


def test_only_loading_and_the_exports_import_legacy():
    users = {path for path in PACKAGE.rglob("*.py") if any(name[1:2] == ["legacy"] for name in imports(path))}
    outside = {path.relative_to(PACKAGE).as_posix() for path in users if path.parent.name != "legacy"}
    assert outside == {"__init__.py", "training/checkpoint.py", "training/module.py", "training/resume.py"}


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }

    def module_of(name):
        return ".".join(name if ".".join(name) in paths else name[:-1])

    graph = {module: set(map(module_of, imports(path))) & paths.keys() for module, path in paths.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
