"""The commands, with devices on walls and with noise and penalty as lists."""

import csv
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from PIL import Image
from scipy.sparse.linalg import spsolve

import h2flow
from h2flow.cli import main
from h2flow.io._case import read_case
from h2flow.models._cylinder import cylinder_problem
from h2flow.models._model import checked_layout
from support.flows import eigenvalues_near, example_flow
from support.general import Generalised, h2_squared
from support.reports import WALL, Page, assert_nothing_is_cut_off
from support.wall_cases import NOISE, PENALTY, blown_channel, every_device

COSTS_ONLY = {"evaluation.spectra": False, "evaluation.maps": False}


def dense_cost(system, noise, penalty):
    plant = Generalised(system, noise, penalty)
    return h2_squared(*plant.closed(plant.compensator(*plant.gains())))


def as_matrices(cli, case, noise, penalty):
    """The run of a case's system.mat."""
    cli("assemble", case, "--out", "assembled")
    Path("read.toml").write_text(
        '[model]\nkind = "matrices"\nfile = "assembled/system.mat"\n'
        f"[design]\nsensor_noise = {noise}\ncontrol_penalty = {penalty}\n"
    )
    return h2flow.run("read.toml", overrides=COSTS_ONLY | {"evaluation.tolerance": 0.03})


def assert_same_gains(first, second):
    for found, expected in ((first.Kf, second.Kf), (first.Kr, second.Kr)):
        np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("bandwidth", [pytest.param(None, marks=pytest.mark.slow), 4])
def test_the_assembled_system_is_the_same_problem(cli, tmp_path, bandwidth):
    case = blown_channel(tmp_path, bandwidth)
    flow = h2flow.run(case, overrides=COSTS_ONLY)
    read = as_matrices(cli, case, [0.1, 0.02], [0.2, 0.1])
    assert read.system.D is not None and (read.system.Dz is None) == bool(bandwidth)
    assert_same_gains(read.design, flow.design)
    expected = dense_cost(flow.system, [0.1, 0.02], [0.2, 0.1])
    for result in (flow, read):
        assert result.summary["ioc"]["cost"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("actuators.0.bandwidth", [1, 20]),
        ("actuators.0.slots.0.width", [1.0, 1.3]),
        ("design.sensor_noise", [[0.01, 1], 0.3]),
    ],
)
def test_a_sweep_gives_each_case_its_own_optimum(cli, tmp_path, summary, key, values):
    case, varied = blown_channel(tmp_path, 4), f"{key}={','.join(map(str, values))}"
    cli("sweep", case, "--out", "out", "--vary", varied, "--set", "evaluation.spectra=false")
    rows, model = summary("out")["sweep"]["rows"], h2flow.load("out").system.model
    assert [row["values"][key] for row in rows] == values
    for row, value in zip(rows, values, strict=True):
        own = read_case(case, {key: value})
        system, design = model.with_devices(own.sensors, own.actuators), own.design
        expected = dense_cost(system, design.sensor_noise, design.control_penalty)
        assert row["ioc"]["cost"] == pytest.approx(expected, rel=1e-6)
    assert rows[0]["ioc"]["cost"] != pytest.approx(rows[1]["ioc"]["cost"], rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["run", "--set", "design.sensor_noise=[1, 2]"], "lists 2 values, but the system needs 7"),
        (
            ["sweep", "--vary", "beta=1,[1]"],
            "penalty = [1.0] lists 1 value, but the system needs 5",
        ),
    ],
)
def test_a_list_of_the_wrong_length_is_refused_before_the_base_flow(cli, tmp_path, flags, message):
    (line,) = cli(flags[0], every_device(tmp_path), *flags[1:], status=2).err.splitlines()
    assert message in line and "every.toml: design." in line
    assert not list(tmp_path.rglob("*.npz"))


def test_the_jets_example_fits_its_mesh(examples):
    case = read_case(examples / "jets.toml")
    problem = cylinder_problem(case.model.reynolds, **case.model.meshing)
    _, (jet,) = checked_layout(problem, case.sensors, case.actuators)
    top, bottom = (problem.walls.velocity(jet)[problem.mesh.nodes[:, 1] * s > 0] for s in (1, -1))
    assert [top[:, 1].max(), bottom[:, 1].max()] == pytest.approx([1, 1], rel=0.05)


@pytest.mark.slow
def test_the_pinball_starts_to_shed_near_re_18():
    model = example_flow("pinball")[0].model
    (below,), (above,) = (eigenvalues_near(model.at_reynolds(re), 0.05 + 0.5j) for re in (17, 20))
    assert below.real < 0 < above.real


@pytest.mark.slow
def test_a_jet_with_no_lag_moves_the_wall_in_the_report(cli, tmp_path):
    result = h2flow.run(blown_channel(tmp_path), "out")
    cli("simulate", "out", "--ensemble", 4)
    cli("sweep", "channel.toml", "--out", "out", "--vary", "beta=[1, 2],[2, 1]")
    cli("report", "out")
    page, system = Page("out"), result.system
    assert "direct terms" in page.text and "Dz, from the actuators" in page.text
    assert WALL in page.texts("td") and "agree with J" in page.text
    fields = meshio.read("out/fields.vtu").point_data
    unit = system.model.problem.walls.velocity(system.model.actuators[0])[:, 1]
    slot = unit != 0
    q = -result.design.Kr[0] @ result.evaluation.fic.peak.response
    found = fields["response_fic_real"] + 1j * fields["response_fic_imag"]
    assert abs(q) > 1e-3
    np.testing.assert_allclose(found[slot, 1], q * unit[slot], rtol=1e-5)
    assert not fields["forcing_fic_real"][slot].any() and not fields["Kr_actuator_1"][slot].any()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walls")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("H2FLOW_NO_REPORT", "1")
        assert main(["run", str(every_device(folder)), "--out", str(folder / "out")]) == 0
    return folder


@pytest.fixture
def wake(finished, cli, tmp_path):
    """A copy of the cylinder's run with every kind of device, as ``out``."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    return h2flow.load("out")


@pytest.mark.slow
def test_a_loaded_wake_has_its_devices_and_matches_its_matrices(cli, wake):
    model = wake.system.model
    assert model.actuators[0].slots[1].sign == -1 and model.sensors[1].boundary == "cylinder"
    assert wake.system.unknowns == len(model.base_flow) + 4
    assert wake.design.options.sensor_noise == tuple(NOISE)
    read = as_matrices(cli, "every.toml", NOISE, PENALTY)
    assert_same_gains(read.design, wake.design)
    first, second = read.summary["ioc"], wake.summary["ioc"]
    assert abs(first["cost"] - second["cost"]) < 3 * (first["cost_error"] + second["cost_error"])


@pytest.mark.slow
def test_modes_and_resolvent_are_those_of_the_flow_without_devices(cli, wake):
    cli("modes", "every.toml", "--out", "out")
    cli("resolvent", "every.toml", "--out", "out", "--omega", 0.8)
    system, bare = wake.system, wake.system.model.with_devices([], [])
    with np.load("out/modes.npz") as modes, np.load("out/resolvent.npz") as resolvent:
        assert modes["values"][0] == pytest.approx(eigenvalues_near(bare, 0.2 + 0.8j)[0])
        gain, forcing = resolvent["gains"][0, 0], resolvent["forcing"][0][:, 0]
    assert gain == pytest.approx(h2flow.resolvent(bare, 0.8).gains[0, 0], rel=1e-4)
    response = spsolve((0.8j * system.E - system.A).tocsc(), system.W.apply(forcing[:, None]))
    assert np.vdot(response, system.E @ response).real == pytest.approx(gain, rel=1e-3)


@pytest.mark.slow
def test_a_run_goes_on_with_its_lags_and_is_reported_with_its_walls_motion(cli, wake):
    short = ("simulate", "out", "--nonlinear", "--duration", 1, "--time-step", 0.05)
    cli(*short, "--amplitude", 0.1, "--frames", 2, "--name", "first")
    cli(*short, "--start", "first", "--frames", 0, "--name", "second")
    first, second = (
        list(csv.DictReader(Path(f"out/simulation-{name}/history.csv").read_text().splitlines()))
        for name in ("first", "second")
    )
    assert float(second[0]["energy"]) == pytest.approx(float(first[-1]["energy"]), rel=1e-8)

    model, lags = wake.system.model, np.load("out/simulation-first/history.npz")["lags"]
    walls = model.problem.walls
    expected = sum(a * walls.velocity(d) for a, d in zip(lags, model.actuators[:3], strict=False))
    on_wall = expected.any(axis=1)
    velocity = meshio.read("out/simulation-first/flow-0002.vtu").point_data["velocity"]
    assert abs(expected).max() > 1e-3
    np.testing.assert_allclose(velocity[on_wall, :2], expected[on_wall], atol=1e-7)
    with Image.open("out/simulation-first/vorticity.gif") as animation:
        assert animation.n_frames == 3

    cli("report", "out")
    page = Page("out")
    assert "(1, 2, 0.5, 0.3, 0.4), signal by signal" in page.text
    assert {"wall-devices", "simulation-second.vorticity"} <= set(page.figures)
    assert_nothing_is_cut_off(h2flow.load("out"), only=("wall-devices", "base-flow"))


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [None, 4])
def test_the_exported_controller_has_the_cost_that_is_claimed(cli, tmp_path, summary, bandwidth):
    result = h2flow.run(blown_channel(tmp_path, bandwidth), "out", overrides=COSTS_ONLY)
    cli("export", "out", "--no-reynolds-range")
    plant = Generalised(result.system, [0.1, 0.02], [0.2, 0.1])
    cost = h2_squared(*plant.closed(h2flow.Controller.load(Path("out/controller.mat"))))
    assert summary("out")["controller"]["cost"] == pytest.approx(cost, rel=1e-5)


@pytest.mark.slow
def test_place_moves_a_slot_and_a_shear_sensor_and_draws_them(cli, tmp_path, summary):
    flags = ["--set", "placement.map=5", "--set", "placement.fixed_actuators=[1]"]
    printed = cli("place", blown_channel(tmp_path, bandwidth=5), "--out", "out", *flags).out
    found = summary("out")["placement"]
    ((x, y),), (force, shear) = found["actuators"][0], found["sensors"]
    assert force is None and "its wall" in printed
    assert (y, shear[1]) == (0, 1) and x != 0.8 and shear[0] != 2.2
    cli("report", "out")
    assert "a whole wall" in Page("out").texts("td")
    with open("out/placement_map.csv") as file:
        rows = {(row["device"], row["y"]) for row in csv.DictReader(file)}
    assert rows == {("sensors[1]", "1"), ("actuators[0].slots[0]", "0")}
    placed = h2flow.run("out/placed.toml", "again", overrides=COSTS_ONLY)
    assert placed.summary["ioc"]["cost"] == pytest.approx(found["cost"], rel=1e-6)
