"""Nonlinear runs on tetrahedra."""

import numpy as np
import pytest
from attrs import evolve

import h2flow
from h2flow.simulation._patch import Patch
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
    """The box is turned, so that along its slip walls an unknown moves several components."""
    box = volumes.brick(3, 2, 2)
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
    mesh = evolve(box, points=box.points @ turn * np.linalg.det(turn))
    first, *others = mesh.boundaries
    system = h2flow.flow(mesh, 20, {first: "wall"} | dict.fromkeys(others, "slip"))
    velocity = np.random.default_rng(0).standard_normal(mesh.nodes.size)
    patch = Patch(system, np.arange(len(mesh.cells)), velocity, 10.0)
    basis = system.model.problem.space.basis[: len(velocity), patch.unknowns]
    jacobian = system.model.equations.discretization.convection_jacobian(velocity)
    assert np.diff(basis.indptr).max() > 1
    assert abs(patch.derivative + basis.T @ jacobian @ basis).max() < 1e-13
