"""Adjoint modes against dense ones, and sensitivities against finite differences."""

from functools import cache, partial

import numpy as np
import pytest
import scipy.linalg as sla
from scipy import sparse
from scipy.sparse.linalg import splu

import h2flow
from support import revolution, volumes, walls
from support.dense import H, relative
from support.flows import eigenvalues_near
from support.systems import random_system, small_cylinder


def stirred(m):
    lid = {"right": {"type": "wall", "rotation": 1}}
    return h2flow.flow(revolution.box(5, 5), 100, revolution.TIN | lid, azimuthal_wavenumber=m)


#: By name: the system, and a guess of the eigenvalue to differentiate.
FLOWS = {
    "wake": (small_cylinder, 0.1 + 0.8j),
    "wave": (lambda: h2flow.cylinder(90, 900, spanwise_wavenumber=0.7), 0.1 + 0.8j),
    "eddy": (lambda: h2flow.cylinder(90, 900, eddy_viscosity=lambda x, y: 2e-3 + 0 * x), 0.8j),
    "closed": (lambda: walls.box().with_devices(), 0),
    "periodic": (lambda: revolution.channel(4, 6, 300, spanwise_wavenumber=1), 0.4j),
    "pipe": (lambda: revolution.pipe(4, 5, 200, 1), 0.6j),
    **{f"swirl, m = {m}": (partial(stirred, m), 0.2j) for m in (0, 2)},
    "volume": (lambda: volumes.channel(4, 2, 2).with_devices(), 0),
}


@cache
def analysed(name):
    make, guess = FLOWS[name]
    return h2flow.eigenvalue_sensitivity(make(), guess)


def slope(found, system_at, step):
    """The eigenvalue's derivative by the argument of ``system_at``, by central differences."""
    shift = found.eigenvalue + 1e-4
    ahead, behind = (eigenvalues_near(system_at(s), shift)[0] for s in (step, -step))
    return (ahead - behind) / (2 * step)


def smooth_field(model):
    """Of no symmetry, with a column for each component of the base flow."""
    rng = np.random.default_rng(0)
    count = model.base_velocity.shape[1]
    return np.cos(model.nodes @ rng.normal(size=(model.dimension, count)) + rng.normal(size=count))


def integral(model, field, other):
    return np.sum(field * (model.plane.scalar_mass @ other))


@pytest.mark.parametrize("name", FLOWS)
def test_a_change_of_the_base_flow_moves_the_eigenvalue_as_predicted(name):
    found = analysed(name)
    model = found.system.model
    state = model.plane.restrict(smooth_field(model).T.ravel())
    change = (model.plane.space.basis @ state)[: model.plane.split].reshape(-1, len(model.nodes)).T
    expected = slope(found, lambda s: model.linearized_about(s * state), 1e-5)
    assert integral(model, found.base_flow, change) == pytest.approx(expected, rel=1e-4)


def test_periodic_sides_leave_no_mark_on_the_sensitivity_to_the_base_flow():
    found = analysed("periodic")
    x, y = found.system.model.nodes.round(9).T
    # The mesh and the flow are the same in each of four columns of cells, and so is a wave's field.
    left, middle, right = (
        found.base_flow[x == at][y[x == at].argsort()] for at in np.unique(x)[::4]
    )
    assert relative(left, middle) < 1e-6
    assert relative(right, middle) < 1e-6


@pytest.mark.parametrize("name", FLOWS)
def test_a_steady_force_moves_the_eigenvalue_as_predicted(name):
    found = analysed(name)
    model = found.system.model
    plane, force, viscosity = model.plane, smooth_field(model), 1 / model.reynolds
    load = plane.restrict((plane.scalar_mass @ force).T.ravel())
    factors = splu(sparse.csc_array(plane.jacobian(model.base_flow, viscosity)))

    def forced(size):
        change = 0 * model.base_flow
        for _ in range(4):
            change -= factors.solve(plane.rate(model.base_flow + change, viscosity) + size * load)
        return model.linearized_about(change)

    expected = slope(found, forced, 1e-5)
    assert integral(model, found.steady_force, force) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", FLOWS)
def test_the_derivative_by_the_reynolds_number_includes_the_base_flow(name):
    found = analysed(name)
    model = found.system.model
    expected = slope(found, lambda s: model.at_reynolds(model.reynolds + s), 1e-2)
    assert found.reynolds_derivative == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("keys", [{}, {"constraints": 2}, {"skew_mass": True}], ids=str)
def test_the_adjoint_mode_of_matrices_is_the_left_eigenvector(is_complex, keys):
    system = random_system(3, is_complex=is_complex, **keys)
    found = h2flow.eigenvalue_sensitivity(system)
    A, E = system.A.toarray(), system.E.toarray()
    values, left, right = sla.eig(A, E, left=True)
    index = np.nanargmin(np.abs(values - found.eigenvalue))
    x, y = right[:12, index], left[:12, index]
    projector = np.outer(x, y.conj()) / (y.conj() @ E[:12, :12] @ x)
    assert found.eigenvalue.real == pytest.approx(0.3)
    assert relative(np.outer(found.mode, found.adjoint.conj())[:12, :12], projector) < 1e-7
    assert relative(found.wavemaker[:12], np.abs(projector.diagonal())) < 1e-7
    assert found.base_flow is found.steady_force is found.reynolds_derivative is None


def test_ginzburg_landau_has_the_wavemaker_of_the_exact_gaussian_modes():
    found = h2flow.eigenvalue_sensitivity(system := h2flow.ginzburg_landau(elements=200))
    x, square = system.model.nodes[:, 0], np.sqrt(0.005 / (1 - 1j))
    exact = np.abs(np.sqrt(square / np.pi) * np.exp(-square * x**2))
    assert np.abs(found.wavemaker - exact).max() < 1e-3 * exact.max()
    drift = ((2 + 0.4j) / (1 - 1j)).real
    condition = np.sqrt(abs(square) / square.real) * np.exp(drift**2 / (4 * square.real))
    assert found.condition == pytest.approx(condition, rel=1e-2)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_unit_of_time_does_not_matter(scale):
    system = random_system(1)
    scaled = h2flow.System.from_matrices(scale * system.A, system.E)
    found, other = map(h2flow.eigenvalue_sensitivity, (system, scaled))
    assert other.eigenvalue == pytest.approx(scale * found.eigenvalue)
    assert relative(other.wavemaker, found.wavemaker) < 1e-7


def test_devices_and_the_noises_colour_change_nothing():
    plain = h2flow.eigenvalue_sensitivity(walls.wake().with_devices(), 0.8j)
    dressed = walls.wake().with_devices(walls.SENSORS, walls.actuators())
    found = h2flow.eigenvalue_sensitivity(dressed.with_disturbance(length=0.5, time=2), 0.8j)
    assert found.condition == pytest.approx(plain.condition, rel=1e-6)
    for name in ("wavemaker", "base_flow", "steady_force"):
        assert relative(getattr(found, name), getattr(plain, name)) < 1e-6


def test_a_steady_mode_stays_steady():
    found = analysed("closed")
    assert found.eigenvalue.imag == found.reynolds_derivative.imag == 0
    assert not found.steady_force.imag.any()


def test_a_supplied_flow_has_no_sensitivity_to_a_force():
    steady = analysed("wake")
    system = h2flow.cylinder(90, 900, base_flow=steady.system.model.base_velocity)
    found = h2flow.eigenvalue_sensitivity(system, steady.eigenvalue)
    assert relative(found.base_flow, steady.base_flow) < 1e-6
    assert found.steady_force is found.reynolds_derivative is None


def test_a_multiple_eigenvalue_gives_the_mean_of_its_copies():
    turn = np.eye(7) + 0.3 * np.random.default_rng(0).normal(size=(7, 7))
    A = turn @ np.diag([0.5, 0.5, 0.5, -1, -2, -3, -4]) @ np.linalg.inv(turn)
    found = h2flow.eigenvalue_sensitivity(h2flow.System.from_matrices(A))
    projector = turn[:, :3] @ np.linalg.inv(turn)[:3]
    assert found.copies == 3
    assert relative(found.wavemaker, np.abs(projector.diagonal()) / 3) < 1e-7
    assert relative(H(A) @ found.adjoint, 0.5 * found.adjoint) < 1e-7
    assert np.vdot(found.adjoint, found.mode) == pytest.approx(1)


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_a_defective_eigenvalue_is_refused(value):
    system = h2flow.System.from_matrices([[value, 1, 0], [0, value, 1], [0, 0, -3]])
    with pytest.raises(h2flow.ConvergenceError, match="defective"):
        h2flow.eigenvalue_sensitivity(system)


@pytest.mark.parametrize("guess", ["0.1", np.nan, [0.1, 0.2]])
def test_a_guess_must_be_one_number(guess):
    with pytest.raises(h2flow.InputError, match="eigenvalue = "):
        h2flow.eigenvalue_sensitivity(random_system(0), guess)
