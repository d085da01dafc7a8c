import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from h2flow.cli import main
from support.readers import in_process, solvers  # noqa: F401
from support.reference_data import pytest_report_teststatus, reference_data  # noqa: F401

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Drawing takes longer than most tests. Those of the report turn it on again.
os.environ.setdefault("H2FLOW_NO_REPORT", "1")


@pytest.fixture
def examples():
    return Path(__file__).parents[1] / "examples"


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
