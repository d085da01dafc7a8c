import numpy as np
import pytest

import h2flow


@pytest.fixture(scope="session")
def wake():
    """The smallest cylinder. Tests give it devices of their own."""
    return h2flow.cylinder(resolution=800).model


@pytest.fixture(scope="session")
def line():
    """Makes Ginzburg-Landau systems on a coarse grid, from positions."""
    model = h2flow.ginzburg_landau(elements=40).model

    def system(sensors, actuators=(-1,), width=0.8):
        return model.with_devices(
            [h2flow.Sensor(x, width=width) for x in sensors],
            [h2flow.Actuator(x, width=width) for x in actuators],
        )

    return system


@pytest.fixture
def candidates():
    """Makes an unstable system with six candidate sensors, five actuators and an unsymmetric E."""

    def system(is_complex=False, n=8):
        rng = np.random.default_rng(3)

        def normal(*shape):
            real = rng.standard_normal(shape)
            return real + 1j * rng.standard_normal(shape) if is_complex else real

        E = np.eye(n) + 0.1 * normal(n, n)
        A = normal(n, n)
        A -= (np.linalg.eigvals(np.linalg.solve(E, A)).real.max() - 0.2) * E
        weights = {"Bd": normal(n, 5), "Cz": normal(4, n)}
        return h2flow.System.from_matrices(A, E, normal(n, 5), normal(6, n), **weights)

    return system
