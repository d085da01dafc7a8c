"""Axisymmetric flows, with swirl, and their waves round the axis."""

import tomllib

import numpy as np
import pytest
from scipy.sparse.linalg import splu
from scipy.special import jn_zeros

import h2flow
from h2flow import Actuator, InputError, Sensor, Slot
from h2flow.models import system_from_arrays
from support import volumes
from support.dense import DenseSystem, relative
from support.flows import EXAMPLES, eigenvalues_near, grid_mesh
from support.revolution import PERIODIC, PIPE, TIN, box, manufactured_errors, pipe, swirling

MESH = box(4, 4)
STIRRED = TIN | {"left": {"type": "wall", "rotation": 1}}
INLET = {"type": "inflow", "velocity": [1, 0], "profile": "parabolic"}


def shell(count):
    """Between spheres of radius 1, named bottom, and 2, named top."""
    arc = np.exp(1j * np.linspace(0, np.pi, 3 * count + 1))
    return grid_mesh(np.outer(arc, np.linspace(1, 2, count + 1)))


@pytest.mark.parametrize("m", [0, 1, -1, 2])
def test_a_manufactured_solution_with_swirl_converges_up_to_the_axis(m):
    coarse, fine = manufactured_errors(m, (6, 12))
    assert np.log2(coarse / fine) > 2.5


@pytest.mark.parametrize(
    ("m", "value"), [(0, -0.05197311 + 0.94836022j), (1, -0.04127564 + 0.91146557j)]
)
def test_the_pipe_has_its_eigenvalues(m, value):
    system = pipe(12, 24, 3000, m)
    assert system.is_real and abs(eigenvalues_near(system, value)[0] - value) < 1e-4


@pytest.mark.slow
def test_the_sphere_turns_unstable_where_it_should():
    table = tomllib.loads((EXAMPLES / "sphere-axisymmetric.toml").read_text())["model"]
    system = h2flow.flow(
        EXAMPLES / table["mesh"], 210.5, table["boundaries"], azimuthal_wavenumber=1
    )
    assert (
        eigenvalues_near(system, 0.05).real
        < 0
        < eigenvalues_near(system.model.at_reynolds(214.7), 0.05).real
    )


@pytest.mark.slow
def test_an_adapted_mesh_keeps_its_axis_and_reaches_the_accuracy():
    table = TIN | {"left": {"type": "wall", "rotation": 1}, "top": "slip"}
    adapted = h2flow.flow(MESH, 50, table, azimuthal_wavenumber=1, accuracy=1e-3)
    expected = eigenvalues_near(h2flow.flow(box(24, 24), 50, table, azimuthal_wavenumber=1), 0)[0]
    assert abs(eigenvalues_near(adapted, expected)[0] - expected) < 2e-3


def test_a_parabolic_inflow_peaks_on_the_axis_and_the_wall_bears_its_shear():
    table = TIN | {"left": INLET, "right": "outflow"}
    model = h2flow.flow(box(4, 3, 2), 10, table, azimuthal_wavenumber=0).model
    exact = np.outer(1 - model.nodes[:, 1] ** 2, [1, 0, 0])
    np.testing.assert_allclose(model.base_velocity, exact, atol=1e-10)
    np.testing.assert_allclose(model.forces()["top"], [0.2 * 4 * np.pi, 0], atol=1e-10)


def test_couette_flow_between_cylinders_loses_stability_where_it_should():
    """For a ratio of radii of 1/2 that is at Re 68.19, with an axial wavenumber of 3.16."""
    table = PERIODIC | {"bottom": {"type": "wall", "rotation": 1}, "top": "wall"}
    system = h2flow.flow(box(12, 10, 2 * np.pi / 3.16, 1, 2), 68.19, table, azimuthal_wavenumber=0)
    r = system.model.nodes[:, 1]
    np.testing.assert_allclose(system.model.base_velocity[:, 2], (4 / r - r) / 3, atol=1e-4)
    assert abs(eigenvalues_near(system, 0.01)[0]) < 1e-3


@pytest.mark.parametrize("m", [0, 1])
def test_a_rigid_rotation_feels_no_slip_wall(m):
    """About the axis for m = 0, and across it for m = 1."""
    table = {"left": "axis", "right": "axis", "bottom": "slip", "top": "slip"}
    keys = {"azimuthal_wavenumber": m, "eddy_viscosity": 0.5}
    coarse, fine = (
        eigenvalues_near(h2flow.flow(shell(n), 1, table, **keys), 0.1)[0] for n in (4, 8)
    )
    assert abs(fine) < abs(coarse) / 3 + 1e-10 < 0.01


def test_a_rotating_pipe_shifts_a_waves_frequency_by_its_sign():
    """With no variation along the axis, u obeys the heat equation in the turning frame."""
    table = PIPE | {"top": {"type": "wall", "rotation": 0.7}}
    for m in (2, -2):
        system = h2flow.flow(box(2, 10, 0.1), 50, table, azimuthal_wavenumber=m)
        exact = -(jn_zeros(2, 1)[0] ** 2) / 50 - 0.7j * m
        assert eigenvalues_near(system, exact + 0.01)[0] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("eddy", [None, 0.5])
def test_drag_and_lift_are_the_forces_that_the_fluid_is_given(eddy):
    """The walls of a vessel bear a ring's steady force: all of it, or half of a wave's."""
    walls = ("left", "right", "top")
    for m, force, components, share in (0, "drag", "u", [1]), (1, "lift", ["v", "w"], [0.5, -0.5]):
        sensors = [Sensor(kind="force", boundary=wall, components=force) for wall in walls]
        ring = Actuator((0.4, 0.3), components, 0.1)
        keys = {"azimuthal_wavenumber": m, "eddy_viscosity": eddy}
        system = h2flow.flow(box(10, 10), 1, TIN, sensors, ring, **keys)
        steady = system.D - system.C @ splu(system.A.tocsc()).solve(system.B)
        np.testing.assert_allclose(steady.sum(axis=0), share, atol=0.01)


def test_a_gaussian_reads_a_mean_also_on_the_axis_and_has_its_gradient():
    model = pipe(4, 4, 10, 0).model
    n = len(model.nodes)
    for at in ((0.1, 0), (3, 0.1), (3, 0.4)):
        weights = model.ports.device_weights(model.checked("", Sensor(at, "u", 0.1)))
        assert weights[0, :n].sum() == pytest.approx(1, abs=1e-7)
    ends = [model.ports.device_weights(Sensor((3, 0.1 + h), "u", 0.1))[0] for h in (1e-6, -1e-6)]
    slope = model.ports.device_weights(Sensor((3, 0.1), "u", 0.1))[2]
    np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, atol=1e-6)


def test_a_ring_of_jets_has_its_flow_rate_and_must_balance_in_a_vessel():
    def system(table, *slots):
        jet = Actuator(kind="jet", boundary="left", slots=slots, profile="uniform")
        return h2flow.flow(box(3, 10), 10, table, actuators=jet, azimuthal_wavenumber=0)

    model = system(TIN | {"right": "outflow"}, Slot((0, 0.5), 0.4)).model
    (x, r), u = model.nodes.T, model.actuation.lifting[: len(model.nodes), 0]
    simpson = np.resize([2, 4], 21) - np.isin(np.arange(21), [0, 20])
    leaving = (2 * np.pi * r * u)[x == 1][np.argsort(r[x == 1])] @ simpson / 60
    assert leaving == pytest.approx(np.pi * (0.7**2 - 0.3**2))
    system(TIN, Slot((0, 0.35), 0.4), Slot((0, 0.7), 0.2, -1))
    with pytest.raises(InputError, match="net flux"):
        system(TIN, Slot((0, 0.3), 0.2), Slot((0, 0.7), 0.2, -1))


def test_turning_a_wall_as_an_input_gives_the_flow_of_the_turning_wall():
    sensors = [Sensor((0.5, 0.5), "w"), Sensor((0.5, 1), "w", kind="shear")]
    turn = Actuator(kind="rotation", boundary="bottom")
    table = PERIODIC | {"bottom": "wall", "top": "wall"}
    system = h2flow.flow(box(2, 12, 1, 0.25), 10, table, sensors, turn, azimuthal_wavenumber=0)
    dense = DenseSystem(system)
    steady = system.D - dense.C @ np.linalg.solve(dense.A, dense.B)
    np.testing.assert_allclose(steady[:, 0], [(2 - 0.5) / 15, 0.1 * 2 / 15], rtol=3e-3)


@pytest.mark.parametrize("m", [0, 1])
def test_the_gains_of_a_swirling_flow_are_those_of_a_dense_solution(m):
    sensors = [Sensor((0.6, 0.5), ["v", "w"], 0.1), Sensor((0.5, 1), kind="pressure")]
    keys = {
        "azimuthal_wavenumber": m,
        "disturbance": {"length": 0.2},
        "cost_region": [0, 0.8, 0, 1],
    }
    system = h2flow.flow(box(3, 3), 50, STIRRED, sensors, Actuator((0.3, 0.4), "u"), **keys)
    design, dense = (
        h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1),
        DenseSystem(system),
    )
    assert system.is_real == (m == 0)
    assert relative(design.Kf, dense.Kf(0.1)) < 1e-6
    assert relative(design.Kr, dense.Kr(0.1)) < 1e-6
    assert system.model.density(system.Q, "cost_region") is not None
    assert abs(system_from_arrays(system.model.to_arrays()).A - system.A).max() < 1e-12


def test_the_nonlinear_equations_have_the_linear_ones_as_their_derivative():
    system = h2flow.flow(MESH, 50, STIRRED, azimuthal_wavenumber=0)
    model, state = system.model, np.random.default_rng(0).standard_normal(system.unknowns)
    assert relative(model.rate(state), system.A @ state + model.nonlinear(state)) < 1e-10


def test_a_nonlinear_run_spins_a_vessel_up_to_the_faster_steady_flow():
    model = h2flow.flow(MESH, 30, STIRRED, azimuthal_wavenumber=0).model
    turn = Actuator(kind="rotation", boundary="left", bandwidth=5)
    slower = TIN | {"left": {"type": "wall", "rotation": 0.25}}
    system = h2flow.flow(MESH, 30, slower, actuators=turn, azimuthal_wavenumber=0)
    keys = {"duration": 25, "time_step": 0.1, "amplitude": 0, "inputs": lambda t: [0.75]}
    run = h2flow.simulate_nonlinear(system, controller=None, **keys)
    np.testing.assert_allclose(
        system.model.with_base(system.model.nodal_values(run.state)), model.base_velocity, atol=1e-6
    )
    np.testing.assert_allclose(run.forces["left"][-1], model.forces()["left"], atol=1e-6)


@pytest.mark.parametrize("m", [1, -2])
def test_a_swirl_that_is_supplied_gives_the_waves_of_the_one_that_is_solved_for(m):
    solved = h2flow.flow(MESH, 50, STIRRED, azimuthal_wavenumber=m)
    keys = {"base_flow": solved.model.base_velocity, "azimuthal_wavenumber": -m}
    mirrored = h2flow.flow(MESH, 50, STIRRED, **keys)
    expected = eigenvalues_near(solved, 0)[0]
    assert abs(expected.imag) > 0.01
    assert eigenvalues_near(mirrored, 0)[0] == pytest.approx(expected.conj(), rel=1e-7)


def test_a_supplied_swirl_is_kept_through_a_projection_and_its_rounding_is_not():
    mesh = box(8, 8)
    exact = swirling(*mesh.nodes.T).T
    noisy = exact + 0.01 * np.random.default_rng(0).standard_normal(exact.shape)
    keys = {"azimuthal_wavenumber": 1, "data": {"project": True}}
    found = h2flow.flow(mesh, 10, TIN, base_flow=noisy, **keys).model.base_velocity
    assert relative(found, exact) < 0.05
    assert h2flow.flow(mesh, 10, TIN, base_flow=exact * [1, 1, 1e-7], **keys).is_real


def test_snapshots_of_a_swirling_flow_give_its_mean_and_its_frequency():
    mesh = box(6, 6)
    flow = swirling(*mesh.nodes.T).T
    frames = [(t, flow * (1 + 0.1 * np.cos(t + np.array([0, 0, 1.5])))) for t in np.arange(80) / 2]
    disturbance = {"snapshots": frames, "data": {"time_factor": 1}}
    model = h2flow.flow(mesh, 100, TIN, azimuthal_wavenumber=0, disturbance=disturbance).model
    assert relative(model.base_velocity, flow) < 0.02
    assert model.weighting.shaping.facts["frequencies"][0] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"azimuthal_wavenumber": 0.5}, "^azimuthal_wavenumber = 0.5 must be a whole number"),
        ({"azimuthal_wavenumber": None}, r"^boundaries\.bottom is an axis, which needs"),
        ({"spanwise_wavenumber": 1}, "exclude each other"),
        ({"mesh": box(3, 3, low=-1)}, r"has a point at \(0, -1\)"),
        ({"mesh": box(3, 3, low=0.5)}, "is off y = 0"),
        ({"mesh": volumes.brick()}, "needs a mesh of triangles"),
        ({"boundaries": TIN | {"bottom": "slip"}}, "needs type = 'axis'"),
        ({"sensors": Sensor((0.5, 0), "u")}, "where the velocity is prescribed"),
        ({"sensors": Sensor((0.5, 0), kind="pressure")}, "has no pressure"),
        ({"sensors": Sensor(kind="force", boundary="top")}, "reads the drag, which is zero"),
        (
            {"actuators": Actuator(kind="rotation", boundary="top")},
            "drives azimuthal_wavenumber = 0",
        ),
        ({"disturbance": {"snapshots": [(0, swirling)]}}, "one wave round its axis"),
    ],
)
def test_bad_input(keys, message):
    given = {"mesh": MESH, "reynolds": 10, "boundaries": TIN, "azimuthal_wavenumber": 1}
    with pytest.raises(InputError, match=message):
        h2flow.flow(**given | keys)


def test_a_wave_has_no_nonlinear_run():
    with pytest.raises(InputError, match=r"but model\.azimuthal_wavenumber is -1\."):
        h2flow.simulate_nonlinear(pipe(3, 3, 10, -1), controller=None)
