import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "mvdp_torch"
ORDER = "core data distributions posteriors optim samplers changepoint models evaluation training cli".split()  # noqa: SIM905
OWNERS = {"pytorch_lightning": {"training", "cli"}, "hydra": {"cli"}, "omegaconf": {"cli"}}


def imports(path):
    body = ast.parse(path.read_text(encoding="utf-8")).body
    run = [node for node in body if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")]
    for node in ast.walk(ast.Module(run, [])):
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
