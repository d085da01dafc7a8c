import numpy as np
import pytest
from attrs import evolve

import h2flow
from h2flow.evaluation._quadrature import integrals, resolving, worst_midpoints
from support.dense import DenseSystem, H
from support.evaluation import DenseLoops
from support.systems import random_system, small_cylinder, small_cylinder_dense

PROBLEMS = ("oe", "fic", "ioc")
NOISES = {"sensor_noise": 0.3, "control_penalty": 0.5}


@pytest.fixture(scope="module", params=[False, True], ids=["real", "complex"])
def small(request):
    system = random_system(3, size=10, constraints=2, is_complex=request.param, skew_mass=True)
    design = h2flow.design_lqg(system, modes=2, max_frequency=4.0, **NOISES)
    reference = DenseLoops(system, design.Kf, design.Kr, *NOISES.values())
    return design, h2flow.evaluate(design), reference


def test_spectra_and_their_integrals_are_the_dense_ones(small):
    design, found, reference = small
    omega = found.frequencies
    assert (omega[0], omega[-1]) == (0 if design.system.is_real else -4, 4)
    assert found.open_gains == pytest.approx(reference.gains("open", omega, 2), rel=1e-5)
    for name in PROBLEMS:
        loop = getattr(found, name)
        assert loop.gains == pytest.approx(reference.gains(name, omega, 2), rel=1e-5)
        exact = reference.gamma2(name, 2, np.linspace(-4, 4, 81))
        assert abs(loop.gamma2 - exact) <= loop.gamma2_error <= 5e-4 * exact


def test_the_peaks_modes_obey_the_users_own_loop(small):
    design, found, reference = small
    dense, W = reference.dense, design.system.W
    for name, peak in (("open", found.open_peak), ("oe", found.oe.peak), ("fic", found.fic.peak)):
        F = reference.loops[name][0]
        force = H(dense.tests) @ W.apply(peak.forcing[:, None])[:, 0]
        state = dense.states @ np.linalg.solve(1j * peak.frequency * np.eye(len(F)) - F, force)
        assert np.allclose(state, np.sqrt(peak.gain) * peak.response, atol=1e-2 * abs(state).max())
    assert found.ioc.peak.gain == found.ioc.gains[:, 0].max()


def test_closed_loop_eigenvalues_are_the_rightmost(small):
    _, found, reference = small
    for name in ("oe", "fic"):
        values, exact = (
            getattr(found, name).eigenvalues,
            np.linalg.eigvals(reference.loops[name][0]),
        )
        assert len(values) >= 6
        assert np.abs(values[:, None] - exact).min(axis=1).max() < 1e-8
        assert values.real == pytest.approx(np.sort(exact.real)[::-1][: len(values)])


@pytest.mark.parametrize(("count", "limit"), [(1, 1.5), (3, 5.0)])
def test_another_band_than_the_designs_is_integrated(small, count, limit):
    design, _, reference = small
    found = h2flow.evaluate(design, modes=count, max_frequency=limit)
    for name in PROBLEMS:
        exact = reference.gamma2(name, count, np.linspace(-limit, limit, 61))
        assert getattr(found, name).gamma2 == pytest.approx(exact, rel=5e-4)


@pytest.mark.parametrize("damping", [1e-2, 1e-5])
def test_a_narrow_peak_that_only_the_closed_loop_has_is_integrated(damping):
    # The gain turns two real poles into the oscillator x'' + 2 damping x' + 1.7^2 x = d.
    A, closed = np.array([[0, 1], [-2, -3]]), np.array([[0, 1], [-(1.7**2), -2 * damping]])
    system = h2flow.System.from_matrices(A, C=np.eye(2), Bd=[0, 1], Cz=[1, 0])
    found = h2flow.evaluate(system, Kf=A - closed, max_frequency=100.0, sensor_noise=1e-9).oe
    exact = 1 / (4 * damping * 1.7**2)
    assert found.cost == pytest.approx(exact, rel=1e-6)
    assert abs(found.gamma2 - exact) <= found.gamma2_error <= 5e-4 * exact


def test_a_complex_gain_on_a_real_system_needs_negative_frequencies():
    system = random_system(4, size=6)
    dense = DenseSystem(system)
    Kf, Kr = dense.Kf(0.3) * (1 + 0.2j), dense.Kr(0.5)
    found = h2flow.evaluate(system, Kf=Kf, Kr=Kr, frequencies=[1, 3], **NOISES)
    reference = DenseLoops(system, Kf, Kr, *NOISES.values())
    for name in PROBLEMS:
        loop, exact = getattr(found, name), reference.gamma2(name, 1, np.linspace(-3, 3, 41))
        assert loop.gamma2 == pytest.approx(exact, rel=5e-4)
        assert loop.cost == pytest.approx(reference.cost(name), rel=1e-6)


def test_the_quadratures_error_estimate_covers_its_error():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(40):
        widths, centres = 10 ** rng.uniform(-2.5, -0.3, 3), rng.uniform(-2.5, 2.5, 3)
        heights = 10 ** rng.uniform(-2.5, 0, 3)
        exact = heights @ (np.arctan((3 - centres) / widths) + np.arctan((3 + centres) / widths))
        omega, new = [], resolving(np.linspace(-3, 3, 13), 1j * centres - widths, 1000)
        while new.size:
            omega = np.union1d(omega, new)
            values = widths / (widths**2 + (omega[:, None] - centres) ** 2) @ heights
            shares, errors = integrals(omega, values, is_even=False)
            new = worst_midpoints(omega, errors, 5e-3 * shares.sum())
        ratios.append(abs(shares.sum() - exact) / errors.sum())
    assert np.quantile(ratios, 0.9) < 1 and max(ratios) < 2


@pytest.mark.parametrize("max_rank", ["auto", 4])
def test_the_terminal_reduced_spectrum_is_that_of_the_first_basis(max_rank):
    system = random_system(5, size=14, is_complex=True)
    how = {"method": "iterative", "max_iterations": 1, "frequencies": 7, "max_rank": max_rank}
    with pytest.raises(h2flow.ConvergenceError) as stopped:
        h2flow.design_lqg(system, **how, **NOISES)
    design = stopped.value.result
    for part, plant, sign in ((design.oe, system, 1), (design.fic, system.dual(), -1)):
        if max_rank == "auto":
            assert part.reduced_values == pytest.approx(design.open_values, rel=1e-4)
            continue
        reduced = evolve(plant, W=h2flow.interfaces.Weight(factor=plant.W.apply(part.basis_modes)))
        dense = DenseSystem(reduced)
        exact = [dense.resolvent_gains(sign * omega)[0] for omega in design.frequencies]
        assert part.reduced_values[:, 0] ** 2 == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_a_wakes_gamma2_and_maps_are_the_dense_ones():
    system = small_cylinder()
    design = h2flow.design_lqg(system, max_frequency=3.0)
    found = h2flow.evaluate(design, method="estimate")
    reference = DenseLoops(system, design.Kf, design.Kr, 1e-4, 1e-4, small_cylinder_dense())
    for name in PROBLEMS:
        loop = getattr(found, name)
        exact = reference.gains(name, found.frequencies[::15], 1)
        assert loop.gains[::15] == pytest.approx(exact, rel=1e-4)
    mesh = system.model.mesh
    triangles = mesh.cell_nodes[:, mesh.simplex.children].reshape(-1, 3)
    corners = mesh.nodes[triangles]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    for loop in (found.oe, found.fic):
        for epsilon, cost in ((loop.maps.full, loop.cost), (loop.maps.modes, loop.gamma2)):
            integral = areas @ (epsilon**2)[triangles].mean(axis=1)
            assert integral == pytest.approx(cost, rel=1e-10)
    nearest = np.hypot(*(system.model.nodes - system.model.sensors[0].at).T).argmin()
    assert found.oe.maps.modes[nearest] < 0.7 * found.oe.maps.modes.max()
