"""The functions and files that docs/developing.md leads a reader to are there."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "developing.md").read_text(encoding="utf-8")
NAME, FILE = r"([\w.]+)", r"([\w/]+\.py)"
TRACE = re.findall(rf"^ *{NAME} +{FILE}", PAGE, re.MULTILINE)
MENTIONS = re.findall(rf"`{NAME}`\s+in\s+`{FILE}`", PAGE)


def located(file):
    """The page names a file from the core, from a plugin's folder, or from the repository."""
    folders = [ROOT / "core" / "h2flow", *ROOT.glob("plugins/*"), ROOT]
    found = [folder / file for folder in folders if (folder / file).is_file()]
    assert found, f"{file} does not exist"
    return found[0]


def definitions(scope):
    """The functions, classes and annotated variables of a module or a class, by name."""
    return {
        node.target.id if isinstance(node, ast.AnnAssign) else node.name: node
        for node in scope.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.AnnAssign)
    }


@pytest.mark.parametrize("pairs", [TRACE, MENTIONS], ids=["trace", "text"])
def test_each_name_is_defined_in_the_file_beside_it(pairs):
    assert len(pairs) > 10
    for name, file in pairs:
        scope = ast.parse(located(file).read_text(encoding="utf-8"))
        for part in name.split("."):
            assert part in definitions(scope), f"{name} is not in {file}"
            scope = definitions(scope)[part]


def test_each_file_exists():
    files = re.findall(rf"`{FILE}`", PAGE)
    assert all(located(file) for file in files if "/" in file and "NAME" not in file)
