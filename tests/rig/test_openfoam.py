"""The function object, built and run in OpenFOAM. Run by `make test-openfoam`."""

import os
import shutil

import numpy as np
import pytest
from attrs import evolve

import h2flow
from h2flow import Actuator, Sensor, Slot
from h2flow.models import Signal, signals_of, steady_readings
from h2flow.rig import RigOptions
from support import volumes, walls
from support.flows import EXAMPLES, INFLOW, example_flow, rectangle
from support.openfoam import SCHEMES, SOLUTION, mesh_ring, run, write, write_field
from support.rig import HOSTILE, deploy, error_of, stepped

pytestmark = [
    pytest.mark.openfoam,
    pytest.mark.skipif("H2FLOW_OPENFOAM" not in os.environ, reason="run `make test-openfoam`"),
]
REYNOLDS, SPIN = 10, 0.4
SENSORS = [
    Sensor((1.5, 0.3), name=HOSTILE[0]),
    Sensor((1.0, 1.0), "v", 0.3, name=HOSTILE[1]),
    Sensor(kind="force", boundary="body", name=HOSTILE[2]),
    Sensor((-0.3, -0.4), kind="pressure", boundary="body", name=HOSTILE[3]),
    Sensor((0.4, -0.3), width=0.3, kind="pressure"),
    Sensor((-1.0, 0.5), kind="pressure"),
    Sensor((0.14, -0.48), width=0.3, kind="shear"),
]
ON_BODY = {"boundary": "body", "bandwidth": 5}
JET = Actuator(kind="jet", slots=[Slot((0.14, 0.48), 0.4)], **ON_BODY)
PAIR = [Slot((-0.4, 0.3), 0.3), Slot((0.48, 0.14), 0.3, -1)]
ON_WALL = [
    JET,
    Actuator(kind="jet", slots=PAIR, profile="cosine", **ON_BODY),
    Actuator(kind="rotation", **ON_BODY),
]
FORCE = Actuator((0.9, -0.9), "v", 0.25)
UNENDING = SOLUTION.replace("p 1e-5; U 1e-6;", "")
TRANSIENT = """solvers { ".*" { solver PBiCGStab; preconditioner diagonal; tolerance 1e-13; }
"p.*" { solver PCG; preconditioner DIC; tolerance 1e-13; } }
PISO { nCorrectors 2; } PIMPLE { nCorrectors 2; }"""


def idle(system, sample_time=1.0):
    """A controller that only reads."""
    sensors, actuators = len(system.C), system.B.shape[1]
    zeros = map(np.zeros, [(1, 1), (1, sensors), (actuators, 1), (actuators, sensors)])
    return h2flow.Controller(*zeros, sample_time=sample_time, steady=steady_readings(system))


def pushing(system, output, value, sample_time=1.0):
    """One that holds an output at its limit, whatever it reads."""
    K = idle(system, sample_time)
    D = np.outer(np.arange(len(K.D)) == output, np.arange(len(K.steady)) == 0)
    return evolve(K, D=D, steady=K.steady - 1e3, limit=value)


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    """A case of a turning cylinder, and h2flow's model of the same flow."""
    case = tmp_path_factory.mktemp("ring")
    mesh_ring(case)
    conditions = {"inlet": INFLOW, "outlet": "outflow", "body": {"type": "wall", "rotation": SPIN}}
    return case, h2flow.flow(case, REYNOLDS, conditions).model


@pytest.fixture(scope="module")
def install(ring, tmp_path_factory):
    """Puts a controller in a case. One build of the library serves them all."""
    folder, system = tmp_path_factory.mktemp("build"), ring[1].with_devices(SENSORS[0], JET)
    deploy(folder, idle(system), system)
    assert "warning" not in run(folder, "sh", "openfoam/Allwmake")

    def install(case, controller, system, **options):
        deploy(case / "export", controller, system, **options)
        shutil.copytree(case / "export/openfoam", case / "h2flow", dirs_exist_ok=True)
        shutil.copy(folder / "openfoam/libh2flowController.so", case / "h2flow")

    return install


def fill(case, viscosity=1 / REYNOLDS, speed=1.0, body="noSlip"):
    inflow = f"uniform ({speed} 0 0)"
    write(case, "constant/transportProperties", f"transportModel Newtonian; nu {viscosity};")
    write(case, "constant/turbulenceProperties", "simulationType laminar;")
    write_field(case, "0/U", inflow, inlet=f"fixedValue; value {inflow}", body=body)
    write_field(case, "0/p", "uniform 0", outlet="fixedValue; value uniform 0")


@pytest.fixture
def case(ring, tmp_path):
    """The ring, for a solver that steps in time."""
    case = shutil.copytree(ring[0], tmp_path / "case")
    fill(case)
    write(case, "system/fvSchemes", SCHEMES.replace("steadyState", "Euler"))
    write(case, "system/fvSolution", TRANSIENT)
    return case


def solve(case, solver, end, step, entries="", more="", control="", ranks=1, fails=False):
    """Go on to that time. Returns what the solver printed."""
    write(
        case,
        "system/controlDict",
        f"startFrom latestTime; stopAt endTime; endTime {end}; deltaT {step}; writeControl runTime;"
        f"writeInterval {end}; writeFormat binary; writePrecision 14; {control}\nfunctions {{\n"
        f'#include "<case>/h2flow/controllerDict"\ncontroller {{ {entries} }} {more} }}',
    )
    if ranks == 1:
        return run(case, solver, fails=fails)
    if not (case / "processor0").exists():
        cut = "method simple; coeffs { n (2 1 1); }"  # It passes through the body.
        write(case, "system/decomposeParDict", f"numberOfSubdomains 2; {cut}")
        run(case, "decomposePar")
    # conda-forge's package looks for this library in a folder of another name.
    parallel = "LD_PRELOAD={H2FLOW_OPENFOAM}/lib/mpich-3.3/libPstream.so".format_map(os.environ)
    return run(case, "mpiexec", "-n", ranks, "env", parallel, solver, "-parallel")


def history(case):
    """The rows of all its runs, in the order of time."""
    paths = (case / "postProcessing/controller").glob("*/history.csv")
    rows = np.vstack([np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2) for path in paths])
    return rows[np.argsort(rows[:, 0])]


def test_every_kind_of_device_acts_as_in_the_model(ring, install, tmp_path):
    """In SI units, upside down, and away from the origin."""
    rig = {"length": 0.02, "speed": 0.005, "density": 998.0}
    options, system = RigOptions(**rig), ring[1].with_devices(SENSORS, [*ON_WALL, FORCE])
    case, size = shutil.copytree(ring[0], tmp_path / "case"), 0.02
    run(case, "transformPoints", "-rotate-x", 180)
    run(case, "transformPoints", "-translate", "(5 -2 0)", "-scale", rig["length"])
    fill(case, options.viscosity(system), rig["speed"], "fixedValue; value uniform (0 0 0)")
    write(case, "system/fvSolution", UNENDING)
    readings, _ = signals_of(system)
    found, place = [], "origin (0.1 -0.04 0); yAxis (0 -1 0);"
    for output in range(-1, 4):
        install(case, pushing(system, output, size, 1 / options.time), system, **rig)
        shutil.rmtree(case / "postProcessing", ignore_errors=True)
        # The first run pushes nothing. Only it is saved, and the others go on from it.
        printed = solve(case, "simpleFoam", 300 if output < 0 else 600, 1, place)
        found.append(history(case)[-1, 1 : 1 + len(readings)] / options.factors(system, readings))
    assert all(f"{signal.label}: {signal.name}\n" in printed for signal in readings)
    np.testing.assert_allclose(found[0], steady_readings(system), rtol=0.04, atol=0.025)
    gains, expected = np.subtract(found[1:], found[0]).T / size, walls.response(system, 0).real
    assert (np.abs(gains - expected) < 0.06 * np.abs(expected) + 0.02 * abs(expected).max(0)).all()


@pytest.mark.parametrize(
    ("body", "ranks"), [("noSlip", 2), ("fixedValue; value uniform (0 0 0)", 1)]
)
def test_it_follows_the_controller_across_a_restart_and_on_two_ranks(
    ring, install, case, body, ranks
):
    system, rng = ring[1].with_devices(SENSORS, ON_WALL), np.random.default_rng(0)
    A, B, C, D, Baw = map(rng.standard_normal, [(4, 4), (4, 9), (3, 4), (3, 9), (4, 3)])
    known = {"Baw": Baw / 10, "limit": 0.08, "steady": steady_readings(system), "delay": 0.05}
    K = h2flow.Controller(0.8 * np.eye(4) + A / 20, B / 50, C, D / 50, sample_time=0.04, **known)
    fill(case, body=body)
    install(case, K, system)
    parted, entries = shutil.copytree(case, case.with_name("parted")), "switchOn 0.08;"
    solve(case, "icoFoam", 0.6, 0.01, entries)
    time, readings, outputs = np.hsplit(whole := history(case), [1, 10])
    np.testing.assert_allclose(time.ravel(), 0.04 * np.arange(16))
    assert not outputs[:2].any() and 0.1 < (np.abs(outputs) == K.limit).mean() < 0.9
    assert error_of(outputs[2:], stepped(K, readings[2:])) < 1e-12

    if ranks == 1:  # Then it also lies in the plane of x and z.
        run(parted, "transformPoints", "-rotate-x", 90)
        entries += "yAxis (0 0 1);"
    solve(parted, "icoFoam", 0.3, 0.01, entries, ranks=ranks)  # It ends between two samples.
    assert "from its saved state" in solve(parted, "icoFoam", 0.6, 0.01, entries, ranks=ranks)
    assert error_of(history(parted), whole) < 1e-6


def flow_rate(patch):
    return (
        "rate { type surfaceFieldValue; libs (fieldFunctionObjects); regionType patch; "
        f"name {patch}; operation sum; fields (phi); writeFields false; }}"
    )


def blown(case):
    """The times, and the rate at which fluid enters through that patch."""
    return np.loadtxt(case / "postProcessing/rate/0/surfaceFieldValue.dat").T * [[1], [-1]]


def test_a_jet_has_its_flow_rate_lag_and_delay_under_an_adjustable_step(ring, install, case):
    system = ring[1].with_devices(SENSORS[0], JET)
    install(case, evolve(pushing(system, 0, 0.5, 0.05), delay=0.07), system)
    adjustable = "adjustTimeStep true; maxCo 0.4; timePrecision 12;"
    solve(case, "pimpleFoam", 0.4, 0.003, more=flow_rate("body"), control=adjustable)
    time, found = blown(case)
    value = 0.5 * -np.expm1(-JET.bandwidth * np.maximum(time - 0.07, 0))
    assert np.ptp(np.diff(time)) > 0.005
    np.testing.assert_allclose(found, 2 / 3 * 0.4 * 0.3 * value, atol=1e-10)
    np.testing.assert_allclose(np.diff(history(case)[:, 0]), 0.05)


def mesh_brick(case, cells, ends):
    """[0, 2] x [0, 1] x [0, 1], for simpleFoam."""
    corners = " ".join(f"({x} {y} {z})" for z in (0, 1) for y in (0, 1) for x in (0, 2))
    sides = {"left": "0 2 6 4", "right": "1 3 7 5", "bottom": "0 1 5 4", "top": "2 3 7 6"}
    patches = " ".join(f"{name} {{ type wall; faces (({f})); }}" for name, f in sides.items())
    write(
        case,
        "system/blockMeshDict",
        f"vertices ({corners}); blocks (hex (0 1 3 2 4 5 7 6) ({cells}) simpleGrading (1 1 1)); "
        f"boundary ({patches}); defaultPatch {{ name ends; type {ends}; }}",
    )
    write(case, "system/controlDict", "deltaT 1; writeControl timeStep; writeInterval 1;")
    write(case, "system/fvSchemes", SCHEMES)
    write(case, "system/fvSolution", f"{UNENDING} SIMPLE {{ pRefCell 0; pRefValue 5; }}")
    run(case, "blockMesh")


def test_in_a_closed_box_whose_walls_have_other_names(install, tmp_path):
    """The pressure is counted from its mean, and the slots must balance exactly."""
    box = {"type": "wall", "box": [-1, 3, -1, 0]}
    conditions = {"floor": box, "left": "wall", "right": "wall", "top": "wall"}
    sensors = [Sensor((1.0, 0), kind="pressure"), Sensor((1.6, 0.5), kind="pressure")]
    slots = [Slot((0.43, 0), 0.3), Slot((1.55, 0), 0.3, -1)]
    jet = Actuator(kind="jet", boundary="floor", slots=slots, profile="uniform", bandwidth=1)
    actuators = [jet, Actuator((0.8125, 0.5125), "u")]
    system = h2flow.flow(
        rectangle(30, 12), 1, conditions, [*sensors, Sensor((1.3, 0.3))], actuators
    )
    expected = walls.response(system, 0).real
    for output in range(2):
        mesh_brick(case := tmp_path / str(output), "80 40 1", "empty")
        fill(case, 1)
        still = dict.fromkeys(["left", "right", "bottom", "top"], "noSlip")
        write_field(case, "0/U", "uniform (0 0 0)", ends="empty", **still)
        write_field(case, "0/p", "uniform 0", ends="empty")
        install(case, pushing(system, output, 0.01), system)
        solve(case, "simpleFoam", 300, 1)
        found = history(case)[-1, 1:5] / 0.01
        np.testing.assert_allclose(found, expected[:, output], rtol=0.06, atol=0.01)


def test_an_estimator_only_records(ring, install, case):
    system, outputs = ring[1].with_devices(SENSORS[0], JET), [Signal("a1", kind="amplitude")]
    K = h2flow.Controller([[0.5]], [[1, 2]], [[3]], [[0, 1]], sample_time=0.01, steady=[1, 0])
    install(case, K, system, outputs=outputs)
    solve(case, "icoFoam", 0.05, 0.01, more=flow_rate("body"))
    assert error_of(history(case)[:, 3:], stepped(K, history(case)[:, 1:3])) < 1e-12
    assert not blown(case)[1].any()


def test_in_three_dimensions_it_reads_poiseuilles_flow_and_blows_a_round_jet(install, tmp_path):
    jet = Actuator(kind="jet", boundary="bottom", slots=Slot((0.6, 0, 0.5), 0.9), bandwidth=1e3)
    system, case = volumes.channel().with_devices(volumes.SENSORS, jet), tmp_path
    mesh_brick(case, "16 20 6", "patch")
    nu = 1 / system.model.reynolds
    fill(case, nu)
    write_field(case, "0/U", "uniform (0 0 0)", bottom="noSlip", top="noSlip", ends="slip")
    drop = {"left": f"fixedValue; value uniform {16 * nu}", "right": "fixedValue; value uniform 0"}
    write_field(case, "0/p", "uniform 0", **drop)
    install(case, pushing(system, 0, 0.1), system)
    solve(case, "simpleFoam", 402, 1, "switchOn 400;", flow_rate("bottom"))
    steady = steady_readings(system)
    np.testing.assert_allclose(history(case)[400, 1:-1], steady, rtol=0.02, atol=1e-4)
    assert blown(case)[1, -1] == pytest.approx(0.1 * np.pi / 8 * 0.9**2)


@pytest.mark.parametrize(
    ("actuator", "change", "cause"),
    [
        (FORCE, {}, "body-force actuator needs a solver that has fvOptions"),
        (JET, {"step": 0.03}, "must divide the sample time"),
        (JET, {"entries": "origin (3 0 0);"}, "No wall that faces"),
        (JET, {"entries": "yAxis (0 0 1);"}, "no extent along z"),
        (JET, {"entries": "timeStart 0.05;"}, "To start later, set switchOn"),
        (ON_WALL[2], {"entries": 'outputs { q1 { patch "hull"; } }'}, "no patch"),
        (ON_WALL[2], {"entries": "origin (0.3 0 0);"}, "not round"),
        (JET, {"body": "slip"}, "must be noSlip or fixedValue, not slip"),
    ],
)
def test_what_cannot_work_stops_the_solver(ring, install, case, actuator, change, cause):
    system, given = ring[1].with_devices(SENSORS[0], actuator), {"step": 0.01} | change
    fill(case, body=given.pop("body", "noSlip"))
    install(case, idle(system, 0.02), system)
    assert cause in solve(case, "icoFoam", 0.09, fails=True, **given)


def test_the_example_case_runs(install, tmp_path):
    case, system = (
        shutil.copytree(EXAMPLES / "openfoam-square", tmp_path / "case"),
        example_flow("square")[0],
    )
    install(case, idle(system, 0.025), system)
    control = case / "system/controlDict"
    control.write_text(control.read_text() + "endTime 0.1;")
    run(case, "blockMesh")
    assert "designed for nu" not in run(case, "icoFoam") and history(case).shape == (5, 4)
