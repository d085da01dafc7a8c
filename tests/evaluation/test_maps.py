import numpy as np
import pytest
import scipy.linalg as sla
from attrs import evolve
from scipy.integrate import trapezoid

import h2flow
from support.dense import H
from support.evaluation import DenseLoops


@pytest.fixture(scope="module")
def line():
    system = h2flow.ginzburg_landau(elements=40)
    design = h2flow.design_lqg(system, sensor_noise=1.0, control_penalty=1.0, max_frequency=2.0)
    return design, h2flow.evaluate(design, tolerance=0.05, eigenvalues=0)


def test_a_maps_square_integrates_to_its_cost(line):
    design, found = line
    x = design.system.model.nodes[:, 0]
    for loop in (found.oe, found.fic):
        assert loop.cost_parts["z2"] > 0.02 * loop.cost
        assert trapezoid(loop.maps.full**2, x) == pytest.approx(loop.cost, rel=1e-10)
        assert trapezoid(loop.maps.modes**2, x) == pytest.approx(loop.gamma2, rel=1e-10)
        rest = trapezoid(loop.maps.difference**2, x)
        assert rest == pytest.approx(loop.cost - loop.gamma2, rel=1e-6)
    assert found.ioc.maps is None


def test_the_maps_are_the_variances_of_the_error_and_of_the_adjoint_state(line):
    design, found = line
    reference = DenseLoops(design.system, design.Kf, design.Kr, 1.0, 1.0)
    (Ff, forces, _), (Fr, _, outputs) = reference.loops["oe"], reference.loops["fic"]
    for loop, F, B in ((found.oe, Ff, forces), (found.fic, H(Fr), H(outputs))):
        X, states = sla.solve_continuous_lyapunov(F, -B @ H(B)), reference.dense.states
        exact = np.sqrt(np.diag(states @ X @ H(states)).real)
        assert np.abs(loop.maps.full[1:-1] - exact).max() < 0.1 * exact.max()


def test_a_flows_density_is_its_energy_where_the_cost_counts():
    system = h2flow.cylinder(resolution=900, reynolds=10, cost_region=[2, 6, -2, 2])
    model, states = system.model, np.random.default_rng(0).standard_normal((system.unknowns, 3))
    density = model.density(system.Q, "cost_region")
    columns, nodal = density.energy(states * 1j)
    assert columns == pytest.approx(system.Q.energy(states), rel=1e-12)
    assert nodal.sum() == pytest.approx(columns.sum(), rel=1e-12)
    assert not nodal[model.nodes[:, 0] < 0].any()
    triangles = model.mesh.cell_nodes[:, model.mesh.simplex.children].reshape(-1, 3)
    corners = model.nodes[triangles]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    hats = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3))
    assert density.areas == pytest.approx(hats, rel=1e-12)


def test_a_weight_that_is_not_the_models_energy_has_no_map(line):
    design, _ = line
    system = evolve(design.system, Q=h2flow.interfaces.Weight(factor=design.system.C.T))
    found = h2flow.evaluate(system, Kf=design.Kf, Kr=design.Kr, spectra=False, eigenvalues=0)
    assert found.oe.maps is None
    maps = found.fic.maps
    assert maps.areas @ maps.full**2 == pytest.approx(found.fic.cost)
    assert maps.modes is None and maps.difference is None
