"""Nonlinear runs on tetrahedra."""

import numpy as np
import pytest

import h2flow
from h2flow.simulation._patch import _derivative
from support import volumes


def test_a_nonlinear_run_keeps_the_energy_balance():
    """In a closed box, convection does no work, so viscosity alone takes the energy away."""
    mesh = volumes.brick(4, 3, 3)
    system = h2flow.flow(mesh, 20, dict.fromkeys(mesh.boundaries, "wall"))
    run = h2flow.simulate_nonlinear(
        system, controller=None, amplitude=0.5, duration=0.1, time_step=0.002, frames=50
    )
    losses = [state @ (system.A @ state) for state in run.frames.astype(float)]
    assert run.energy[-1] - run.energy[0] == pytest.approx(
        0.002 * (sum(losses) - (losses[0] + losses[-1]) / 2), rel=2e-3
    )


def test_a_patch_has_the_discretizers_derivative():
    model = volumes.channel(3, 2, 2)
    velocity = np.random.default_rng(0).standard_normal(model.nodes.size)
    _, found = _derivative(model, np.arange(len(model.mesh.cells)), velocity)
    assert abs(found + model.equations.discretization.convection_jacobian(velocity)).max() < 1e-13
