"""Periodic and axisymmetric flows, through the commands and in a folder of results."""

import tomllib
from pathlib import Path

import meshio
import numpy as np
import pytest
import tomli_w

import h2flow
from support.flows import mesh_script
from support.reports import Page
from support.revolution import CHANNEL, TIN, box

INLET = {"type": "inflow", "velocity": [1, 0], "profile": "parabolic", "rotation": 0.5}
MODELS = {
    "swirl": {"azimuthal_wavenumber": 1, "boundaries": TIN | {"left": INLET, "right": "outflow"}},
    "channel": {"body_force": [0.4, 0], "boundaries": CHANNEL},
}


def case_of(name):
    mesh_script()["write"]("box.msh", box(6, 4, 2))
    tables = {
        "model": {"kind": "flow", "mesh": "box.msh", "reynolds": 20} | MODELS[name],
        "disturbance": {"length": 0.3},
        "sensors": [{"at": [1.3, 0.4], "components": ["v"], "width": 0.15}],
        "actuators": [{"at": [0.6, 0.5], "components": ["v"], "width": 0.15}],
        "design": {"sensor_noise": 0.1, "control_penalty": 0.1},
        "evaluation": {"spectra": False},
    }
    Path("case.toml").write_text(tomli_w.dumps(tables))
    return "case.toml"


def test_a_sweep_over_m_solves_one_base_flow_and_a_plane_flow_takes_none_of_it(cli, summary):
    case = case_of("swirl")
    cli("sweep", case, "--vary", "m=-1,0,1", "--no-design", "--out", "out")
    assert len(list(Path("out/stages").glob("base_flow-*"))) == 1
    against, still, along = (row["growth_rate"] for row in summary("out")["sweep"]["rows"])
    assert still != against == pytest.approx(along)


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("swirl", "azimuthal_wavenumber=0.5", "model.azimuthal_wavenumber = 0.5 must be a whole"),
        ("swirl", "boundaries.bottom=slip", "model.boundaries.bottom is of type 'slip', but"),
        ("channel", "boundaries.left.with=top", "model.boundaries.left.with = 'top' must name"),
        ("channel", "body_force=1", "must be [x, y]"),
    ],
)
def test_a_bad_key_is_named(cli, name, setting, message):
    assert message in cli("modes", case_of(name), "--set", f"model.{setting}", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize(("name", "m"), [("swirl", 1), ("swirl", 0), ("channel", None)])
def test_every_command_takes_the_flow(cli, summary, monkeypatch, name, m):
    keys = [case_of(name), "--out", "out"]
    keys += [] if m is None else ["--set", f"model.azimuthal_wavenumber={m}"]
    cli("run", *keys)
    system = h2flow.load("out").system
    assert system.is_real == (m != 1)
    cli("resolvent", *keys, "--omega", 1)
    # G
    # S
    cli("modes", *keys, "--sensitivity")
    cli("growth", *keys)
    cli("converge", "out")
    assert 0 < summary("out")["convergence"]["mesh"]["eigenvalue"] < 0.3
    cli("export", "out", "--sample-time", 0.05)
    assert not Path("out/openfoam").exists()
    assert " no\n" not in cli("simulate", "out", "--problem", "ioc").out

    run = ["--nonlinear", "--duration", 2, "--time-step", 0.02, "--snapshots", 4, "--name", "run"]
    cli("simulate", "out", *run, status=2 * (m == 1))
    if m == 1:
        Path("log.csv").write_text("time,y1_re,y1_im,q1_re,q1_im\n0,0,0,0,0\n1,0.01,0.02,0,0\n")
        record = ["--readings", "log.csv"]
    else:
        record = ["--readings", "out/simulation-run/history.csv", "--truth", "out/simulation-run"]
    cli("estimate", "out", *record, "--name", "log")
    frame = meshio.read(sorted(Path("out/estimate-log").glob("flow-*.vtu"))[-1]).point_data
    assert np.abs(frame["velocity"][:, 2]).max() > 0.2 or m is None

    if m != 1:  # A complex search takes twice as long.
        cli("place", *keys, "--set", "placement.map=0", "--set", "placement.tolerance=1e-2")
        placed = tomllib.loads(Path("out/placed.toml").read_text())["model"]
        assert placed["boundaries"]["left"].get("with") == ("right" if m is None else None)
    monkeypatch.delenv("H2FLOW_NO_REPORT")
    cli("report", "out")
    assert ("periodic" if m is None else "is axisymmetric") in Page("out").text
