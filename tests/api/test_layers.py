"""What the import contracts of `make lint` cannot say: public names, circles, broken plugins."""

import ast
import os
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import h2flow

ROOT = Path(__file__).parents[2]


PUBLIC = ("h2flow", "h2flow.interfaces", "h2flow.linalg", "h2flow.runtime", "h2flow.testing")
PLUGINS = [*sorted(ROOT.glob("plugins/*/h2flow_*")), ROOT / "examples" / "plugin"]


def nodes_in(folder):
    for path in folder.rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize("folder", PLUGINS, ids=lambda folder: folder.name)
def test_a_plugin_imports_only_public_names_of_the_core(folder):
    imports = [
        (node.module, alias.name) if isinstance(node, ast.ImportFrom) else (alias.name, None)
        for node in nodes_in(folder)
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]
    ours = [(module, name) for module, name in imports if module.split(".")[0] == "h2flow"]
    assert ours
    for module, name in ours:
        assert module in PUBLIC
        assert name is None or name in import_module(module).__all__


@pytest.mark.parametrize("folder", PLUGINS, ids=lambda folder: folder.name)
def test_a_plugin_reaches_for_no_private_attribute(folder):
    nodes = list(nodes_in(folder))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace"}
    used = {node.attr for node in attributes if re.match("_[^_]", node.attr)}
    assert used <= own
    assert not {"store", "pencil"} & {
        node.attr for node in attributes if ast.unparse(node.value).endswith(("dynamics", "loop"))
    }


def test_no_package_of_the_core_reads_a_private_attribute_of_another():
    for package in (ROOT / "core" / "h2flow").glob("*/__init__.py"):
        nodes = list(nodes_in(package.parent))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {ast.unparse(node).rpartition(".")[2] for node in stored}
        used = {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)
            if ast.unparse(node.value) not in ("self", "super()", "os")  # A subclass may.
        }
        assert used - {"_replace", "_asdict", "_fields"} <= own, package.parent.name


def test_no_modules_of_the_core_import_one_another_in_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT / "core").with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in (ROOT / "core").rglob("*.py")
    }
    graph = {
        name: {
            whole if (whole := f"{node.module}.{alias.name}") in modules else node.module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        for name, path in modules.items()
    }
    graph["h2flow._plotting"].remove("h2flow.report")
    assert set(modules) <= set(TopologicalSorter(graph).static_order())


def test_only_a_method_named_plot_reaches_up_to_the_report():
    users = 0
    for path in (ROOT / "core").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        if any(getattr(node, "module", None) == "h2flow._plotting" for node in nodes):
            plots = [n for n in nodes if isinstance(n, ast.FunctionDef) and n.name == "plot"]
            uses = {node for node in nodes if getattr(node, "id", None) == "report"}
            assert uses <= {node for plot in plots for node in ast.walk(plot)}, path
            users += len(uses)
    assert users > 10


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
