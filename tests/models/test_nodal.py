"""Fields go from states and gains to the nodes, and back."""

import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import splu

import h2flow
from support import volumes, walls
from support.flows import POISEUILLE, rectangle

ROUND = {"left": "wall", "right": "wall", "bottom": "axis"}
ROUND["top"] = {"type": "wall", "rotation": 1}
PERIODIC = {"bottom": "wall", "top": "wall"}
PERIODIC |= {a: {"type": "periodic", "with": b} for a, b in (("left", "right"), ("right", "left"))}
SLANTED = POISEUILLE | {"top": "slip", "left": {"type": "inflow", "velocity": [0.88, 0.48]}}
SYSTEMS = {
    "wall devices": lambda: walls.wake().with_devices(walls.SENSORS, walls.actuators()),
    "no lags": lambda: walls.wake().with_devices([], walls.actuators(None)[:4]),
    "coloured": lambda: SYSTEMS["wall devices"]().with_disturbance(length=0.3, time=2),
    "closed": lambda: walls.box().with_devices(),
    "slanted slip": lambda: h2flow.flow(rectangle(angle=0.5), 5, SLANTED),
    "wave": lambda: h2flow.flow(rectangle(), 5, POISEUILLE, spanwise_wavenumber=2),
    "periodic": lambda: h2flow.flow(rectangle(), 5, PERIODIC, body_force=[1, 0]),
    "swirl": lambda: h2flow.flow(rectangle(), 5, ROUND, azimuthal_wavenumber=1),
    "tetrahedra": lambda: volumes.channel().with_devices([], volumes.actuators()),
    "line": lambda: h2flow.ginzburg_landau(elements=10),
    "matrices": lambda: h2flow.System.from_matrices(-np.eye(3), B=np.ones(3)),
}


def some_state(system):
    """A complex one that meets the constraint, with no pressure."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, system.unknowns))
    state = splu((system.A - 1j * system.E).tocsc()).solve(system.E @ (real + 1j * imaginary))
    return state * (system.E.diagonal() != 0)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_state_comes_back_from_its_nodal_values(name):
    system = SYSTEMS[name]()
    state, inputs = some_state(system), 1.0 + np.arange(system.B.shape[1])
    field = h2flow.to_field(system, state, inputs)
    assert len(field.points) == len(field.values)
    # What leaves no trace at the nodes: the filter's states, and the lag of a body force.
    size = system.plant_unknowns
    state[size : size + system.filter_states] = 0
    if name in ("wall devices", "coloured"):
        state[-1] = 0
    for project in (True, False):
        back = h2flow.to_state(system, field, project=project)
        np.testing.assert_allclose(back, state, atol=1e-9 * np.abs(state).max())


def test_a_function_is_taken_at_the_nodes_and_made_free_of_divergence():
    system = walls.channel().with_devices()
    x, y = system.model.nodes.T

    def puff(x, y):
        return x * y * (1 - y), 0

    raw = h2flow.to_state(system, puff, project=False)
    assert raw.dtype == float
    np.testing.assert_allclose(h2flow.to_field(system, raw).values.T, [puff(x, y)[0], 0 * x])
    state, is_pressure = h2flow.to_state(system, puff), system.E.diagonal() == 0
    divergence = system.A[is_pressure]
    assert np.abs(divergence @ state).max() < 1e-10 * np.abs(divergence @ raw).max()
    # It is the nearest such field: what was removed is orthogonal in energy to every other.
    other = some_state(system)
    assert abs(other @ system.E @ (raw - state)) < 1e-10 * abs(other @ system.E @ raw)


def test_a_gain_is_the_field_whose_integral_it_takes_and_moves_no_wall():
    system = SYSTEMS["wall devices"]()
    state = some_state(system)
    found = h2flow.to_field(system, system.E @ state, kind="gain").values
    state[system.plant_unknowns :] = 0
    expected = h2flow.to_field(system, state).values
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())
    assert not found[np.hypot(*system.model.nodes.T) < 0.501].any()


@pytest.mark.parametrize("colour", [{}, {"length": 0.7}, {"time": 2.0}], ids=str)
def test_the_force_of_a_forcing_mode_causes_its_response(colour):
    white = h2flow.ginzburg_landau(elements=20)
    found = h2flow.resolvent(white.with_disturbance(**colour), -0.6)
    force, response = (h2flow.to_state(white, found.mode(k)) for k in ("forcing", "response"))
    caused = np.linalg.solve((-0.6j * white.E - white.A).toarray(), white.E @ force)
    cosine = abs(np.vdot(caused, response)) / np.linalg.norm(caused) / np.linalg.norm(response)
    assert cosine == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: h2flow.to_field(s, np.ones(7)), r"state must be one vector .* shape \(7,\)"),
        (lambda s: h2flow.to_field(s, np.ones((s.unknowns, 2))), "one vector"),
        (lambda s: h2flow.to_field(s, np.full(s.unknowns, np.nan)), "finite numbers"),
        (lambda s: h2flow.to_field(s, np.ones(s.unknowns), [1, 2]), "inputs must be"),
        (lambda s: h2flow.to_field(s, np.ones(s.unknowns), kind="gains"), "Did you mean 'gain'"),
        (lambda s: h2flow.to_field(s.model, np.ones(s.unknowns)), "must be an h2flow.System"),
        (lambda s: h2flow.to_state(s, s.model.nodes.T), "a row of finite numbers for each"),
        (lambda s: h2flow.to_state(s, lambda x, y: x), "has 1 components"),
        (lambda s: h2flow.to_state(s, "u.vtu"), "a row of finite numbers"),
        (lambda s: h2flow.to_state(s, s.model.base_velocity), "Subtract model.base_velocity"),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(h2flow.InputError, match=message):
        call(walls.channel().with_devices())


def test_a_result_is_pickled_without_its_system():
    spectrum = h2flow.eigenvalues(h2flow.ginzburg_landau(elements=10), 2)
    copied = pickle.loads(pickle.dumps(spectrum))
    np.testing.assert_array_equal(copied.vectors, spectrum.vectors)
    with pytest.raises(h2flow.InputError, match="without its system"):
        copied.mode()
