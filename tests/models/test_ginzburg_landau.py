import numpy as np
import pytest
from scipy import linalg

import h2flow
from h2flow import Actuator, InputError, Sensor
from h2flow.models._kinds import system_from_arrays


def test_the_leading_eigenvalues_are_the_analytic_ones():
    system = h2flow.ginzburg_landau()
    values = linalg.eigvals(linalg.solve(system.E.toarray(), system.A.toarray()))
    advection, diffusion = 2 + 0.4j, 1 - 1j
    spacing = np.sqrt(0.02 * diffusion)
    exact = 0.37 - advection**2 / (4 * diffusion) - (np.arange(3) + 0.5) * spacing
    np.testing.assert_allclose(values[np.argsort(-values.real)][:3], exact, atol=1e-4)


def test_the_estimation_cost_is_the_published_one():
    """Oehler and Illingworth (2018): 32.539 with the sensor at 2.105."""
    system = h2flow.ginzburg_landau(sensors=[Sensor(2.105)])
    root = linalg.cholesky(system.E.toarray(), lower=True)
    A = linalg.solve(root, linalg.solve(root, system.A.toarray().T).T)
    C = linalg.solve(root, system.C.T) / 1e-3
    n = len(A)
    hamiltonian = np.block([[A.conj().T, -C @ C.T], [-np.eye(n), -A]])
    stable = linalg.schur(hamiltonian, output="complex", sort="lhp")[1][:, :n]
    assert np.trace(linalg.solve(stable[:n], stable[n:])).real == pytest.approx(32.539, rel=0.02)


@pytest.mark.parametrize("width", [None, 0.01, 0])
def test_a_device_has_the_right_area_centre_and_derivative(width):
    model = h2flow.ginzburg_landau().model
    x, at = model.nodes[1:-1, 0], 1.3
    area = {None: 0.4 * np.sqrt(2 * np.pi), 0.01: 0.01 * np.sqrt(2 * np.pi), 0: 1}[width]
    vector, ahead, behind = (
        model.with_devices([], [Actuator(at + step, width=width)]).B for step in (0, 1e-6, -1e-6)
    )
    assert (vector.sum(), (x @ vector).item()) == pytest.approx((area, area * at))
    exact = model.device_gradients(Actuator(at, width=width))[0]
    np.testing.assert_allclose((ahead - behind) / 2e-6, exact, atol=1e-7)


def test_saved_arrays_give_the_same_system():
    system = h2flow.ginzburg_landau(0.5, 20, [Sensor([2]), Sensor(3, width=0)])
    again = system_from_arrays(system.model.to_arrays())
    assert abs(again.A - system.A).max() == 0
    np.testing.assert_array_equal(again.C, system.C)
    assert again.model.nodal_values(again.C.T).shape == (41, 1, 2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"mu0": np.inf}, "mu0 = inf"),
        ({"elements": 1.5}, "elements = 1.5"),
        ({"sensors": [Sensor(30)]}, "between -25 and 25"),
        ({"sensors": [Sensor((1, 1))]}, r"must be \[x\]"),
        ({"actuators": [Actuator(1, "v")]}, "components does not apply"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        h2flow.ginzburg_landau(**keywords)
