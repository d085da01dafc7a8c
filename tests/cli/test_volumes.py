"""Flows on tetrahedra, through the commands, the report and a folder of results."""

import csv
from pathlib import Path

import meshio
import numpy as np
import pytest

import h2flow
from support import volumes
from support.dense import relative
from support.reports import Page

SMALL = ["--set", "model.resolution=1500", "--set", "model.reynolds=20"]


@pytest.mark.slow
def test_every_command_takes_a_duct_with_every_kind_of_device(cli, tmp_path, monkeypatch, summary):
    case = volumes.duct_case(tmp_path)
    cli("run", case, "--out", "out")
    cli("export", "out")
    cli("simulate", "out", "--problem", "ioc", "--duration", 0.5, "--ensemble", 4)
    assert (
        "mean side" in cli("simulate", "out", "--nonlinear", "--duration", 0.2, "--frames", 2).out
    )
    with Path("out/simulation-full/history.csv").open() as table:
        assert "side_floor" in next(csv.reader(table))
    monkeypatch.delenv("H2FLOW_NO_REPORT")
    cli("resolvent", case, "--out", "out", "--omega", 1, "--modes", 1)
    page, result = Page("out"), h2flow.load("out")
    assert {"base-flow-xz", "gain-estimator", "resolvent-modes"} <= set(page.figures)
    assert "288 tetrahedra" in page.text and len(result.system.C) == 5
    volume = meshio.read("out/fields.vtu")
    assert [block.type for block in volume.cells] == ["tetra10"]
    assert volume.point_data["base_vorticity"].shape == volume.points.shape

    monkeypatch.setenv("H2FLOW_NO_REPORT", "1")
    cli("modes", case, "--out", "again", "--set", "model.base_flow=out/fields.vtu:base_velocity")
    assert relative(np.array(summary("again")["eigenvalues"]), summary("out")["eigenvalues"]) < 1e-6


@pytest.mark.slow
def test_the_sphere_example_in_small(cli, summary):
    cli("init", "sphere")
    assert "fz" in cli("modes", "sphere.toml", *SMALL, "--out", "out").out
    drag, lift, _ = summary("out")["base_flow"]["forces"]["sphere"]
    assert abs(lift) < 1e-10 * drag
    cli("sweep", "sphere.toml", *SMALL, "--vary", "Re=20,30", "--no-design", "--out", "sweep")
    wrong = ["--set", "model.spanwise_wavenumber=1", "--out", "wave"]
    assert "needs a mesh of triangles" in cli("modes", "sphere.toml", *wrong, status=2).err
