"""Real sizes, against published values."""

import numpy as np
import pytest

import h2flow
from support.flows import EXAMPLES, INFLOW, eigenvalues_near, example_flow

#: Barbagallo, Sipp and Schmid (2009).
CAVITY = np.array([0.890 + 10.9j, 0.729 + 13.8j, 0.466 + 7.88j, 0.0324 + 16.73j])
HYDROGYM = {"Inlet": INFLOW, "Freestream": "slip", "Outlet": "outflow"}


def test_schaefer_turek():
    inflow = {"type": "inflow", "velocity": [0.3, 0], "profile": "parabolic"}
    table = {"Inlet": inflow, "Walls": "wall", "Cylinder": "wall", "Outlet": "outflow"}
    force = h2flow.flow(EXAMPLES / "channel.msh", 1000, table).model.forces()["Cylinder"]
    drag, lift = 2 * force / (0.2**2 * 0.1)
    assert drag == pytest.approx(5.579535, rel=1e-3)
    assert lift == pytest.approx(0.010619, rel=2e-2)


def test_the_drag_on_stabfems_freefem_mesh(reference_data):
    table = {1: INFLOW, 2: "wall", 3: "outflow", 6: "slip"}
    model = h2flow.flow(reference_data / "meshes/mesh_adapt_Re60.msh", 60, table).model
    assert model.forces()["2"][0] == pytest.approx(0.643769 / 2, rel=3e-3)


@pytest.mark.slow
def test_the_drag_on_hydrogyms_mesh(reference_data):
    mesh = reference_data / "meshes/cylinder_medium.msh"
    model = h2flow.flow(mesh, 100, HYDROGYM | {"Cylinder": "wall"}).model
    assert 2 * model.forces()["Cylinder"][0] == pytest.approx(1.2840, rel=3e-3)


@pytest.mark.slow
def test_the_cylinders_leading_eigenvalue_and_resolvent_gain_at_re_80():
    system = h2flow.cylinder(80, "medium")
    (value,) = eigenvalues_near(system, 0.2 + 0.7j)
    assert abs(value - (0.098596 + 0.766720j)) < 1e-4
    # From a separate computation on unstructured meshes of up to 257,000 unknowns.
    assert h2flow.resolvent(system, 0.7).gains[0, 0] == pytest.approx(5.05e6, rel=0.01)


@pytest.mark.slow
def test_the_cylinders_leading_eigenvalue_in_flowcontrols_rectangle():
    system = h2flow.cylinder(100, 45_000, domain=[-10, 20, -10, 10], wall_spacing=0.022)
    (value,) = eigenvalues_near(system, 0.2 + 0.7j)
    assert abs(value - (0.1326 + 0.7700j)) < 5e-4


@pytest.mark.slow
def test_a_cold_start_at_re_200_finds_the_symmetric_flow():
    system = h2flow.cylinder(200, "coarse")
    assert np.abs(system.model.rate(np.zeros(system.unknowns))).max() < 1e-10
    assert abs(system.model.forces()["cylinder"][1]) < 1e-10


@pytest.mark.slow
def test_the_cavity_has_its_four_unstable_pairs():
    system, _ = example_flow("cavity")
    found = np.concatenate([eigenvalues_near(system, value + 0.2) for value in CAVITY])
    assert (found.real > 0).all()
    np.testing.assert_allclose(found, CAVITY, rtol=0.01)


@pytest.mark.slow
def test_the_step_turns_unstable_to_a_spanwise_wave_at_re_748():
    table = {"Inlet": INFLOW | {"profile": "parabolic"}, "Walls": "wall", "Outlet": "outflow"}
    below = h2flow.flow(EXAMPLES / "step.msh", 0.99 * 748, table, spanwise_wavenumber=0.91)
    above = below.model.at_reynolds(1.01 * 748)
    (slower,), (faster,) = (eigenvalues_near(system, 0.002) for system in (below, above))
    assert slower.real < 0 < faster.real
    assert abs(faster.imag) < 1e-10


@pytest.mark.large
def test_the_cylinders_mean_flow_is_neutral_at_the_shedding_frequency():
    system = h2flow.cylinder(100, "coarse")
    run = h2flow.simulate_nonlinear(system, controller=None, amplitude=0.2, duration=200, frames=0)
    (value,) = eigenvalues_near(h2flow.cylinder(100, "coarse", base_flow=run.mean_flow), 0.1 + 1j)
    assert abs(value.real) < 0.02
    assert value.imag == pytest.approx(2 * np.pi * run.frequency, rel=0.02)
