"""Awkward equations, and the right outcome of each."""

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow import System
from h2flow.linalg._workspace import Workspace
from support.dense import DenseSystem, H, relative
from support.systems import oscillators, random_system

METHODS = [
    pytest.param({}, id="direct"),
    pytest.param({"backends": h2flow.Backends(riccati="dense")}, id="dense"),
    pytest.param({"method": "iterative"}, id="refined"),
    pytest.param({"method": "iterative", "refine": False}, id="passes"),
    pytest.param(
        {"method": "iterative", "refine": False, "backends": h2flow.Backends(riccati="adi")},
        id="adi",
    ),
]
A = np.diag([0.1, -1.0])


def control(system, **options):
    return h2flow.design_lqg(system, problem="fic", control_penalty=1, **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_weight_that_misses_the_unstable_mode(method):
    B = np.ones((2, 1))
    design = control(System.from_matrices(A, B=B, Q=np.diag([0, 1])), **method)
    assert np.sort(np.linalg.eigvals(A - B @ design.Kr)) == pytest.approx([-(2**0.5), -0.1])
    assert design.fic.abscissa == pytest.approx(-0.1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("B", [[0, 1], [0, 0]])
def test_an_unreachable_mode_is_named(B, method):
    with pytest.raises(
        h2flow.StabilityError, match=r"eigenvalue 0\.1 is out of the actuators' reach"
    ):
        control(System.from_matrices(A, B=B), **method)


@pytest.mark.parametrize("method", METHODS)
def test_an_unweighted_mode_on_the_axis_has_no_solution(method):
    system = System.from_matrices([[0, 1], [-1, 0]], B=[0, 1], Q=np.zeros((2, 2)))
    with pytest.raises(h2flow.StabilityError, match="No stabilising solution exists"):
        control(system, **method)


def test_the_same_faults_in_a_sparse_system():
    plant = oscillators([2.0, 9.0], [0.1, 0.2])
    B, weights = plant.B.copy(), np.ones(plant.unknowns)
    weights[:4] = 0
    system = System.from_matrices(plant.A, B=B, Q=sparse.diags_array(weights))
    assert relative(control(system).Kr, DenseSystem(system).Kr(1)) < 1e-6
    C = plant.C.copy()
    C[:, 2:4] = 0
    with pytest.raises(h2flow.StabilityError, match=r"0\.2 \+- 9j is out of the sensors' sight"):
        h2flow.design_lqg(System.from_matrices(plant.A, C=C), problem="oe", sensor_noise=1)


def test_two_equal_unstable_modes_need_two_actuators():
    with pytest.raises(h2flow.StabilityError, match="out of the actuators' reach"):
        control(System.from_matrices(np.diag([0.1, 0.1, -1]), B=[1, 1, 1]))


@pytest.mark.parametrize("method", METHODS)
def test_a_stable_system_with_no_cost_needs_no_control(method):
    design = control(System.from_matrices(-np.eye(2), B=[1, 1], Q=np.zeros((2, 2))), **method)
    assert not design.Kr.any()


@pytest.mark.parametrize("method", METHODS[:4])
def test_a_double_integrator(method):
    system = System.from_matrices([[0, 1], [0, 0]], B=[0, 1])
    assert control(system, **method).Kr[0] == pytest.approx([1, 3**0.5])


@pytest.mark.parametrize("key", ["sensor_noise", "control_penalty"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "1"])
def test_bad_noise_is_refused_by_name(key, value):
    with pytest.raises(h2flow.InputError, match=key):
        h2flow.design_lqg(random_system(0), **{key: value})


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ({"Q": np.diag([1, -1e-3])}, "Q is indefinite"),
        ({"W": [[1, 2], [2, 1]]}, "W is indefinite"),
        ({"W": [[1, 0.5], [0, 1]]}, "W is not symmetric"),
        ({"B": [np.nan, 1]}, "B holds NaN"),
        ({"E": sparse.csr_array([[np.inf, 0], [0, 1]])}, "E holds NaN or infinite"),
        ({"C": np.ones((2, 3))}, "C is 2 x 3"),
        ({"W": np.eye(2), "Bd": [1, 1]}, "both given"),
        ({"B": [["a"], ["b"]]}, "B is not a matrix of numbers"),
    ],
)
def test_bad_matrices_are_refused_by_name(matrices, message):
    with pytest.raises(h2flow.InputError, match=message):
        System.from_matrices(A, **matrices)


def test_a_large_indefinite_weight_is_refused():
    W = sparse.diags_array([0.6, 1.0, 0.6], offsets=[-1, 0, 1], shape=(400, 400))
    with pytest.raises(h2flow.InputError, match="W is indefinite"):
        System.from_matrices(-sparse.eye_array(400), W=W)


def test_a_misspelt_option_gets_the_nearest_name():
    with pytest.raises(h2flow.InputError, match="Did you mean 'sensor_noise'"):
        h2flow.design_lqg(random_system(0), sensor_nois=1)


def test_tolerances_are_relative():
    Q = 1e6 * np.array([[2, 1], [1 + 1e-14, 2]])
    system = System.from_matrices(A, B=[1, 1], Q=Q)
    assert relative(control(system).Kr, DenseSystem(system).Kr(1)) < 1e-6


@pytest.fixture(params=["small", "sparse"])
def plant(request):
    if request.param == "sparse":
        return oscillators([2.0], [0.1], size=170)
    rng = np.random.default_rng(3)
    return System.from_matrices(
        rng.standard_normal((6, 6)), B=rng.standard_normal((6, 2)), C=np.ones(6)
    )


@pytest.mark.parametrize("every", [1, 2])
def test_states_in_other_units(plant, every):
    units = np.ones(plant.unknowns)
    units[::every] = 1e8
    T, inverse = sparse.diags_array(units), sparse.diags_array(1 / units)
    scaled = System.from_matrices(
        T @ plant.A @ inverse, B=T @ plant.B, C=plant.C @ inverse, W=T @ T, Q=inverse @ inverse
    )
    design, dense = h2flow.design_lqg(scaled, sensor_noise=1, control_penalty=1), DenseSystem(plant)
    assert relative(inverse @ design.Kf, dense.Kf(1)) < 1e-6
    assert relative(design.Kr @ T, dense.Kr(1)) < 1e-6


def test_factors_of_matrices_that_were_changed_in_place_are_not_used():
    design = control(System.from_matrices(A, B=[1, 1]))
    design.system.A.data *= 3
    with pytest.raises(h2flow.InputError, match="changed in place"):
        h2flow.evaluate(design)


def test_disturbances_and_cost_that_overlap_only_in_their_tails():
    n = 200
    x, h = np.arange(1, n + 1) / (n + 1), 1 / (n + 1)
    A = sparse.diags_array(
        [1 / h**2 + 5 / h, -2 / h**2, 1 / h**2 - 5 / h], offsets=[-1, 0, 1], shape=(n, n)
    )
    up, down = (np.exp(-(((x - at) / 0.1) ** 2)) for at in (0.2, 0.8))
    system = System.from_matrices(A, B=up, C=down, W=np.diag(up**2), Q=np.diag(down**2))
    assert Workspace.create(system).dynamics.pencil.is_energy
    design, dense = (
        h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1),
        DenseSystem(system),
    )
    assert relative(design.Kf, dense.Kf(0.1)) < 1e-6
    assert relative(design.Kr, dense.Kr(0.1)) < 1e-6


@pytest.mark.parametrize("speed", [1e-4, 1e4])
@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_time_in_other_units(plant, speed, method):
    scaled = System.from_matrices(speed * plant.A, B=speed * plant.B)
    design = control(scaled, method=method, tolerance=0.1, frequencies=7)
    Kr = DenseSystem(plant).Kr(1)
    assert relative(design.Kr, Kr) < 1e-6
    if method == "iterative":  # Refinement repairs any gain, so look at the last pass's too.
        optimum = DenseSystem(plant.dual()).estimator_cost(H(Kr), 1) / speed
        assert design.fic.low_rank_gap < 1e-5 * optimum


def test_a_complex_right_side_for_a_real_factorisation():
    system = random_system(0)
    forces = np.random.default_rng(0).standard_normal((12, 4)).view(complex)
    solution = Workspace.create(system).dynamics.at(0)(forces)
    assert relative(system.A @ solution, forces) < 1e-12


def test_a_shift_on_an_eigenvalue_is_moved():
    system = System.from_matrices([[0, 1], [-1, 0]], B=[0, 1])
    design = control(system, method="iterative", refine=False, frequencies=[0.0, 0.5, 1.0, 2.0])
    assert relative(design.Kr, DenseSystem(system).Kr(1)) < 1e-6


@pytest.mark.parametrize("distance", [1e-6, 1e-10, 1e-13])
def test_a_closed_loop_solve_beside_an_open_loop_eigenvalue_is_right_or_refused(distance):
    system, K = System.from_matrices(A, C=[1, 1]), np.ones((2, 1))
    solve = Workspace.create(system).dynamics.closed(K, system.C).at(0.1 + distance)
    expected = np.linalg.inv(A - K @ system.C - (0.1 + distance) * np.eye(2))
    try:
        assert relative(solve(np.eye(2)[:, ::-1]), expected[:, ::-1]) < 1e-9
    except h2flow.SingularError:
        assert distance < 1e-12


@pytest.mark.parametrize(
    ("pencil", "message"),
    [
        ((np.diag([1, 1, 0]), np.diag([1, 1, 0])), "pencil A - sE is singular"),
        ((1 - 3 * np.eye(3), np.diag([1, 1, 0])), "index 1"),
        ((np.ones((3, 3)), np.ones((3, 3))), "E is singular"),
    ],
)
def test_singular_structures_are_refused(pencil, message):
    with pytest.raises(h2flow.InputError, match=message):
        control(System.from_matrices(*pencil, B=[1, 0, 0]))


def test_dependent_constraints_are_refused():
    G = np.random.default_rng(0).standard_normal((8, 1)) * [1, 3]
    with pytest.raises(h2flow.InputError, match="dependent"):
        control(System.from_matrices(-np.eye(8), B=np.ones(8), G=G))


def test_unknowns_and_equations_in_any_order():
    system = random_system(4, constraints=2)
    rng = np.random.default_rng(0)
    rows, columns = rng.permutation(14), rng.permutation(14)
    mixed = System.from_matrices(
        system.A[rows][:, columns],
        system.E[rows][:, columns],
        system.B[rows],
        system.C[:, columns],
        W=system.E[rows][:, rows],
        Q=system.E[columns][:, columns],
    )
    design, dense = h2flow.design_lqg(mixed, sensor_noise=1, control_penalty=1), DenseSystem(system)
    assert relative(design.Kf, dense.Kf(1)[rows]) < 1e-6
    assert relative(H(design.Kr), H(dense.Kr(1))[columns]) < 1e-6


def test_an_iteration_limit_raises_and_keeps_the_work():
    system = random_system(0)
    options = {"refine": False, "max_iterations": 2, "tolerance": 1e-15, "max_rank": 3}
    with pytest.raises(h2flow.ConvergenceError, match="max_iterations = 2") as failure:
        control(system, method="iterative", **options)
    partial = failure.value.result
    assert not partial.converged
    assert len(partial.fic.iterations) == 2
    assert partial.fic.abscissa < 0
    dual = DenseSystem(system.dual())
    cost, optimum = (dual.estimator_cost(K, 1) for K in (H(partial.Kr), dual.Kf(1)))
    assert partial.fic.gap == pytest.approx(cost - optimum, rel=1e-5)
    assert partial.fic.gap < 0.02 * optimum


def test_a_riccati_solver_that_stops_early_says_so():
    backends = h2flow.Backends(options={"riccati": {"max_iterations": 1}})
    with pytest.raises(h2flow.ConvergenceError, match="Riccati equation did not converge"):
        control(oscillators([2.0], [0.1]), backends=backends)


def test_a_gain_that_does_not_stabilise_is_a_failure():
    class Idle(h2flow.interfaces.RiccatiSolver):
        def solve(self, problem, start=None):
            zero = np.zeros_like(problem.C.T)
            return h2flow.interfaces.RiccatiSolution(zero, True, 0.0, 1, zero)

    with pytest.raises(h2flow.StabilityError, match=r"does not stabilise.*0\.1 \+- 2j"):
        control(oscillators([2.0], [0.1]), backends=h2flow.Backends(riccati=Idle()))
