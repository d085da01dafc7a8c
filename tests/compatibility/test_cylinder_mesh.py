"""The first release had another mesh of the cylinder. Its folders keep it, and never mix two."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

import h2flow
from h2flow._files import PLACED_HEADING
from h2flow.io._case import read_case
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


def assert_mesh(mesh, expected):
    np.testing.assert_allclose(mesh.points, expected.points, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(mesh.cells, expected.cells)


def test_the_small_domain_keeps_the_releases_mesh(cli):
    unpack("1e1b733-folders.tar.xz")
    assert_mesh(cylinder_problem(90, 800).mesh, h2flow.load("flow-direct").system.model.mesh)


def test_todays_mesh_does_not_replace_it_unasked(old, cli):
    assert cylinder_problem(90, 5000).unknowns != old.system.unknowns
    assert "5000 on the mesh of h2flow 0.1" in cli(*MODES, status=2).err


def test_overwriting_takes_todays_mesh_and_no_stage_of_the_old(old, cli):
    stages = set(Path("wake", "stages").glob("*.npz"))
    cli("assemble", *MODES[1:], "--overwrite")
    new = h2flow.load("wake")
    assert new.design is None and not any(path.exists() for path in stages)
    assert_mesh(new.system.model.mesh, cylinder_problem(90, 5000).mesh)


@pytest.mark.parametrize(
    ("heading", "version", "is_read"),
    [(PLACED_HEADING, 2, True), (PLACED_HEADING, 1, False), ("Mine", 2, False)],
)
def test_only_a_placed_case_of_todays_mesh_may_name_its_version(
    heading, version, is_read, tmp_path
):
    path = tmp_path / "placed.toml"
    path.write_text(f'# {heading}\n[model]\nkind = "cylinder"\nmesh_version = {version}')
    if is_read:
        assert read_case(path).model.resolution == "coarse"
    else:
        with pytest.raises(h2flow.InputError, match="mesh_version is not a known key"):
            read_case(path)


@pytest.mark.slow
def test_export_simulate_and_report_keep_the_stored_mesh(old, cli, summary, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("h2flow.models._cylinder.Meshing.mesh", lambda _: pytest.fail("meshed"))
        cli("export", "wake")
        cli("simulate", "wake", "--nonlinear", "--controller=reduced", "--duration=1", "--frames=0")
        cli("report", "wake")
    assert {"reynolds_range", "simulations"} <= summary("wake").keys()
    assert_mesh(h2flow.load("wake").system.model.mesh, old.system.model.mesh)
    assert "the mesh of h2flow 0.1" in cli(*MODES, status=2).err
