"""The commands, with a table [disturbance] and with a user's own weights."""

import shutil
import tomllib
from pathlib import Path

import meshio
import numpy as np
import pytest
import tomli_w
from scipy.io import mmwrite

import h2flow
from support.dense import relative
from support.flows import rectangle
from support.general import Generalised, h2_squared
from support.snapshots import OMEGA, REYNOLDS, frames, shaken
from support.wall_cases import blown_channel

QUICK = ["--set", "evaluation.spectra=false"]
LINE = '[model]\nkind = "ginzburg-landau"\nelements = 20\n[evaluation]\nspectra = false\n'


def dense_cost(result):
    plant = Generalised(result.system, *result.design.options.levels.values())
    return h2_squared(*plant.closed(plant.compensator(*plant.gains())))


@pytest.mark.slow
def test_every_command_takes_a_length_and_a_time(cli, tmp_path, summary, monkeypatch):
    case = blown_channel(tmp_path, bandwidth=4)
    case.write_text(case.read_text("utf-8") + "[disturbance]\nlength = 0.3\ntime = 0.5\n", "utf-8")
    monkeypatch.setenv("H2FLOW_NO_REPORT", "0")
    out = cli("run", case, "--out", "run", "--set", "design.method=iterative").out
    assert "correlation length of 0.3 and a correlation time of 0.5" in " ".join(out.split())
    assert "correlation length of 0.3" in Path("run/report.html").read_text("utf-8")
    assert np.abs(meshio.read("run/fields.vtu").point_data["forcing_oe_real"]).max() > 0
    result = h2flow.load("run")
    assert result.summary["ioc"]["cost"] == pytest.approx(dense_cost(result), rel=1e-6)

    monkeypatch.setenv("H2FLOW_NO_REPORT", "1")
    cli("export", "run")
    assert summary("run")["controller"]["gap"] < 0.01 * result.summary["ioc"]["cost"]
    cli("simulate", "run", "--problem", "ioc", "--duration", 60, "--time-step", 0.2)
    linear = summary("run")["simulations"]["ioc"]["ioc"]
    assert abs(linear["cost"] - result.summary["ioc"]["cost"]) < 4 * linear["cost_error"]
    few = "--nonlinear", "--duration", 1, "--frames", 2
    cli("simulate", "run", *few, "--name", "first")
    cli("simulate", "run", *few, "--name", "second", "--start", "first", "--controller", "reduced")
    first, second = (np.load(f"run/simulation-{name}/history.npz") for name in ("first", "second"))
    assert second["energy"][0] == pytest.approx(first["energy"][-1], rel=1e-6)


@pytest.mark.slow
def test_placement_has_the_coloured_cost_and_its_slope(tmp_path):
    system = h2flow.run(
        blown_channel(tmp_path, bandwidth=4),
        out=tmp_path / "run",
        overrides={"disturbance.length": 0.3, "disturbance.time": 0.5, "evaluation.spectra": False},
    ).system
    sensors, (jet, force) = system.model.sensors, system.model.actuators
    levels = {"sensor_noise": 0.01, "control_penalty": 0.05}

    def cost(shift):
        moved = h2flow.Actuator(np.add(force.at, [shift, 0]), force.components, force.width)
        plant = Generalised(system.model.with_devices(sensors, [jet, moved]), *levels.values())
        return h2_squared(*plant.closed(plant.compensator(*plant.gains())))

    slope = h2flow.sensitivity(system, **levels).actuators[1][0]
    assert slope == pytest.approx((cost(1e-3) - cost(-1e-3)) / 2e-3, rel=1e-3)


def test_a_sweep_varies_the_colour_and_a_folder_tells_it_apart(cli, summary):
    Path("line.toml").write_text(LINE)
    cli("sweep", "line.toml", "--vary", "disturbance.time=0,3", "--out", "sweep")
    cli("run", "line.toml", "--out", "white")
    costs = np.genfromtxt("sweep/sweep.csv", delimiter=",", names=True, deletechars="")["ioc.cost"]
    assert costs[0] == pytest.approx(summary("white")["ioc"]["cost"]) and costs[1] < 0.5 * costs[0]
    refusal = cli("run", "line.toml", "--out", "white", "--set", "disturbance.length=1", status=2)
    assert "disturbance.length" in refusal.err


@pytest.mark.slow
def test_assembled_matrices_hold_the_colour(cli, summary):
    Path("line.toml").write_text(LINE + "[disturbance]\nlength = 2\n")
    cli("assemble", "line.toml", "--out", "assembled")
    Path("read.toml").write_text('[model]\nkind = "matrices"\nfile = "assembled/system.mat"\n')
    for name in ("line", "read"):
        cli("run", f"{name}.toml", "--out", name, "--set", "disturbance.time=2", *QUICK)
    assert summary("read")["ioc"]["cost"] == pytest.approx(summary("line")["ioc"]["cost"], rel=1e-6)
    assert h2flow.load("read").system.correlation_time == 2
    refusal = cli("run", "read.toml", "--set", "disturbance.length=1", status=2)
    assert "disturbance.length needs a mesh" in refusal.err


@pytest.mark.slow
def test_placed_matrices_are_filtered_once(cli, examples, summary):
    shutil.copytree(examples / "matrices", "matrices")
    case = shutil.copy(examples / "matrices.toml", ".")
    cli("place", case, "--out", "placed", "--set", "disturbance.time=2")
    cli("run", "placed/placed.toml", "--out", "again", *QUICK)
    wanted = summary("placed")["placement"]["cost"]
    assert summary("again")["ioc"]["cost"] == pytest.approx(wanted, rel=0.02)


def test_the_study_is_refused_by_name(cli):
    refusal = cli("study", "--set", "disturbance.time=1", status=2)
    assert "disturbance.time is not supported" in refusal.err


def test_a_case_takes_files_of_its_own_weights(cli):
    Bd = np.random.default_rng(0).standard_normal((39, 2))
    mmwrite("Bd.mtx", Bd)
    np.save("Cz.npy", Bd.T)
    Path("line.toml").write_text(LINE)
    cli("run", "line.toml", "--out", "own", "--set", "model.Bd=Bd.mtx", "--set", "model.Cz=Cz.npy")
    system = h2flow.load("own").system
    assert relative(system.W.factor, Bd) < 1e-14 and relative(system.Q.factor, Bd) < 1e-14
    refusal = cli("run", "line.toml", "--set", "model.Cz=Bd.mtx", status=2)
    assert "model.Cz is 39 x 2" in refusal.err and "transposed" in refusal.err


@pytest.fixture
def shaken_case(tmp_path):
    mesh = rectangle(10, 5, 3.0)
    points = np.pad(mesh.points, ((0, 0), (0, 1)))
    meshio.write(tmp_path / "mesh.vtu", meshio.Mesh(points, {"triangle": mesh.cells}))
    case = tomllib.loads(
        f"""
        model = {{ kind = "flow", mesh = "mesh.vtu", reynolds = {REYNOLDS} }}
        sensors = [{{ at = [1.5, 0.35] }}]
        design.problem = "oe"
        """
    )
    inflow = {"type": "inflow", "velocity": [1, 0], "profile": "parabolic"}
    case["model"]["boundaries"] = {
        "inlet": inflow | {"box": [-0.01, 0.01, -1, 2]},
        "floor": {"type": "wall", "box": [-1, 4, -0.01, 0.01]},
        "top": {"type": "wall", "box": [-1, 4, 0.99, 1.01]},
        "outlet": {"type": "outflow", "box": [2.99, 3.01, -1, 2]},
    }
    (tmp_path / "shaken.toml").write_text(tomli_w.dumps(case))
    return tmp_path / "shaken.toml"


@pytest.mark.slow
def test_a_series_of_grids_is_fitted_and_reported(cli, shaken_case, summary, monkeypatch):
    model, entries = shaken()[0].model, []
    for time, values in frames(0.5 * np.arange(20)):
        fields = {"velocity": np.pad(values, ((0, 0), (0, 1)))}
        grid = meshio.Mesh(np.pad(model.nodes, ((0, 0), (0, 1))), model.cells, fields)
        meshio.write(f"{time}.vtu", grid)
        entries.append(f'<DataSet timestep="{time}" file="{time}.vtu"/>')
    listing = f'<VTKFile type="Collection"><Collection>{"".join(entries)}</Collection></VTKFile>'
    Path("flow.pvd").write_text(listing)
    command = "run", shaken_case, "--out", "run", "--set", "disturbance.snapshots=flow.pvd:velocity"
    monkeypatch.setenv("H2FLOW_NO_REPORT", "0")
    out = " ".join(cli(*command).out.split())
    facts = summary("run")["disturbance"]["snapshots"]
    assert facts["frequencies"][0] == pytest.approx(OMEGA, rel=0.01)
    for text in (out, Path("run/report.html").read_text("utf-8")):
        assert "mean of 15 snapshots" in text and "Missed by its modes, in the last 5" in text
    assert h2flow.load("run").system.filter_states == facts["states"]

    monkeypatch.setenv("H2FLOW_NO_REPORT", "1")
    shutil.copy("0.5.vtu", "9.5.vtu")
    assert "disturbance.snapshots" in cli(*command, status=2).err


@pytest.mark.slow
def test_numbered_files_of_piv_need_their_interval(cli, shaken_case, summary):
    nodes = shaken()[0].model.nodes
    is_seen = nodes[:, 0] < 2
    for number, (_, values) in enumerate(frames(0.5 * np.arange(16)), 1):
        rows = np.hstack([20 * nodes, 0.4 * values])[is_seen]
        np.savetxt(f"B{number}.txt", rows, header="x y u v", comments="")
    keys = {"snapshots": "B*.txt", "data.length_factor": 0.05, "data.velocity_factor": 2.5}
    command = ["assemble", shaken_case, "--out", "out"]
    for key, value in keys.items():
        command += ["--set", f"disturbance.{key}={value}"]
    assert "disturbance.data.time_factor is required" in cli(*command, status=2).err
    refusal = cli(*command, "--set", "disturbance.data.time_factor=1", status=2)
    assert "Set data.interval" in refusal.err
    cli(*command, "--set", "disturbance.data.interval=0.5")
    facts = summary("out")["disturbance"]["snapshots"]
    assert facts["frequencies"][0] == pytest.approx(OMEGA, rel=0.01) and facts["coverage"] < 0.7
    refusal = cli("assemble", shaken_case, "--set", "disturbance.snapshots=C*.txt", status=2)
    assert "disturbance.snapshots" in refusal.err and "no file has such a name" in refusal.err
