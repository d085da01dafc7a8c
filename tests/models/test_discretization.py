import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import h2flow
from support.flows import rectangle


@pytest.fixture(scope="module")
def pieces():
    return h2flow.Backends().create("discretizer").discretize(rectangle())


def test_the_matrices_integrate_quadratics_exactly(pieces):
    x, y = pieces.mesh.nodes.T
    f, g = x * y, x**2
    assert f @ pieces.mass() @ g == pytest.approx(2)
    assert f @ pieces.stiffness() @ g == pytest.approx(2)
    pressure = pieces.mesh.points[:, 0]
    assert pressure @ pieces.divergence() @ np.concatenate([g, f]) == pytest.approx(8)
    assert pieces.load(lambda x, y: x * y**2) @ g == pytest.approx(4 / 3)


def test_the_masses_of_two_regions_add_up(pieces):
    cells = np.arange(len(pieces.mesh.cells))
    parts = pieces.mass(cells[:7]) + pieces.mass(cells[7:])
    assert abs(parts - pieces.mass()).max() < 1e-15


def test_convection_is_the_load_of_its_formula(pieces):
    x, y = pieces.mesh.nodes.T
    expected = [
        pieces.load(lambda x, y: x * y * y + (x**2 - y) * x),
        pieces.load(lambda x, y: x * y * 2 * x - (x**2 - y)),
    ]
    found = pieces.convection(np.concatenate([x * y, x**2 - y]))
    np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-14)


def test_the_jacobian_is_the_derivative_of_convection(pieces):
    at, step = np.random.default_rng(0).standard_normal((2, 2 * len(pieces.mesh.nodes)))
    difference = (pieces.convection(at + step) - pieces.convection(at - step)) / 2
    np.testing.assert_allclose(pieces.convection_jacobian(at) @ step, difference, atol=1e-13)


@pytest.mark.parametrize("width", [0, 1e-5, 0.01, 0.06])
def test_a_probe_has_a_gaussians_moments_however_narrow(pieces, width):
    x, y = pieces.mesh.nodes.T
    fields = np.column_stack([x**0, x * y, x**2])
    expected = [[1, 0.9 * 0.5, 0.81 + width**2], [0, 0.5, 1.8], [0, 0.9, 0]]
    found = pieces.probe(np.array([0.9, 0.5]), width) @ fields
    np.testing.assert_allclose(found[0], expected[0], atol=1e-8)
    np.testing.assert_allclose(found[1:], expected[1:], atol=1e-8 / (width or 1))


def test_a_manufactured_flow_converges_at_third_order():
    viscosity, k = 0.1, 2 * np.pi

    def exact(x, y):
        return (1 - np.cos(k * x)) * np.sin(k * y), -np.sin(k * x) * (1 - np.cos(k * y))

    def force(x, y, h=1e-4):
        at = np.array(exact(x, y))
        east, west, north, south = (
            np.array(exact(x + a, y + b)) for a, b in ((h, 0), (-h, 0), (0, h), (0, -h))
        )
        laplacian = (east + west + north + south - 4 * at) / h**2
        inertia = (at[0] * (east - west) + at[1] * (north - south)) / (2 * h)
        return inertia - viscosity * laplacian + np.array([y, x])

    errors = []
    for n in (8, 16):
        mesh = rectangle(n, n, length=1)
        model = h2flow.flow(mesh, 1 / viscosity, dict.fromkeys(mesh.boundaries, "wall")).model
        equations = model.equations
        loads = [equations.discretization.load(lambda x, y, i=i: force(x, y)[i]) for i in (0, 1)]
        state = model.base_flow
        for _ in range(5):
            residual = equations.rate(state, viscosity) + equations.restrict(np.concatenate(loads))
            state = state - spsolve(equations.jacobian(state, viscosity), residual)
        error = model.nodal_values(state) - np.column_stack(exact(*mesh.nodes.T))
        errors.append(np.sqrt(np.mean(error**2)))
    assert errors[1] < 2e-3
    assert np.log2(errors[0] / errors[1]) > 2.8
