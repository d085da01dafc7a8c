"""Supplied base flows and spanwise waves, through the commands and in a folder of results."""

import csv
from pathlib import Path

import meshio
import numpy as np
import pytest

import h2flow
from h2flow.report._model import section
from support.flows import rectangle
from support.reports import Page, assert_nothing_is_cut_off, channel_case

SUPPLIED = ["--set", "model.base_flow=mean.xdmf:U", "--set", "model.eddy_viscosity=mean.xdmf:nut"]
WAVE = ["--set", "model.spanwise_wavenumber=1.5", "--set", 'sensors.0.components=["v","w"]']


def write_mean(peak=1.0):
    mesh = rectangle(5, 3, length=3.0)
    y = mesh.nodes[:, 1]
    data = {"U": np.column_stack([4 * peak * y * (1 - y), 0 * y]), "nut": 0.05 * y * (1 - y)}
    meshio.write("mean.xdmf", meshio.Mesh(mesh.nodes, {"triangle6": mesh.cell_nodes}, data))


@pytest.fixture
def case(cli, tmp_path):
    write_mean()
    return channel_case(tmp_path)


@pytest.mark.slow
def test_a_changed_field_is_another_case_and_a_folder_needs_no_file(cli, case, summary):
    assert "divergence is" in cli("modes", case, *SUPPLIED, "--out", "out").out
    first = summary("out")
    assert first["base_flow"]["eddy_viscosity"]["largest"] == pytest.approx(0.0125)
    listing = Path("mean.xdmf").read_bytes()
    write_mean(peak=1.1)
    assert Path("mean.xdmf").read_bytes() == listing  # Only the HDF5 file beside it has changed.
    refusal = cli("modes", case, *SUPPLIED, "--out", "out", status=2)
    assert "model.base_flow has changed" in refusal.err
    cli("assemble", case, *SUPPLIED, "--out", "out", "--overwrite")
    assert "eigenvalues" not in summary("out")
    fields = {"model.base_flow": "mean.xdmf:U", "model.eddy_viscosity": "mean.xdmf:nut"}
    ran = h2flow.run(case, "out", overrides=fields | {"evaluation.spectra": False})
    assert ran.summary["eigenvalues"] != first["eigenvalues"]

    for name in ("mean.xdmf", "mean.h5", "channel.vtu", "channel.toml"):
        Path(name).unlink()
    loaded = h2flow.load("out").system
    assert abs(loaded.A - ran.system.A).max() == 0
    assert loaded.model.base_summary() == ran.summary["base_flow"]
    for command in ("simulate --nonlinear", "export --reynolds 20,40", "export --suppress"):
        word, *flags = command.split()
        assert "model.base_flow supplies one" in cli(word, "out", *flags, status=2).err


def test_a_runs_mean_flow_is_supplied_as_it_is_written(cli, case):
    cli("modes", case, "--out", "out")
    run = ["--nonlinear", "--controller", "none", "--duration", 0.2, "--frames", 0]
    assert "mean.vtu:U" in cli("simulate", "out", *run, "--amplitude", 0).out
    supplied = ["--set", "model.base_flow=out/simulation-none/mean.vtu:U"]
    refusal = cli("modes", case, *supplied, "--out", "out", "--overwrite", status=2)
    assert "own input (model.base_flow)" in refusal.err
    cli("modes", case, *supplied, "--out", "again")
    first, second = (h2flow.load(name).summary["eigenvalues"] for name in ("out", "again"))
    np.testing.assert_allclose(second, first, atol=1e-8)


@pytest.mark.usefixtures("in_process")
def test_data_in_other_units_is_refused_or_scaled_and_the_report_names_it(cli, case, summary):
    write_mean(peak=0.2)
    given = ["--set", "model.base_flow=mean.xdmf", "--out", "out"]
    assert "data.velocity_factor = 5." in cli("modes", case, *given, status=2).err
    given += ["--set", "model.data.velocity_factor=5", "--set", "model.data.project=true"]
    assert "read from 'U'" in cli("modes", case, *given).out
    facts = summary("out")["base_flow"]["supplied"]
    assert facts["array"] == "U" and facts["projection"] < 1e-12
    model = h2flow.load("out").system.model
    y = model.nodes[:, 1]
    np.testing.assert_allclose(model.base_velocity[:, 0], 4 * y * (1 - y), atol=1e-12)
    (text,) = (block for block in section(h2flow.load("out")).blocks if "read from" in str(block))
    assert "read from 'U'" in text and "projected" in text
    changed = cli("modes", case, *given, "--set", "model.data.velocity_factor=5.1", status=2)
    assert "model.data" in changed.err


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.axes=x,y", "model.data.axes needs base_flow"),
        ("data.time=[3,1]", "model.data.time = [3.0, 1.0] must have the earlier time first"),
        ("base_flow=mean.xdmf:Umean", "model.base_flow: {}: it holds nothing named 'Umean'"),
        ("base_flow=gone.vtu:U", "gone.vtu does not exist"),
        ("base_flow=1", "model.base_flow = 1 must name a file"),
        ("eddy_viscosity=mean.xdmf:U", "model.eddy_viscosity: {}: 'U' has 2 components"),
        ("eddy_viscosity=-0.1", "model.eddy_viscosity = -0.1 must be zero, or a positive"),
        ("eddy_viscosity_fill=0", "model.eddy_viscosity_fill needs eddy_viscosity"),
        ("spanwise_wavenumber=-2", "model.spanwise_wavenumber = -2.0 must be 0"),
    ],
)
def test_a_bad_key_is_named(cli, case, setting, message):
    found = cli("modes", case, "--set", f"model.{setting}", status=2).err
    assert message.format(Path("mean.xdmf").resolve()) in found


def test_a_sweep_over_the_wavenumber_solves_one_base_flow(cli, case, summary):
    found = cli("sweep", case, "--vary", "kz=0,1.5", "--no-design", *WAVE, "--out", "out")
    assert "growth rate" in found.out and "J_" not in found.out
    assert len(list(Path("out/stages").glob("base_flow-*"))) == 1
    rates = [row["growth_rate"] for row in summary("out")["sweep"]["rows"]]
    cli("modes", case, *WAVE, "--out", "out")
    assert rates[0] != rates[1] == pytest.approx(summary("out")["eigenvalues"][0][0])
    assert "spanwise_wavenumber was 1.5" in cli("modes", case, "--out", "out", status=2).err


@pytest.mark.slow
def test_a_sweep_says_that_a_supplied_flow_does_not_follow_the_reynolds_number(cli, case):
    found = cli("sweep", case, *SUPPLIED, "--vary", "Re=20,30", "--no-design")
    assert "changes only the perturbations' viscosity" in found.err


@pytest.mark.slow
def test_every_linear_command_takes_a_wave_on_a_supplied_flow(cli, case, summary, monkeypatch):
    keys = [case, *SUPPLIED, *WAVE, "--out", "out"]
    cli("run", *keys)
    cli("resolvent", *keys, "--omega", 1)
    cli("assemble", *keys)
    cli("sweep", *keys, "--vary", "kz=1,1.5")
    with open("out/sweep.csv", newline="") as table:
        costs = [float(row["ioc.cost"]) for row in csv.DictReader(table)]
    assert costs[0] != costs[1] == pytest.approx(summary("out")["ioc"]["cost"])
    cli("export", "out")
    assert "reynolds_range" not in summary("out")
    assert " no\n" not in cli("simulate", "out", "--problem", "ioc").out

    monkeypatch.delenv("H2FLOW_NO_REPORT")
    cli("report", "out")
    page = Page("out")
    for words in ("supplied base flow's divergence", "eddy viscosity reaches", "w as sin(kz)"):
        assert words in page.text
    assert_nothing_is_cut_off(h2flow.load("out"), ["base-flow", "gain-estimator", "sweep-growth"])
    fields = meshio.read("out/fields.vtu").point_data
    assert fields["eigenmode_1_real"].shape[1] == 3 and fields["Kf_sensor_1_w"][:, 2].any()
    assert "base_pressure" not in fields

    written = ["model.base_flow=out/fields.vtu:base_velocity"]
    written += ["model.eddy_viscosity=out/fields.vtu:base_eddy_viscosity"]
    cli("assemble", case, *WAVE, "--set", written[0], "--set", written[1], "--out", "again")
    assert abs(h2flow.load("again").system.A - h2flow.load("out").system.A).max() < 1e-13
