"""What ``h2flow export`` writes for a rig, in the model's units and in SI."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from attrs import evolve
from scipy.io import loadmat

import h2flow
from h2flow.cli import main
from h2flow.interfaces import Mesh
from h2flow.loops import as_state_space
from h2flow.models import signals_of, steady_readings
from h2flow.report._controller import section
from h2flow.report._page import Link, Table
from h2flow.rig import RigOptions
from support import walls
from support.flows import POISEUILLE, rectangle
from support.rig import Program, deploy, error_of, needs_compiler, stepped
from support.wall_cases import blown_channel

LENGTH, SPEED, DENSITY = 0.02, 0.5, 998.0
SCALES = "--length", LENGTH, "--speed", SPEED, "--density", DENSITY
EXPORT = "export", "out", "--order", 3, "--sample-time", 0.01, "--no-reynolds-range"


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    changes = {"evaluation.spectra": False, "evaluation.maps": False, "sensors.0.name": "Balance"}
    case = blown_channel(folder, bandwidth=4)
    h2flow.run(case, folder / "out", overrides=changes)
    assert main([str(folder / word if word == "out" else word) for word in EXPORT]) == 0
    return case


@pytest.fixture
def case(designed, tmp_path, cli):
    """The case file, with a copy of its results in ``out``."""
    shutil.copytree(designed.parent / "out", tmp_path / "out")
    text = designed.read_text(encoding="utf-8")
    yield designed
    designed.write_text(text, encoding="utf-8")


def test_the_reduced_plant_is_not_taken_for_a_controller(case, cli):
    refusal = cli("simulate", "out", "--controller", "out/reduced_plant.mat", status=2).err
    assert "holds a reduced-order plant" in " ".join(refusal.split())


def test_the_files_explain_the_controller(case):
    result, found = h2flow.load("out"), json.loads(Path("out/controller.json").read_text())
    assert [(s["label"], s["name"], s["kind"]) for s in found["inputs"] + found["outputs"][:1]] == [
        ("y1", "Balance", "force"),
        ("y2", "y2", "shear"),
        ("q1", "q1", "jet"),
    ]
    steady, K = steady_readings(result.system), result.controller(sampled=True)
    assert [s["steady"] for s in found["inputs"]] == steady.tolist() == K.steady.tolist()
    assert steady.all() and found["inputs"][1]["at"] == [2.2, 1]
    assert error_of(np.array(found["test"]["outputs"]), stepped(K, found["test"]["inputs"])) < 1e-14
    assert loadmat("out/controller.mat", simplify_cells=True)["input_names"][0] == "Balance"
    plant = as_state_space(h2flow.Controller.load("out/reduced_plant.mat"))
    expected = walls.response(result.system, 2.0)
    np.testing.assert_allclose(plant.response_at(2j), expected, atol=1e-4 * abs(expected).max())
    blocks = section(result).blocks
    assert any("Balance" in row for b in blocks if isinstance(b, Table) for row in b.rows)
    links = {block.path for block in blocks if isinstance(block, Link)}
    assert {"controller.fmu", "controller.c"} < links
    assert all(Path("out", link).exists() for link in links)


@pytest.mark.slow
@needs_compiler
def test_si_units_cost_no_search_and_are_never_dropped_unasked(case, cli):
    assert "export.rig.length was not set" in cli(*EXPORT, *SCALES, status=2).err
    done = cli(*EXPORT, *SCALES, "--overwrite")
    assert "reduction: reusing" in done.err and "2500 Hz" in " ".join(done.out.split())
    assert "export.rig.length was 0.02" in cli(*EXPORT, status=2).err
    K, load = h2flow.load("out").controller(sampled=True), h2flow.Controller.load
    y = np.array([DENSITY * SPEED**2 * LENGTH, DENSITY * SPEED**2])
    q = np.array([SPEED, DENSITY * SPEED**2 * LENGTH])
    readings = K.steady + np.random.default_rng(0).standard_normal((30, 2))
    expected = q * stepped(K, readings)
    for name in ("controller.json", "controller_discrete_si.mat"):
        assert error_of(stepped(load(f"out/{name}"), y * readings), expected) < 1e-12
    assert error_of(Program("out").follow(y * readings)[0], expected) < 1e-12

    def poles(end):
        plant, law = (load(f"out/{name}{end}.mat") for name in ("reduced_plant", "controller"))
        return np.sort(np.abs(as_state_space(plant).feedback(as_state_space(law)).poles()))

    np.testing.assert_allclose(poles("_si"), poles("") * SPEED / LENGTH, rtol=1e-5)


@pytest.mark.slow
def test_the_rig_table_is_read_as_it_is_now(case, cli, summary):
    rig = {"length": 2, "speed": 4, "density": 1, "steady": [10, 20]}
    case.write_text(case.read_text(encoding="utf-8") + tomli_w.dumps({"rig": rig}), "utf-8")
    cli(*EXPORT, "--name", "lab", "--speed", 8)
    found = summary("out")["exports"]["lab"]["rig"]
    assert found["sample_time"] == 0.0025 and [s["steady"] for s in found["inputs"]] == [10, 20]
    assert summary("out")["rig"]["units"] == "model"
    links = [block.path for block in section(h2flow.load("out")).blocks if isinstance(block, Link)]
    assert "export-lab/openfoam/controllerDict" in links


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--length 1", "rig.speed is required"),
        ("--length 1 --speed 2", "rig.density is required for SI units: y1 is in N/m"),
        ("--length 0 --speed 2", "--length = 0.0 must be a positive"),
        ("--length 1e200 --speed 2", "--length = 1e+200 must lie between"),
    ],
)
def test_bad_scales_are_refused_before_any_work(case, cli, flags, cause):
    (message,) = cli(*EXPORT, *flags.split(), status=2).err.splitlines()
    assert cause in message


def test_an_edited_source_is_not_replaced(case, cli):
    Path("out/controller.c").write_text("/* Mine. */")
    assert "controller.c has changed" in cli(*EXPORT, status=2).err


def test_the_units_are_those_of_the_same_flow_posed_in_metres():
    model = walls.wake().with_devices(walls.SENSORS, walls.actuators()[1:]).model
    mesh, time = model.mesh, LENGTH / SPEED

    def scaled(part):
        keys = {"at": part.at and np.multiply(LENGTH, part.at)}
        keys["width"] = part.width and LENGTH * part.width
        if isinstance(part, h2flow.Actuator):
            keys["slots"] = part.slots and [*map(scaled, part.slots)]
            keys["bandwidth"] = part.bandwidth and part.bandwidth / time
        return evolve(part, **keys)

    conditions = {
        name: evolve(c, velocity=c.velocity and np.multiply(SPEED, c.velocity))
        for name, c in model.problem.conditions.items()
    }
    system, rig = model.with_devices(), RigOptions(length=LENGTH, speed=SPEED, density=1.0)
    in_metres = h2flow.flow(
        Mesh.from_cells(LENGTH * mesh.points, mesh.cells, mesh.boundaries),
        1 / rig.viscosity(system),
        conditions,
        [*map(scaled, model.sensors)],
        [*map(scaled, model.actuators)],
    )
    y, q = (rig.factors(system, signals) for signals in signals_of(system))
    np.testing.assert_allclose(steady_readings(in_metres) / y, steady_readings(system), atol=1e-6)
    found = walls.response(in_metres, 0.7 / time) * q / y[:, None]
    np.testing.assert_allclose(found, walls.response(system, 0.7), rtol=1e-4, atol=1e-7)


def test_no_code_guesses_the_pressure_of_a_supplied_flow(tmp_path):
    tap, force = h2flow.Sensor((1, 0), kind="pressure"), h2flow.Actuator((1, 0.5), "u")
    parabola = lambda x, y: (4 * y * (1 - y), 0 * x)  # noqa: E731
    system = h2flow.flow(rectangle(), 20, POISEUILLE, tap, force, base_flow=parabola)
    K = h2flow.Controller(
        [[0.5]], [[1]], [[1]], [[0]], sample_time=1, steady=steady_readings(system)
    )
    assert "rig.steady" in deploy(tmp_path, K, system)["omitted"]
    assert [path.name for path in tmp_path.iterdir()] == ["controller.json"]
    assert "omitted" not in deploy(tmp_path, K, system, steady=[0.4])
    assert h2flow.Controller.load(tmp_path / "controller.json").steady == [0.4]


@pytest.mark.slow
@needs_compiler
def test_the_c_code_follows_a_simulation_of_the_flow_through_saturation(case, cli):
    cli(*EXPORT, "--name", "held", "--actuator-limit", 0.002)
    run = "--export held --controller sampled --amplitude 0.3 --duration 3 --time-step 0.01"
    cli("simulate", "out", "--nonlinear", *run.split(), "--frames", 0)
    with np.load("out/simulation-held-sampled/history.npz") as history:
        readings = history["y"][:-1] + h2flow.load("out").controller("held").steady
        inputs = history["q"][1:]
    assert 0.05 < (np.abs(inputs) == 0.002).any(axis=1).mean() < 0.95
    for single, bound in ((False, 1e-12), (True, 1e-4)):
        assert error_of(Program("out/export-held", single).follow(readings)[0], inputs) < bound


def test_what_openfoam_cannot_do_is_named_and_the_rest_is_written(tmp_path):
    probe, force = h2flow.Sensor((1, 0.5), "u"), h2flow.Actuator((1, 0.5), "u")
    girdle = h2flow.Sensor((-0.5, 0), width=2.0, kind="shear")
    systems = {
        "spanwise_wavenumber": h2flow.flow(
            rectangle(), 20, POISEUILLE, probe, force, spanwise_wavenumber=1
        ),
        "y1 (shear) reaches half way round": walls.wake().with_devices(girdle, force),
    }
    for cause, system in systems.items():
        K = h2flow.Controller([[0.5]], [[1]], [[1]], [[0]], sample_time=1)
        assert cause in deploy(tmp_path, K, system)["omitted"]
    assert (tmp_path / "controller.c").exists() and not (tmp_path / "openfoam").exists()
