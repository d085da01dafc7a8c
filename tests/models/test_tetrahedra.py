"""Flows on tetrahedra, against exact solutions, the spanwise model and a dense design."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg as sla
from scipy.sparse.linalg import spsolve

import h2flow
from h2flow import Actuator, InputError, Sensor, Slot, interfaces, registry
from h2flow._runtime import _machine
from h2flow.interfaces import Mesh
from h2flow.models._kinds import system_from_arrays
from h2flow.models._sphere import sphere_problem
from support import volumes
from support.dense import DenseSystem, relative
from support.flows import POISEUILLE, eigenvalues_near, rectangle
from support.volumes import CHANNEL, INFLOW, TURN, brick, extruded
from support.walls import response


def test_poiseuille_flow_is_exact_in_any_direction():
    table = CHANNEL | {"left": INFLOW | {"velocity": TURN[:, 0]}}
    model = h2flow.flow(brick(turn=TURN), 20, table).model
    x, y, _ = (model.nodes @ TURN).T
    np.testing.assert_allclose(
        model.base_velocity @ TURN, np.outer(4 * y * (1 - y), [1, 0, 0]), atol=1e-10
    )
    np.testing.assert_allclose(model.pressure(model.base_flow), 0.4 * (2 - x), atol=1e-10)
    curl = model.vorticity(model.base_velocity) @ TURN
    np.testing.assert_allclose(curl, np.outer(8 * y - 4, [0, 0, 1]), atol=1e-9)
    assert model.forces()["bottom"] @ TURN == pytest.approx([0.4, -0.8, 0])
    values, at = model.equations.expand(model.base_flow), TURN @ [1.1, 0, 0.45]
    for width in (0, 0.7):
        shear = model.ports.sensing([Sensor(at, ["u", "v", "w"], width, kind="shear")]).direct
        assert values @ shear == pytest.approx(0.2 * TURN[:, 0])
        tap = model.ports._pressure(Sensor(at, width=width, kind="pressure"))
        assert values @ tap == pytest.approx(0.4 * 0.9)


def test_forces_and_shear_include_the_eddy_stress():
    """Couette flow, whose stress does not vary, so that the outflow's is the only error."""
    lid = {"type": "wall", "velocity": [1, 0, 0]}
    table = CHANNEL | {"left": "inflow", "right": "inflow", "top": lid}
    keys = {"base_flow": lambda x, y, z: (y, 0, 0), "eddy_viscosity": 0.15}
    model = h2flow.flow(brick(), 20, table, **keys).model
    values = model.equations.expand(model.base_flow)
    assert model.equations.forces(values, 1 / 20)["bottom"] == pytest.approx([0.4, 0, 0])
    shear = model.checked("", Sensor((1, 0, 0.5), width=0.5, kind="shear"))
    assert values @ model.ports.sensing([shear]).direct == pytest.approx(0.2)


def test_a_parabolic_inflow_is_a_product_on_a_rectangle_and_round_on_a_disc():
    problem = h2flow.flow(brick(), 1, CHANNEL | {"back": "wall", "front": "wall"}).model.problem
    (x, y, z), speed = problem.mesh.nodes.T, problem.space.lift[: len(problem.mesh.nodes)]
    np.testing.assert_allclose(speed, 16 * y * (1 - y) * z * (1 - z) * (x == 0), atol=1e-14)

    ring = np.exp(2j * np.pi * np.arange(12) / 12)
    spokes = np.column_stack([np.arange(12), np.roll(np.arange(12), 1)])
    points = np.column_stack([np.append(ring, 0).real, np.append(ring, 0).imag]) + [3, 1]  # noqa: RUF005
    disc = Mesh.from_cells(points, np.insert(spokes, 2, 12, axis=1), {"pipe": spokes})
    table = {"pipe": "wall", "back": INFLOW | {"velocity": [0, 0, 2]}, "front": "outflow"}
    model = h2flow.flow(extruded(disc, [0, 1, 2]), 1, table).model
    squares = np.sum((model.nodes - [3, 1, 0]) ** 2, axis=1)
    inside = (model.nodes[:, 2] == 0) & (squares < 0.5)
    np.testing.assert_allclose(model.base_velocity[inside, 2], 2 * (1 - squares[inside]))


def test_a_turned_box_with_slip_walls_has_the_exact_stokes_modes():
    mesh = brick(6, 3, 3, turn=TURN)
    system = h2flow.flow(mesh, 10, dict.fromkeys(mesh.boundaries, "slip"))
    waves = np.array([(1, 1, 0), (1, 0, 1), (0, 1, 1), (2, 1, 0), (2, 0, 1)]) * [0.5, 1, 1] * np.pi
    found = np.sort(eigenvalues_near(system, 0, 5).real)[::-1]
    np.testing.assert_allclose(found, -0.1 * np.sum(waves**2, axis=1), rtol=0.015)


@pytest.mark.slow
def test_a_slip_sphere_lets_the_fluid_turn_as_a_rigid_body():
    """Without the curvature's share of the stress, the speed there would be 70% too low."""
    rate, errors = np.array([0.3, -0.5, 0.4]), []
    for reach in (2, 3):
        table = {"back": {"type": "wall", "rotation": rate}, "front": "slip"}
        model = h2flow.flow(volumes.shell(reach, 2), 0.01, table).model
        errors.append(relative(model.base_velocity, np.cross(rate, model.nodes)))
    assert errors[1] < 0.005 and np.log(errors[0] / errors[1]) / np.log(3 / 2) > 1.5


@pytest.mark.slow
def test_a_box_with_slip_ends_has_the_eigenvalues_of_the_spanwise_waves():
    plane, length = rectangle(6, 6, length=1), 1.5
    table = dict.fromkeys(plane.boundaries, "wall")

    def lid(*velocity):
        return {"top": {"type": "wall", "velocity": velocity}}

    waves = [
        h2flow.flow(plane, 50, table | lid(1, 0), spanwise_wavenumber=n * np.pi / length)
        for n in range(5)
    ]
    expected = np.concatenate([eigenvalues_near(wave, 0, 4) for wave in waves])
    ends = {"back": "slip", "front": "slip"}
    box = h2flow.flow(extruded(plane, np.linspace(0, length, 9)), 50, table | ends | lid(1, 0, 0))
    found = eigenvalues_near(box, 0, 5)
    expected = expected[np.argsort(abs(expected))[:5]]
    errors = np.abs(found[:, None] / expected - 1)
    assert max(errors.min(axis=0).max(), errors.min(axis=1).max()) < 0.01


@pytest.mark.slow
def test_a_variable_viscosity_converges_on_a_manufactured_solution():
    def eddy(x, y, z):
        return 0.3 * (1.1 + np.sin(2 * x + y - z))

    def base(x, y, z):
        return np.array([y * z, x * (1 - z), x * y])

    def exact(*at):
        """The curl of a vector potential that vanishes with its slopes on the walls."""
        at = np.array(at)
        bumps, rises = np.sin(np.pi * at) ** 2, np.sin(2 * np.pi * at)
        return np.cross(rises * np.roll(bumps, 1, 0) * np.roll(bumps, 2, 0), [1, 2, 3], axis=0)

    def slopes(function, at, h=1e-4):
        steps = h * np.eye(3)[..., None]
        return np.array([function(*(at + s)) - function(*(at - s)) for s in steps]) / (2 * h)

    def stress(*at):
        gradient = slopes(exact, np.array(at))
        return (0.1 + eddy(*at)) * (gradient + gradient.swapaxes(0, 1))

    def force(*at):
        flat, pairs = np.reshape(at, (3, -1)), ((base, exact), (exact, base))
        inertia = sum(np.einsum("dp,dcp->cp", a(*flat), slopes(b, flat)) for a, b in pairs)
        return (inertia - np.trace(slopes(stress, flat))).reshape(np.shape(at))

    errors = []
    for count in (3, 6):
        mesh = brick(count, count, count, length=1)
        table = dict.fromkeys(mesh.boundaries, "inflow")
        system = h2flow.flow(mesh, 10, table, base_flow=base, eddy_viscosity=eddy)
        equations = system.model.equations
        loads = [equations.discretization.load(lambda *at, c=c: force(*at)[c]) for c in range(3)]
        state = spsolve(system.A.tocsc(), -equations.restrict(np.concatenate(loads)))
        errors.append(relative(system.model.nodal_values(state), exact(*mesh.nodes.T).T))
    assert np.log2(errors[0] / errors[1]) > 2.8


@pytest.mark.large
def test_schaefer_turek():
    _, drag, _, drop = volumes.schaefer_turek(8)
    assert (drag, drop) == pytest.approx((6.185333, 0.171007), rel=0.02)


def test_the_gains_are_those_of_a_dense_solution():
    sensors, actuators = [Sensor((1.4, 0.4, 0.3))], [Actuator((0.5, 0.6, 0.4), width=0.2)]
    system = h2flow.flow(brick(3), 50, CHANNEL, sensors, actuators, cost_region=[1, 2, 0, 1, 0, 1])
    assert system.B.shape[1] == len(system.C) == 3
    design, dense = (
        h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1),
        DenseSystem(system),
    )
    assert relative(design.Kf, dense.Kf(0.1)) < 1e-6
    assert relative(design.Kr, dense.Kr(0.1)) < 1e-6
    assert system.model.density(system.Q, "cost_region") is not None
    assert max(sla.eigvals(dense.A).real) == pytest.approx(
        h2flow.eigenvalues(system).values[0].real
    )


@pytest.mark.parametrize("width", [0.004, 0.05])
def test_a_gaussian_has_its_moments_and_their_derivatives(width):
    model, at = volumes.channel(), np.array([0.9, 0.47, 0.52])
    x, y, z = model.nodes.T
    found = model.equations.discretization.probe(at, width) @ np.column_stack([x**0, y * z, x * x])
    expected = [
        [1, at[1] * at[2], at[0] ** 2 + width**2],
        [0, 0, 2 * at[0]],
        [0, at[2], 0],
        [0, at[1], 0],
    ]
    np.testing.assert_allclose(found, expected, atol=1e-7 / width)


@pytest.mark.parametrize("at", [(1, 0, 0.5), (0.93, 0, 0.41)])
def test_a_spot_is_an_exact_disc(at):
    model, width = volumes.channel(), 0.8
    rule = model.spots(Sensor(at, width=width, kind="shear"))[0].stretch
    places = (
        np.einsum("qi,qid->qd", rule.coordinates, model.mesh.exterior.corners[rule.facets]) - at
    )
    moments = np.einsum("q,qi,qj->ij", rule.weights, places, places)
    np.testing.assert_allclose(moments, np.diag([1, 0, 1]) * width**2 / 16, atol=1e-10)
    np.testing.assert_allclose(rule.offsets, np.linalg.norm(places, axis=1) / width, atol=1e-12)


@pytest.mark.parametrize(
    ("profile", "mean"), [("parabolic", 0.5), ("cosine", 0.46267), ("uniform", 1)]
)
def test_a_jet_blows_its_flow_rate_along_the_normal(profile, mean):
    model = volumes.channel()
    jet = Actuator(kind="jet", boundary="bottom", slots=[Slot((0.6, 0, 0.5), 0.9)], profile=profile)
    velocity = model.problem.walls.velocity(jet)
    assert model.mesh.exterior.inflow_rate(velocity) == pytest.approx(
        mean * np.pi * 0.45**2, rel=1e-5
    )
    assert not velocity[:, [0, 2]].any() and not velocity[model.nodes[:, 1] > 0].any()
    assert profile == "uniform" or velocity.max() == pytest.approx(1, abs=0.07)


def test_a_spot_does_not_reach_the_far_side_of_a_thin_body():
    mesh = brick(4, 2, 4)
    flat = Mesh.from_cells(mesh.points * [1, 0.1, 1], mesh.cells)
    walls = h2flow.flow(
        flat, 1, {"all": {"type": "wall", "box": [0, 2, 0, 1, 0, 1]}}
    ).model.problem.walls
    facets = walls.spot((1, 0, 0.5), 0.6, None).stretch.facets
    assert not flat.exterior.corners[facets, :, 1].any()


def test_a_rotation_is_the_boundary_key():
    mesh, axis = volumes.shell(1, 2), np.array([2, -1, 2]) / 3
    actuator = Actuator(kind="rotation", boundary="back", axis=3 * axis)
    sensors, table = [Sensor((1.2, 0.3, 0.4))], {"front": "wall", "back": "wall"}
    turning = {"back": {"type": "wall", "rotation": 1e-6 * axis}}
    model = h2flow.flow(mesh, 1, table | turning, sensors).model
    expected = model.sensing.direct.T @ model.equations.expand(model.base_flow) / 1e-6
    system = h2flow.flow(mesh, 1, table, sensors, [actuator])
    assert relative(response(system, 0)[:, 0], expected) < 1e-6
    corners = model.mesh.boundaries["back"]
    np.testing.assert_allclose(
        model.base_velocity[corners], np.cross(1e-6 * axis, mesh.points[corners]), atol=1e-18
    )


def test_a_saved_model_gives_the_same_matrices():
    system = volumes.channel().with_devices(volumes.SENSORS, volumes.actuators())
    again = system_from_arrays(system.model.to_arrays())
    assert abs(again.A - system.A).max() == 0
    np.testing.assert_array_equal(again.C, system.C)


@pytest.mark.parametrize("half", [True, False])
@pytest.mark.parametrize("resolution", [1500, 7000, 30_000])
def test_the_spheres_mesh(resolution, half):
    problem = sphere_problem(100, resolution, half)
    volume = (20 * 8 * 8 - np.pi / 6) / (1 + half)
    assert problem.mesh.volumes.sum() == pytest.approx(volume, rel=1e-12)
    assert problem.unknowns == pytest.approx(resolution, rel=0.15 + 500 / resolution)
    points = problem.mesh.nodes.round(9) + 0.0
    np.testing.assert_array_equal(np.unique(points, axis=0), np.unique(points * [1, -1, 1], axis=0))


@pytest.mark.large
def test_the_spheres_wake_turns_unstable_near_the_published_reynolds_number():
    (growth,) = eigenvalues_near(h2flow.sphere(212.58), 0.2)
    assert abs(growth) < 0.05


def test_the_memory_is_judged_by_the_symbolic_factorisation(monkeypatch):
    mesh, table = brick(12, 5, 4), CHANNEL | {"left": "inflow"}
    given = {"base_flow": lambda x, y, z: (4 * y * (1 - y), 0, 0)}
    system, solver = (
        h2flow.flow(mesh, 20, table, **given),
        h2flow.Backends().create("linear_solver"),
    )
    analysis = solver.analyze(system.A)
    predicted = 8 * solver.predict_fill(analysis)
    tracemalloc.start()
    held, peak = analysis(system.A).nbytes, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert held < predicted < peak < predicted + 100 * system.A.nnz  # Copies of the matrix.
    monkeypatch.setattr(_machine, "machine_memory", lambda: 0.9 * 3 * predicted)
    with pytest.raises(InputError, match=r"Judged by its symbolic factorisation, .* needs about"):
        h2flow.flow(mesh, 20, table, **given)
    other = h2flow.Backends(options={"linear_solver": {"kernel": False}})
    with pytest.raises(InputError, match="Judged by a typical flow's fill"):
        h2flow.flow(mesh, 20, table, backends=other, **given)


def test_a_discretizer_for_triangles_is_not_given_tetrahedra(monkeypatch):
    class Plane(interfaces.Discretizer):
        def discretize(self, mesh):
            return registry.create("discretizer", "scikit-fem").discretize(mesh)

    create = h2flow.Backends.create
    monkeypatch.setattr(
        h2flow.Backends, "create", lambda b, k: Plane() if k == "discretizer" else create(b, k)
    )
    assert h2flow.flow(rectangle(), 20, POISEUILLE).unknowns
    with pytest.raises(InputError, match="does not take tetrahedra"):
        h2flow.flow(brick(), 20, CHANNEL)


def jet(*slots):
    return [Actuator(kind="jet", boundary="bottom", slots=[Slot(*slot) for slot in slots])]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sensors": [Sensor((1, 0.5))]}, r"at = \[1.0, 0.5\] must be \[x, y, z\]"),
        ({"sensors": [Sensor((1, 0), kind="shear")]}, r"must be \[x, y, z\]"),
        ({"sensors": [Sensor((1, 0.5, 2))]}, "is not in the fluid"),
        ({"sensors": [Sensor((1, 0.5, 0), "w")]}, "velocity is prescribed"),
        ({"sensors": [Sensor((1, 0.5, 0.5), kind="shear")]}, "is not on a wall"),
        ({"actuators": jet(((1, 0), 0.9))}, r"must be \[x, y, z\]"),
        ({"actuators": jet(((1, 0, 0.3), 0.9))}, "runs past the end of the wall 'bottom'"),
        ({"actuators": jet(((1, 0, 0.5), 0.4))}, "too narrow for the mesh"),
        ({"actuators": jet(((0.6, 0, 0.5), 0.95), ((0.9, 0, 0.5), 0.95))}, "overlap"),
        ({"cost_region": [0, 1, 0, 1]}, r"^cost_region = .* zmin, zmax\] in a flow on tetrahedra"),
        ({"spanwise_wavenumber": 1}, "needs a mesh of triangles"),
        ({"base_flow": lambda x, y, z: (x, y)}, "3 real numbers .* x, y and z"),
        ({"base_flow": lambda *at: at, "base_flow_fill": [0, 0]}, r"must be \[u, v, w\]"),
        ({"left": INFLOW | {"velocity": [1, 0]}}, r"left.velocity = .* must be \[u, v, w\]"),
        ({"top": {"type": "wall", "box": [0, 2, 1, 1]}}, "top.box = .* zmin"),
        (
            {"top": {"type": "wall", "box": [0, 2, 1, 1, 0, 0.5]}},
            "no condition to 24 faces of 'top'",
        ),
        ({"right": "wall"}, "net flux"),
    ],
)
def test_bad_input(keys, message):
    table = CHANNEL | {name: keys[name] for name in CHANNEL.keys() & keys}
    others = {key: value for key, value in keys.items() if key not in CHANNEL}
    with pytest.raises(InputError, match=message):
        h2flow.flow(brick(6, 2, 4), 20, table, **others)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sensors": [Sensor((1, 0.5, 0))]}, r"must be \[x, y\] in a flow on triangles"),
        ({"sensors": [Sensor((1, 0), "u", kind="shear")]}, "does not apply to kind = 'shear'"),
        (
            {"sensors": [Sensor(kind="force", boundary="top", components="side")]},
            "needs tetrahedra",
        ),
        ({"actuators": [Actuator(kind="rotation", boundary="top", axis=(0, 0, 1))]}, "needs tetra"),
        ({"cost_region": [0, 1, 0, 1, 0, 1]}, "in a flow on triangles"),
        ({"top": {"type": "wall", "rotation": [0, 0, 1]}}, "one number on triangles"),
    ],
)
def test_triangles_refuse_a_third_dimension(keys, message):
    table = POISEUILLE | {"top": keys.get("top", "wall")}
    with pytest.raises(InputError, match=message):
        h2flow.flow(rectangle(), 20, table, **{k: v for k, v in keys.items() if k != "top"})


def test_other_inlets_and_lone_corners_are_refused():
    mesh = brick()
    skewed = mesh.points + np.outer(mesh.points[:, 1], [0, 0, 0.5])
    with pytest.raises(InputError, match="neither a rectangle nor a disc"):
        h2flow.flow(Mesh.from_cells(skewed, mesh.cells, mesh.boundaries), 20, CHANNEL)
    face = mesh.boundaries["top"][0]
    points = np.vstack([mesh.points, mesh.points[face].mean(axis=0) + np.array([0, 0.3, 0])])
    spiked = Mesh.from_cells(points, np.vstack([mesh.cells, [*face, len(mesh.points)]]))
    with pytest.raises(InputError, match="nothing determines the pressure"):
        h2flow.flow(spiked, 20, {"all": {"type": "wall", "box": [0, 2, 0, 2, 0, 1]}})
