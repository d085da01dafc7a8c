"""The smoothing by a length, a user's own weights, and what is refused."""

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow import InputError
from h2flow.models import system_from_arrays
from support.dense import relative
from support.flows import POISEUILLE, rectangle

JET = h2flow.Actuator(kind="jet", boundary="bottom", slots=[h2flow.Slot((0.8, 0), 1.2)])


def channel(nx=4, ny=3, reynolds=20, **keys):
    return h2flow.flow(rectangle(nx, ny), reynolds, POISEUILLE, **keys)


def whole(weight):
    return weight.apply(np.eye(weight.size))


def bump(x, y):
    return 0 * x, np.exp(-((x - 0.5) ** 2) - (y - 0.5) ** 2)


@pytest.mark.parametrize("wavenumber", [0, 2])
def test_a_length_damps_each_mode_of_the_laplacian(wavenumber):
    """This one is zero on the walls and the inflow, and has no slope at the outflow."""
    system = channel(10, 6, disturbance={"length": 0.4}, spanwise_wavenumber=wavenumber)
    x, y = system.model.nodes.T
    mode = system.model.equations.restrict(np.sin(np.pi * x / 4) * np.sin(np.pi * y))[:, None]
    gain = 1 / (1 + 0.4**2 * ((np.pi / 4) ** 2 + np.pi**2 + wavenumber**2))
    assert system.W.energy(mode) == pytest.approx(gain**2 * system.Q.energy(mode), rel=2e-3)


def test_a_region_confines_the_noise_after_it_is_smoothed():
    white = channel(disturbance_region=[0, 1, 0, 1])
    everywhere = channel(disturbance={"length": 0.3})
    confined = white.with_disturbance(length=0.3).W
    cut = whole(white.W) @ np.linalg.pinv(white.E.toarray())
    assert relative(whole(confined), cut @ whole(everywhere.W) @ cut.T) < 1e-10
    root = np.asarray(confined.root)
    assert relative(root @ root.T, whole(confined)) < 1e-9


def test_another_reynolds_number_and_a_stored_model_keep_the_disturbances():
    white = channel()
    Q = sparse.diags_array(white.E.diagonal())
    systems = [
        channel(disturbance={"length": 0.3, "time": 2}, Q=Q, actuators=[JET]),
        channel(disturbance={"time": 2}, Bd=sparse.csr_array(white.E[:, :3]), Cz=[bump]),
        h2flow.ginzburg_landau(elements=9, disturbance={"time": 2}, Bd=np.cos, Q=np.eye(17)),
    ]
    for system in systems:
        others = [system_from_arrays(system.model.to_arrays())]
        if system.is_real:
            others.append(system.model.at_reynolds(30).model.at_reynolds(20))
        for other in others:
            assert other.filter_states == system.filter_states
            assert abs(other.A - system.A).max() < 1e-8
            assert relative(whole(other.W), whole(system.W)) < 1e-12
            assert relative(whole(other.Q), whole(system.Q)) < 1e-12


def test_own_weights_give_the_design_of_the_same_matrices_and_keep_the_mesh():
    devices = {"sensors": [h2flow.Sensor((1.4, 0.4))], "actuators": [h2flow.Actuator((0.5, 0.6))]}
    white = channel(**devices)
    free = white.model.problem.space.velocities
    Bd, Cz = np.random.default_rng(0).standard_normal((2, free, 3))
    own = channel(Bd=Bd, Cz=Cz.T, **devices)
    Bd, Cz = (np.pad(m, ((0, white.unknowns - free), (0, 0))) for m in (Bd, Cz))
    plain = h2flow.System.from_matrices(white.A, white.E, white.B, white.C, Bd=Bd, Cz=Cz.T)
    designs = [h2flow.design_lqg(system) for system in (own, plain)]
    assert relative(designs[0].Kf, designs[1].Kf) < 1e-6
    assert relative(designs[0].Kr, designs[1].Kr) < 1e-6
    assert own.model.nodal_values(designs[0].Kf).shape == (len(white.model.nodes), 2, 2)


def test_a_function_is_a_force_field():
    system = channel(10, 6, Bd=bump)
    model = system.model
    nodal = np.append(np.ravel(bump(*model.nodes.T)), np.zeros(len(model.mesh.points)))
    wanted = model.equations.restrict(model.equations.whole_mass(nodal))
    assert relative(system.W.factor[:, 0], wanted) < 1e-3


@pytest.mark.parametrize("bandwidth", [None, 3])
def test_an_own_cost_weighs_the_flow_that_a_jet_drives(bandwidth):
    probe = channel(sensors=[h2flow.Sensor((0.9, 0.5))], actuators=[JET])
    jet = h2flow.Actuator(kind="jet", boundary="bottom", slots=JET.slots, bandwidth=bandwidth)
    system = channel(Cz=probe.C, actuators=[jet], disturbance={"time": 1})
    direct = system.Q.root.T[:, -1:].toarray() if bandwidth else system.Dz
    np.testing.assert_allclose(direct, probe.D, atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"disturbance": {"length": -1}}, "disturbance.length = -1 must be 0"),
        ({"disturbance": {"time": np.nan}}, "disturbance.time = nan must be 0"),
        ({"disturbance": {"lenght": 1}}, "Did you mean 'length'"),
        ({"disturbance": {"mean": False}}, "disturbance.mean needs snapshots"),
        ({"disturbance": {"time": 1, "snapshots": "a"}}, "time does not go with snapshots"),
        ({"disturbance": {"length": 1}, "Bd": bump}, "length and your own W or Bd"),
        ({"cost_region": [0, 1, 0, 1], "Cz": bump}, "cost_region and your own Q or Cz"),
        ({"Bd": np.ones((7, 2))}, "Bd is 7 x 2, but the model has 100 unknowns, .* first 80 "),
        ({"Bd": np.ones(100)}, "Bd acts on the pressure"),
        ({"Bd": np.zeros(80)}, "Bd is zero everywhere"),
        ({"Cz": 1j * np.ones(80)}, "Cz is complex"),
        ({"W": np.eye(80), "Bd": np.ones(80)}, "W and its factor Bd are both given"),
        ({"Q": -np.eye(80)}, "Q is indefinite"),
        ({"Bd": lambda x, y: x}, "Bd: .* 2 real numbers"),
    ],
)
def test_what_has_no_meaning_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        channel(**keys)


def test_models_without_a_mesh_or_a_flow_refuse_by_name():
    with pytest.raises(InputError, match="length needs a mesh"):
        h2flow.System.from_matrices([[-1.0]]).with_disturbance(length=1)
    with pytest.raises(InputError, match="snapshots needs the fields of a flow"):
        h2flow.ginzburg_landau(disturbance={"snapshots": "run.pvd"})
    with pytest.raises(InputError, match="not one wave along its span"):
        channel(disturbance={"snapshots": "run.pvd"}, spanwise_wavenumber=1)
