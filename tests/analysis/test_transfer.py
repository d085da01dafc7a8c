"""The open loop's response at every frequency, against dense solves."""

import numpy as np
import pytest

import h2flow
from h2flow.analysis import transfer_function
from h2flow.linalg import Workspace
from support.systems import random_system, small_cylinder

SYSTEMS = {
    "unstable, with a constraint": lambda: random_system(1, size=30, constraints=4),
    "complex": lambda: h2flow.ginzburg_landau(0.5, 40),
    "stable": lambda: h2flow.ginzburg_landau(0.2, 40),
    "coloured": lambda: h2flow.ginzburg_landau(0.5, 40, disturbance={"time": 2}),
    "integrators and a feedthrough": lambda: h2flow.System.from_matrices(
        [[0, 1, 0], [0, 0, 1], [0, 0, -1]], B=[[0], [0], [1]], C=[[1, 0, 0]], D=[[0.5]]
    ),
    "wake": small_cylinder,
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_response_is_that_of_dense_solves(name):
    system, points = SYSTEMS[name](), 1j * np.array([-0.65, 0.1, 0.8, 20])
    A, E, D = system.A.toarray(), system.E.toarray(), 0 if system.D is None else system.D
    exact = np.array([system.C @ np.linalg.solve(s * E - A, system.B) + D for s in points])
    found = transfer_function(Workspace.create(system)).response(points)
    assert np.abs(found - exact).max() < 1e-5 * np.abs(exact).max()
