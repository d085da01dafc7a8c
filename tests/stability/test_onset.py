"""The critical Reynolds number, against the spectrum on both sides of it."""

import numpy as np
import pytest

import h2flow
from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace
from h2flow.stability import find_onset
from support import revolution, walls
from support.flows import eigenvalues_near, grid_mesh
from support.systems import small_cylinder


def test_the_leading_eigenvalue_crosses_there():
    model = small_cylinder().model
    found = h2flow.onset(small_cylinder())
    below, above = (
        h2flow.eigenvalues(model.at_reynolds(found.reynolds + change), 1) for change in (-0.1, 0.1)
    )
    assert (below.unstable, above.unstable) == (0, 2)
    middle, slope = (
        (above.values[0] + below.values[0]) / 2,
        (above.values[0] - below.values[0]) / 0.2,
    )
    assert middle == pytest.approx(1j * found.frequency, abs=1e-6)
    assert slope == pytest.approx(found.derivative, rel=1e-3)


@pytest.mark.slow
def test_a_search_from_a_stable_flow_finds_the_same():
    expected = h2flow.onset(small_cylinder()).reynolds
    assert h2flow.onset(h2flow.cylinder(8, 900)).reynolds == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_mode_that_crosses_later_gives_way_to_the_first():
    system = h2flow.cylinder(250, 1300)
    values = h2flow.eigenvalues(system).values
    later = values[(values.real > 0) & (values.imag >= 0)][-1]
    assert abs(later - values[0]) > 1e-2
    found = find_onset(Workspace.create(system), Spectrum(np.array([later]), np.zeros(0), 1))
    assert found.reynolds == pytest.approx(h2flow.onset(system).reynolds, rel=1e-6)
    critical = eigenvalues_near(
        system.model.at_reynolds(found.reynolds), 1e-3 + 1j * found.frequency
    )
    assert abs(critical[0].real) < 1e-7


def taylor_couette(reynolds, jitter):
    """Of the radius ratio 1/2, over one critical wavelength. No shift along x keeps the mesh."""
    grid = np.add.outer(np.linspace(0, 2 * np.pi / 3.162, 9), 1j * np.linspace(1, 2, 7))
    grid[1:-1, 1:-1] += jitter * np.random.default_rng(0).uniform(-1, 1, (7, 5, 2)) @ [1, 1j]
    sides = revolution.CHANNEL | {"bottom": {"type": "wall", "rotation": 1}}
    return h2flow.flow(grid_mesh(grid), reynolds, sides, azimuthal_wavenumber=0)


@pytest.mark.parametrize("start", [75, pytest.param(25, marks=pytest.mark.slow)])
def test_taylor_vortices_set_in_at_the_published_speed_on_an_irregular_mesh(start):
    found = h2flow.onset(taylor_couette(start, 0.04))
    assert found.reynolds == pytest.approx(68.19, rel=1e-2)
    assert found.frequency == 0


@pytest.mark.slow
def test_a_jet_in_an_expansion_turns_aside_at_one_speed_from_both_sides_on_a_lopsided_mesh():
    x, y = 16 * np.linspace(0, 1, 25) ** 1.7, np.linspace(-1.5, 1.5, 13)
    inflow = {"type": "inflow", "velocity": [1, 0], "profile": "parabolic"}
    sides = dict.fromkeys(("left", "top", "bottom"), "wall") | {"right": "outflow"}
    sides["jet"] = inflow | {"box": [-1e-6, 1e-6, -0.51, 0.51]}
    mesh = grid_mesh(np.add.outer(x, 1j * y))
    up, down = (h2flow.onset(h2flow.flow(mesh, start, sides)).reynolds for start in (60, 100))
    assert up == pytest.approx(down, rel=2e-3)


@pytest.mark.slow
def test_a_bridged_onset_is_where_the_eigenvalue_is_zero_on_a_regular_mesh():
    system = taylor_couette(60, 0)
    found = h2flow.onset(system)
    below, above = (
        h2flow.eigenvalues(system.model.at_reynolds(found.reynolds + change), 1).values[0].real
        for change in (-0.1, 0.1)
    )
    assert found.derivative == pytest.approx((above - below) / 0.2, rel=1e-3)
    assert abs(above + below) / 2 < 1e-4 * found.reynolds * found.derivative.real


def test_a_flow_that_stays_stable_says_how_far_it_was_followed():
    with pytest.raises(h2flow.ConvergenceError, match="is stable from Re 1 to 16"):
        h2flow.onset(walls.channel(4, 3, 1).with_devices())


def test_only_a_steady_flow_has_an_onset():
    supplied = h2flow.cylinder(90, 900, base_flow=small_cylinder().model.base_velocity)
    systems = {
        "model.base_flow supplies one": supplied,
        "model.kind is 'ginzburg-landau'": h2flow.ginzburg_landau(elements=5),
        "model.kind is 'matrices'": h2flow.System.from_matrices([[-1.0]]),
    }
    for text, system in systems.items():
        with pytest.raises(h2flow.InputError, match=text):
            h2flow.onset(system)
