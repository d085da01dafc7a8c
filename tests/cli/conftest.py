import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from h2flow.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def examples():
    return EXAMPLES


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == status, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def summary():
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return lambda folder: json.loads(
        Path(folder, "summary.json").read_text(), parse_constant=refuse
    )
