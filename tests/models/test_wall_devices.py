"""Jets, rotation, forces, pressure and shear, against the nonlinear equations and exact values."""

from itertools import islice

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import h2flow
from h2flow import Actuator, Sensor, Slot
from support import volumes, walls
from support.dense import relative
from support.flows import POISEUILLE, grid_mesh, rectangle
from support.walls import read, response


def imposed(model, actuator):
    """The actuator's raw wall velocity, zero in the fluid, and its body force."""
    size = model.problem.space.lift.size
    if actuator.kind == "body-force":
        return np.zeros(size), model.ports.device_weights(actuator)[0, :, 0]
    velocity = model.problem.walls.velocity(actuator).T.ravel()
    return np.pad(velocity, (0, size - velocity.size)), np.zeros(size)


def solved(model, wall, load, shift=0.0, past=0.0, state=None):
    """The nonlinear flow with ``shift M (u - past)`` as its acceleration, by Newton's method."""
    equations, viscosity = model.equations, 1 / model.reynolds
    state = model.base_flow if state is None else state
    jacobian = (equations.jacobian(model.base_flow, viscosity) - shift * equations.mass()).tocsc()
    for _ in range(4):
        values = equations.expand(state) + wall
        extra = load - shift * equations.whole_mass(values - past)
        state = state - spsolve(
            jacobian, equations.restrict(equations._imbalance(values, viscosity) + extra)
        )
    values = equations.expand(state) + wall
    return values, load - shift * equations.whole_mass(values - past), state


def floor_jet(*slots, **keys):
    return Actuator(kind="jet", boundary="bottom", slots=slots, **keys)


def layouts():
    floor = [
        Sensor(kind="force", boundary="bottom"),
        Sensor((1.3, 0), kind="pressure"),
        Sensor((1.5, 0), width=0.3, kind="shear"),
    ]
    blowing, balanced = Slot((0.6, 0), 0.5), Slot((1.4, 0), 0.5, -1)
    yield walls.wake().with_devices(walls.SENSORS, walls.actuators())
    yield walls.wake().with_devices(walls.SENSORS[::4], walls.actuators(None))
    yield walls.channel().with_devices(floor, [floor_jet(blowing, profile="uniform", bandwidth=4)])
    yield walls.box().with_devices(floor, [floor_jet(blowing, balanced, bandwidth=4)])
    yield volumes.channel().with_devices(volumes.SENSORS, volumes.actuators())


NAMES = ["wake", "wake without lags", "channel", "closed box", "tetrahedra"]


@pytest.fixture(scope="module", params=range(len(NAMES)), ids=NAMES)
def system(request):
    return next(islice(layouts(), request.param, None))


def test_the_steady_response_is_a_difference_of_nonlinear_flows(system):
    model, step, columns = system.model, 1e-5, []
    for actuator in model.actuators:
        wall, load = imposed(model, actuator)
        above, below = (
            read(model, model.sensors, *solved(model, h * wall, h * load)[:2])
            for h in (step, -step)
        )
        columns.append((above - below) / (2 * step))
    expected = np.column_stack(columns)
    np.testing.assert_allclose(response(system, 0), expected, rtol=1e-5, atol=1e-7)


def test_the_response_with_added_mass_is_that_of_the_raw_wall_values(system):
    """An implicit step from rest is the transfer function at a real s, where no lifting is used."""
    model, s, step = system.model, 3.0, 1e-6
    rest = model.equations.expand(model.base_flow)
    for actuator, column in zip(model.actuators, response(system, -1j * s).T, strict=True):
        wall, load = imposed(model, actuator)
        lag = 1 if actuator.bandwidth is None else actuator.bandwidth / (s + actuator.bandwidth)
        above, below = (
            read(model, model.sensors, *solved(model, h * lag * wall, h * lag * load, s, rest)[:2])
            for h in (step, -step)
        )
        np.testing.assert_allclose(column, (above - below) / (2 * step), rtol=1e-5, atol=1e-7)


def test_a_rotation_is_the_boundary_key():
    system = walls.wake().with_devices(
        [Sensor(kind="force", boundary="cylinder")], [walls.actuators()[2]]
    )
    problem = system.model.problem

    def forces(rotation):
        conditions = {**problem.conditions, "cylinder": {"type": "wall", "rotation": rotation}}
        return h2flow.flow(problem.mesh, problem.reynolds, conditions).model.forces()["cylinder"]

    assert relative(response(system, 0)[:, 0], (forces(1e-4) - forces(-1e-4)) / 2e-4) < 1e-5


def test_poiseuille_flow_has_its_exact_shear_and_pressure():
    """The shear is along the direction that has the fluid on its left."""
    model = h2flow.flow(
        rectangle(angle=0.4),
        20,
        POISEUILLE
        | {
            "left": {
                "type": "inflow",
                "velocity": [np.cos(0.4), np.sin(0.4)],
                "profile": "parabolic",
            }
        },
    ).model
    floor, ceiling = (((x + 1j * y) * np.exp(0.4j)) for x, y in ((1.1, 0), (0.7, 1)))
    floor, ceiling = (floor.real, floor.imag), (ceiling.real, ceiling.imag)
    sensors = [Sensor(floor, width=0.7, kind="shear"), Sensor(ceiling, kind="shear")]
    values = model.equations.expand(model.base_flow)
    assert values @ model.ports.sensing(sensors).direct == pytest.approx([4 / 20, -4 / 20])
    tap = model.ports._pressure(Sensor(floor, width=0.7, kind="pressure"))
    assert values @ tap == pytest.approx(8 / 20 * 0.9)


@pytest.mark.slow
def test_a_turning_cylinder_has_the_shear_of_couette_flow():
    radii, angles = np.geomspace(1, 2, 13), np.linspace(0, 2 * np.pi, 97)
    ring = grid_mesh(np.outer(radii, np.exp(1j * angles)))
    points, merged = np.unique(ring.points.round(9) + 0.0, axis=0, return_inverse=True)
    names = {name: merged.ravel()[ring.boundaries[name]] for name in ("left", "right")}
    mesh = type(ring).from_cells(points, merged.ravel()[ring.cells], names)
    system = h2flow.flow(
        mesh,
        10,
        {"left": "wall", "right": "wall"},
        [Sensor((0, 1), width=np.pi / 4, kind="shear")],
        [Actuator(kind="rotation", boundary="left")],
    )
    # The fluid holds back a cylinder that turns anticlockwise, and its wall runs clockwise.
    assert response(system, 0)[0, 0] == pytest.approx(2 / 10 * 4 / 3, rel=0.02)


@pytest.mark.parametrize(
    ("profile", "mean"), [("parabolic", 2 / 3), ("cosine", 2 / np.pi), ("uniform", 1)]
)
@pytest.mark.parametrize(("cells", "centre"), [(9, 0.61), (12, 0.3), (23, 1.07)])
def test_a_slot_keeps_its_flow_rate_on_any_mesh(profile, mean, cells, centre):
    model = (
        walls.channel(cells, 2)
        .with_devices([], [floor_jet(Slot((centre, 0.01), 0.6), profile=profile)])
        .model
    )
    velocity = model.nodal_values(np.zeros(len(model.base_flow)), np.ones(1))
    outlet = np.flatnonzero(np.isclose(model.nodes[:, 0], 2))
    u = velocity[outlet[np.argsort(model.nodes[outlet, 1])], 0]
    assert u @ [1, 4, 2, 4, 1] / 12 == pytest.approx(0.6 * mean, rel=1e-10)


def test_a_slot_that_ends_on_vertices_has_its_profile_at_the_nodes():
    mesh = grid_mesh(np.add.outer(np.linspace(0, 2, 9), [0, 0.5j, 1j]))
    model = h2flow.flow(mesh, 10, POISEUILLE, [], [floor_jet(Slot((1, 0), 1))]).model
    x, y = model.nodes.T
    velocity = model.nodal_values(np.zeros(len(model.base_flow)), np.ones(1))[y == 0]
    expected = np.maximum(1 - 4 * (x[y == 0] - 1) ** 2, 0)
    np.testing.assert_allclose(velocity, np.column_stack([0 * expected, expected]), atol=1e-12)


@pytest.mark.parametrize("region", [None, (0.0, 3.0, -1.0, 2.0)])
def test_the_cost_is_the_energy_of_the_whole_velocity(region):
    actuators = [*walls.actuators()[:2], *walls.actuators(None)[2:]]
    system = walls.wake(cost_region=region).with_devices(walls.SENSORS[:1], actuators)
    model, rng = system.model, np.random.default_rng(0)
    state, q = rng.standard_normal(system.unknowns) / 30, rng.standard_normal(5)
    mass = model.equations.discretization.mass(model.problem.cells_of("cost_region"))
    velocity = model.nodal_values(state, q)
    z = system.Q.root.T @ state + system.Dz @ q
    assert z @ z == pytest.approx(np.sum(velocity * (mass @ velocity)))
    assert system.Q.energy(state[:, None])[0] == pytest.approx(
        np.sum((system.Q.root.T @ state) ** 2)
    )
    assert system.unknowns == len(model.base_flow) + 3
    assert not system.W.diagonal()[-3:].any()


def test_a_lag_works_for_ginzburg_landau_too():
    plain = h2flow.ginzburg_landau(elements=30)
    lagged = plain.model.with_devices(actuators=[Actuator(-1, bandwidth=2)])
    assert relative(response(lagged, 0.7), response(plain, 0.7) * 2 / (2 + 0.7j)) < 1e-12
    with pytest.raises(h2flow.InputError, match="'rotation' needs a flow"):
        plain.model.with_devices(actuators=[Actuator(kind="rotation", boundary="wall")])


def jet(*slots, **keys):
    return {"kind": "jet", "boundary": "cylinder", "slots": slots} | keys


TOP = {"at": [0, 0.5], "width": 0.6}


@pytest.mark.parametrize(
    ("sensors", "actuators", "message"),
    [
        (
            [],
            [jet({"at": [0, 0.9], "width": 0.6})],
            r"slots\[0\].at = \[0.0, 0.9\] is not on the wall 'cylinder'. The nearest",
        ),
        (
            [],
            [jet(TOP, {"at": [0.3, 0.4], "width": 0.6})],
            r"slots\[0\] and actuators\[0\].slots\[1\] overlap",
        ),
        (
            [],
            [jet(TOP), jet(TOP)],
            r"actuators\[0\].slots\[0\] and actuators\[1\].slots\[0\] overlap",
        ),
        ([], [jet(TOP | {"width": 0.0873})], "needs a spacing of at most 0.0437"),
        ([], [jet(TOP | {"width": 4})], "is longer than the wall"),
        ([], [jet(TOP | {"sign": 2})], r"slots\[0\].sign = 2 must be 1"),
        ([], [jet({"at": [0, 0.5]})], r"slots\[0\].width is required"),
        ([], [jet()], "slots must list"),
        ([], [jet(TOP, boundary="cilinder")], "Did you mean 'cylinder'"),
        ([], [jet(TOP, boundary="inlet")], "is of type 'inflow', not a wall"),
        ([], [jet(TOP, profile="gauss")], "profile = 'gauss' is not known"),
        ([], [jet(TOP, at=[0, 1])], "at does not apply to kind = 'jet'"),
        ([], [jet(TOP, bandwidth=0)], "bandwidth = 0 must be a positive"),
        ([], [{"kind": "rotation"}], "boundary is required"),
        ([], [{"kind": "jets"}], "Did you mean 'jet'"),
        (
            [{"kind": "force", "boundary": "cylinder"}],
            [jet(TOP)],
            "needs a bandwidth.*bandwidth = 20",
        ),
        ([{"kind": "force", "boundary": "cylinder", "components": "u"}], [], r'must be \["drag"\]'),
        ([{"kind": "shear", "at": [2, 2]}], [], "is not on a wall"),
        ([{"kind": "pressure", "at": [0, 0]}], [], "is neither in the fluid nor on a wall"),
        ([{"kind": "pressure", "at": [2, 2], "width": 0.1}], [], "is not on a wall"),
    ],
)
def test_a_bad_device_is_refused(sensors, actuators, message):
    with pytest.raises(h2flow.InputError, match=message):
        walls.wake().with_devices(sensors, actuators)


def test_a_net_flux_into_a_closed_domain_and_a_slot_past_a_walls_end_are_refused():
    with pytest.raises(h2flow.InputError, match=r"net flux of 0\.333 .* has no outflow"):
        walls.box().with_devices([], [floor_jet(Slot((1, 0), 0.5))])
    with pytest.raises(h2flow.InputError, match="runs past the end of the wall 'bottom'"):
        walls.channel().with_devices([], [floor_jet(Slot((0.1, 0), 0.5))])
