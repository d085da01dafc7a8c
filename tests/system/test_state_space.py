"""Direct terms as users give them, and plants to and from python-control and SciPy."""

import control
import numpy as np
import pytest
from scipy import signal, sparse

from h2flow import InputError, System
from support.dense import relative
from support.general import Generalised, general_system

A, B, C = np.array([[0.2, 1], [-1, 0.2]]), np.eye(2), np.array([[1.0, 2]])


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_a_state_space_keeps_its_matrices(make):
    system = System.from_control(make(A, B, C, [[3, 4]]), Cz=[1, 0], Dz=[0.5, 0])
    for found, given in (
        (system.A.toarray(), A),
        (system.B, B),
        (system.C, C),
        (system.D, [[3, 4]]),
    ):
        np.testing.assert_array_equal(found, given)
    np.testing.assert_array_equal(system.Dz, [[0.5, 0]])
    np.testing.assert_array_equal(system.to_control().A, A)


@pytest.mark.parametrize("is_complex", [False, True])
def test_to_control_has_the_systems_response(is_complex):
    system = general_system(0, 8, 2, is_complex)
    plant = Generalised(system, 1, 1)
    inputs, outputs = np.hstack([plant.B1[:, :4], plant.B2]), np.vstack([plant.C1[:4], plant.C2])
    D = np.block([[np.zeros((4, 4)), system.Dz], [system.Dd, system.D]])
    expected = outputs @ np.linalg.solve(2 * np.eye(6) - plant.A, inputs) + D
    for found, wanted in (
        (system.to_control(weights=True)(2), expected),
        (system.to_control()(2), expected[4:, 4:]),
    ):
        if is_complex:
            wanted = np.block([[wanted.real, -wanted.imag], [wanted.imag, wanted.real]])
        assert relative(found, wanted) < 1e-12


def test_zero_terms_are_absent_and_a_vector_may_lie_either_way():
    system = System.from_matrices(
        A, B=B, C=C, D=0, Dz=np.zeros((5, 2)), Bd=B, Dd=sparse.csr_array([[1.0], [2]])
    )
    assert system.D is None and system.Dz is None
    np.testing.assert_array_equal(system.Dd, [[1, 2]])
    assert not System.from_matrices(A, B=B, C=C, D=[1j, 0]).is_real


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: System.from_matrices(A, B=B, C=C, D=np.eye(2)),
            r"D is 2 x 2, but must be 1 x 2 \(rows of C",
        ),
        (lambda: System.from_matrices(A, B=B, Q=B, Dz=B), "Dz needs Cz"),
        (lambda: System.from_matrices(A, C=C, Dd=C), "Dd needs Bd"),
        (lambda: System.from_matrices(A, B=B, C=C, D=[np.nan, 0]), "D holds NaN"),
        (lambda: System.from_matrices(control.ss(A, B, C, 0)), "Use System.from_control"),
        (lambda: System.from_control(control.tf([1], [1, 1])), "not TransferFunction"),
        (lambda: System.from_control(control.ss(A, B, C, 0, 0.1)), "sampled"),
        (lambda: System.from_control(signal.StateSpace(A, B, C, [[0, 0]], dt=1)), "sampled"),
        (lambda: System.from_control(control.ss(A, B, B, B), 1, 1), "H2 norm infinite"),
        (lambda: System.from_control(control.ss(A, B, B, 0), 1, 1, Bd=B), "Bd is given, but"),
        (lambda: System.from_control(control.ss(A, B, B, 0), 3), "sensors = 3"),
        (lambda: System.from_matrices(-sparse.eye_array(5001)).to_control(), "at most 5,000"),
    ],
)
def test_what_does_not_fit_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
