"""The core knows no backend, and a broken plugin harms only itself."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import h2flow

ROOT = Path(__file__).parents[2]
PLUGINS = {path.name: path for path in ROOT.glob("plugins/*/h2flow_*")}
LIBRARIES = {"skfem", "firedrake", "petsc4py", "slepc4py", "mumps"}


def imported(folder):
    names = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                names.add(node.module.split(".")[0])
    return names


def test_the_core_imports_no_plugin_and_no_backend_library():
    assert len(PLUGINS) == 5
    assert not imported(ROOT / "core") & (set(PLUGINS) | LIBRARIES)


@pytest.mark.parametrize("name", sorted(PLUGINS))
def test_a_plugin_imports_no_other(name):
    assert imported(PLUGINS[name]) & set(PLUGINS) <= {name}


def test_a_misspelt_backend_or_option_gets_the_nearest_name():
    with pytest.raises(h2flow.InputError, match="Did you mean 'kleinman'"):
        h2flow.Backends(riccati="klienman")
    with pytest.raises(h2flow.InputError, match="Did you mean 'tolerance'"):
        h2flow.Backends(options={"svd": {"tolerence": 1e-3}}).create("svd")


def test_a_broken_entry_point_is_listed_and_disturbs_nothing(tmp_path):
    (tmp_path / "faulty.py").write_text("raise RuntimeError('no licence server')")
    info = tmp_path / "faulty-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: faulty\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[h2flow]\nfaulty = faulty\n")
    script = """
import sys, h2flow
from h2flow.registry import catalogue
system = h2flow.System.from_matrices([[1.0]], B=[1.0])
print(h2flow.design_lqg(system, problem="fic", control_penalty=1).Kr[0, 0])
print(catalogue().broken, {"skfem", "numba", "matplotlib"} & set(sys.modules))
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    gain, state = output.splitlines()
    assert float(gain) == pytest.approx(1 + 2**0.5)
    assert state == "{'faulty': 'RuntimeError: no licence server'} set()"
