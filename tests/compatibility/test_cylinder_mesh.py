"""The cylinder's mesh has changed since the release. Its folders keep theirs, and never mix two."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from compatibility.make_folders import COMMANDS

import h2flow
from h2flow.io._upgrade import upgraded
from h2flow.models._cylinder import cylinder_problem

DATA = Path(__file__).parent / "data"
MODES = ("modes", "wake.toml", "--out", "wake", "--quiet")


def unpack(name):
    with tarfile.open(DATA / name) as archive:
        for entry in archive:
            if entry.isfile():
                Path(entry.name).parent.mkdir(parents=True, exist_ok=True)
                Path(entry.name).write_bytes(archive.extractfile(entry).read())


@pytest.fixture
def old(cli):
    """The release's run on 5000 unknowns, the fewest at which the two meshes differ."""
    unpack("1e1b733-cylinder.tar.xz")
    return h2flow.load("wake")


def versions(folder):
    """The mesh's versions that the summary names, in its case and in its results' inputs."""
    summary = json.loads(Path(folder, "summary.json").read_text())
    inputs = [upgraded(record["inputs"]) for record in summary["provenance"].values()]
    named = {held["model.mesh_version"] for held in inputs if "model.mesh_version" in held}
    return named | {summary["case"]["model"]["mesh_version"]}


def assert_mesh(mesh, expected):
    np.testing.assert_allclose(mesh.points, expected.points, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(mesh.cells, expected.cells)


def test_version_1_is_the_releases_mesh(old):
    assert_mesh(cylinder_problem(90, 5000, mesh_version=1).mesh, old.system.model.mesh)
    assert cylinder_problem(90, 5000).unknowns != old.system.unknowns
    assert old.summary["case"]["model"]["mesh_version"] == 1


def test_the_small_domain_keeps_the_releases_mesh(cli):
    unpack("1e1b733-folders.tar.xz")
    assert_mesh(cylinder_problem(90, 800).mesh, h2flow.load("flow-direct").system.model.mesh)


def test_a_command_goes_on_with_the_folders_mesh_and_says_so_once(old, cli, summary):
    for _ in range(2):
        (warning,) = cli(*MODES).err.splitlines()
        assert "model.mesh_version = 1" in warning and "--overwrite" in warning
        assert versions("wake") == {1}
    np.testing.assert_allclose(summary("wake")["eigenvalues"], old.summary["eigenvalues"], 0, 1e-7)
    again = h2flow.load("wake")
    assert_mesh(again.system.model.mesh, old.system.model.mesh)
    np.testing.assert_array_equal(again.design.Kf, old.design.Kf)
    assert not cli(*MODES, "--set=model.mesh_version=1").err


@pytest.mark.parametrize("setting", ["mesh_version=2", "wall_spacing=0.1", "domain=[-5,9,-4,4]"])
def test_another_mesh_is_refused(old, cli, setting):
    refusal = cli(*MODES, f"--set=model.{setting}", status=2).err
    assert f"model.{setting.partition('=')[0]} was" in refusal and "warning" not in refusal


def test_overwriting_takes_the_new_mesh_and_no_stage_of_the_old(old, cli):
    cli(*MODES)  # These stages are of this release, which reuses only its own.
    stages = set(Path("wake", "stages").glob("*.npz"))
    assert not cli(*MODES, "--overwrite").err
    new = h2flow.load("wake")
    assert versions("wake") == {2} and new.design is None
    assert_mesh(new.system.model.mesh, cylinder_problem(90, 5000).mesh)
    assert not any(path.exists() for path in stages)
    assert not cli(*MODES).err
    assert "mesh_version was 2" in cli(*MODES, "--set=model.mesh_version=1", status=2).err


def test_a_new_folder_takes_the_new_mesh(old, cli):
    shutil.rmtree("wake")
    assert not cli(*MODES).err
    assert versions("wake") == {2}


@pytest.mark.slow
def test_export_simulate_and_report_keep_the_stored_mesh(old, cli, summary, monkeypatch):
    monkeypatch.setattr("h2flow.models._cylinder.Meshing.mesh", lambda _: pytest.fail("meshed"))
    for line in ("export wake", "simulate wake --nonlinear --duration 1 --frames 0", "report wake"):
        assert "mesh" not in cli(*line.split(), "--quiet").err
        assert versions("wake") == {1}
    assert {"reynolds_range", "simulations"} <= summary("wake").keys()
    assert_mesh(h2flow.load("wake").system.model.mesh, old.system.model.mesh)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "line"),
    [
        ("flow-direct", COMMANDS["flow-direct"][0]),
        ("flow-direct", "sweep flow.toml --out flow-direct --vary re=80,90"),
        ("flow-direct", "assemble flow.toml --out flow-direct"),
        ("study", COMMANDS["study"][0]),
    ],
)
def test_each_command_warns_once(cli, folder, line):
    unpack("1e1b733-folders.tar.xz")
    assert cli(*line.split(), "--quiet").err.count("model.mesh_version") == 1
    assert versions(folder) == {1}


@pytest.mark.slow
def test_a_sweep_may_compare_the_two_meshes(cli, summary):
    unpack("1e1b733-folders.tar.xz")
    for _ in range(2):
        line = "sweep flow.toml --out both --vary model.mesh_version=1,2 --quiet"
        assert not cli(*line.split()).err
        assert len(summary("both")["sweep"]["rows"]) == 2
