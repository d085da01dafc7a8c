"""The integrator against manufactured solutions, matrix exponentials and eigenvalues."""

import numpy as np
import pytest
import scipy.linalg
from attrs import evolve
from hypothesis import given
from hypothesis import strategies as st

import h2flow
from h2flow.linalg._workspace import Workspace
from h2flow.loops._controller import Controller
from h2flow.simulation._march import March
from h2flow.simulation._nonlinear import initial_state
from h2flow.simulation._options import NonlinearOptions
from h2flow.simulation._stepper import Instant, Stepper, limited
from h2flow.simulation._trajectory import _frequency
from support.flows import grid_mesh


def size(system, state):
    return np.sqrt(state @ (system.E @ state))


def integrate(system, start, forcing, steps):
    now = Instant(
        system.model, 0.0, start, 0 * start, np.zeros(0), *np.zeros((2, system.B.shape[1]))
    )
    stepper = Stepper(system, Workspace.create(system).dynamics, 1 / steps, now, forcing=forcing)
    for _ in range(steps):
        stepper.advance()
    return stepper.now


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.fixture(scope="module")
def mode(wake):
    spectrum = h2flow.eigenvalues(wake.system, 1)
    vector = spectrum.vectors[:, 0]
    return spectrum.values[0], vector / np.abs(vector).max()


@pytest.fixture(scope="module")
def dense(wake):
    """The linear flow on its divergence-free states, and the maps to and from them."""
    system = wake.system
    A, E = system.A.toarray(), system.E.toarray()
    pressure = ~E.any(axis=1)
    basis = scipy.linalg.null_space(np.vstack([A[pressure], np.eye(len(A))[pressure]]))
    left = np.linalg.solve(basis.T @ E @ basis, basis.T)
    return left @ A @ basis, left @ system.B, system.C @ basis, basis, left


def test_second_order_on_a_manufactured_wake(wake, mode):
    """The solution is as large as the flow itself, and exact in space."""
    system, model, shape = wake.system, wake.system.model, 0.7 * mode[1]

    def exact(time, derivative=0):
        return ((3j) ** derivative * np.exp(3j * time) * shape).real

    def forcing(time):
        return system.E @ exact(time, 1) - model.rate(exact(time))

    ends = [integrate(system, exact(0), forcing, steps) for steps in (40, 80, 160)]
    drags = [model.forces(end.x, end.acceleration)["cylinder"] for end in ends]
    errors = [size(system, end.x - exact(1)) for end in ends]
    force_errors = np.linalg.norm(drags - model.forces(exact(1), exact(1, 1))["cylinder"], axis=1)
    np.testing.assert_allclose(orders(errors), 2, atol=0.1)
    np.testing.assert_allclose(orders(force_errors), 2, atol=0.2)


def test_an_analytic_solution_is_approached_in_space_and_time():
    """The stream function g(t) f(x) f(y) in a closed box, with f = sin^2(pi x)."""
    viscosity, errors = 0.05, []

    def velocity(x, y, i=0, j=0):
        def f(z, order):
            wave = (2 * np.pi) ** order * np.cos(2 * np.pi * z + order * np.pi / 2)
            return ((order == 0) - wave) / 2

        return np.array([f(x, i) * f(y, j + 1), -f(x, i + 1) * f(y, j)]) / np.pi

    def convected(x, y):
        u, v = velocity(x, y)
        return u * velocity(x, y, 1, 0) + v * velocity(x, y, 0, 1)

    def diffused(x, y):
        return viscosity * (velocity(x, y, 2, 0) + velocity(x, y, 0, 2))

    for cells in (6, 12):
        side = np.linspace(0, 1, cells + 1)
        walls = dict.fromkeys(["left", "right", "top", "bottom"], "wall")
        system = h2flow.flow(grid_mesh(np.add.outer(side, 1j * side)), 1 / viscosity, walls)
        model, equations = system.model, system.model.equations

        def load(field, equations=equations):
            parts = [
                equations.discretization.load(lambda x, y, k=k: field(x, y)[k]) for k in (0, 1)
            ]
            return equations.restrict(np.concatenate(parts))

        loads = np.array([load(field) for field in (velocity, convected, diffused)])

        def forcing(time, loads=loads):
            return [2 * np.cos(2 * time), np.sin(2 * time) ** 2, -np.sin(2 * time)] @ loads

        end = integrate(system, np.zeros(system.unknowns), forcing, 3 * cells)
        exact = equations.restrict(np.sin(2) * velocity(*model.nodes.T).ravel())
        errors.append(size(system, end.x - exact) / size(system, exact))
    assert orders(errors) > 1.9
    assert errors[-1] < 5e-3


def test_a_small_perturbation_grows_at_the_eigenvalues_rate():
    system = h2flow.cylinder(resolution="tiny")
    value = h2flow.eigenvalues(system, 1).values[0]
    # Over whole periods, the energy's ripple drops out.
    run = h2flow.simulate_nonlinear(system, None, duration=6 * np.pi / value.imag, amplitude=1e-6)
    rate = np.log(run.energy[-1] / run.energy[0]) / (2 * run.time[-1])
    assert rate == pytest.approx(value.real, rel=0.02)


def test_the_base_flow_stays_with_its_forces(wake):
    run = h2flow.simulate_nonlinear(wake, amplitude=0, duration=1)
    assert not run.energy.any() and run.frequency is None
    steady = wake.system.model.forces()["cylinder"]
    np.testing.assert_allclose(run.forces["cylinder"] - steady, 0, atol=1e-12)


def test_the_first_forces_continue_into_the_later_ones(wake, mode):
    options = {"start": 0.3 * mode[1].real, "time_step": 1e-3, "duration": 4e-3}
    force = h2flow.simulate_nonlinear(wake, None, **options).forces["cylinder"]
    change = np.abs(force[0] - wake.system.model.forces()["cylinder"]).max()
    assert np.abs(force[0] - force[2]).max() < 0.02 * change


def small_controller(**options):
    rng = np.random.default_rng(0)
    A = [[0.5, 0.2], [-0.2, 0.5]] if options else [[-0.5, 2], [-2, -0.5]]
    return Controller(A, *(0.3 * rng.standard_normal((3, 2, 2))), **options)


def closed_loop_errors(wake, mode, dense, controller, exact, **options):
    """``exact`` takes the dense state at t = 0 to that at t = 2."""
    basis, start = dense[3], 1e-10 * mode[1].real
    end = basis @ exact(basis.T @ start)
    runs = (
        h2flow.simulate_nonlinear(
            wake, controller, start=start, time_step=step, duration=2, frames=0, **options
        )
        for step in (0.04, 0.02, 0.01)
    )
    return [size(wake.system, run.state - end) / size(wake.system, end) for run in runs]


def test_the_full_controller_follows_the_matrix_exponential(wake, mode, dense):
    """The estimator runs from the start, and control begins at t = 1.2."""
    design = h2flow.design_lqg(wake.system, sensor_noise=1, control_penalty=1)
    A, B, C, basis, left = dense
    Kf, Kr = left @ design.Kf, design.Kr @ basis

    def exact(x):
        error = scipy.linalg.expm(1.2 * (A - Kf @ C)) @ x
        loop = np.block([[A - B @ Kr, B @ Kr], [0 * A, A - Kf @ C]])
        both = np.concatenate([scipy.linalg.expm(1.2 * A) @ x, error])
        return scipy.linalg.expm(0.8 * loop)[: len(A)] @ both

    errors = closed_loop_errors(design, mode, dense, "full", exact, switch_on=1.2)
    np.testing.assert_allclose(orders(errors), 2, atol=0.2)


def test_a_reduced_controller_follows_the_matrix_exponential(wake, mode, dense):
    (A, B, C, _, _), k = dense, small_controller()
    loop = np.block([[A + B @ k.D @ C, B @ k.C], [k.B @ C, k.A]])
    step = scipy.linalg.expm(1.6 * loop)[:-2, :-2] @ scipy.linalg.expm(0.4 * A)
    errors = closed_loop_errors(wake, mode, dense, k, step.dot, switch_on=0.4)
    np.testing.assert_allclose(orders(errors), 2, atol=0.2)


def test_a_sampled_controller_follows_the_exact_hold(wake, mode, dense):
    (A, B, C, _, _), k = dense, small_controller(sample_time=0.4)
    hold = scipy.linalg.expm(0.4 * np.block([[A, B], [np.zeros((2, len(A) + 2))]]))[:-2]

    def exact(x):
        z = np.zeros(2)
        for _ in range(5):
            x, z = hold @ np.append(x, k.C @ z + k.D @ C @ x), k.A @ z + k.B @ C @ x
        return x

    np.testing.assert_allclose(orders(closed_loop_errors(wake, mode, dense, k, exact)), 2, atol=0.2)


def test_poles_far_beyond_the_step_do_no_harm(wake, mode):
    run = h2flow.simulate_nonlinear(wake, start=1e-6 * mode[1].real, time_step=0.2, duration=120)
    assert run.energy[-1] < 1e-4 * run.energy[0]


def test_limits_and_switching_on_are_kept(wake):
    options = {"switch_on": 3, "actuator_limit": 1e-3, "amplitude": 0.05, "duration": 8}
    run = h2flow.simulate_nonlinear(wake, **options)
    free = h2flow.simulate_nonlinear(wake, None, amplitude=0.05, duration=8)
    off = run.time < 3.001
    assert not run.q[off].any() and np.abs(run.q[~off]).max() == 1e-3
    np.testing.assert_allclose(run.energy[off], free.energy[off], rtol=1e-10)


def test_the_estimator_knows_the_limited_input(wake, mode):
    """Its error is then the same under any limit."""

    errors = []
    for limit in (1e-11, 1e-9):
        options = NonlinearOptions(actuator_limit=limit)
        march = March(
            Workspace.create(wake.system), wake.gains(), options, 0.1, 1e-8 * mode[1].real
        )
        for _ in range(10):
            march.advance()
        assert np.abs(march.now.q).max() == limit
        errors.append(march.now.x - march.now.z)
    assert size(wake.system, errors[0] - errors[1]) < 1e-5 * size(wake.system, errors[0])


@given(st.integers(0, 1000), st.integers(1, 6), st.sampled_from([0.1, 10, 1e5]))
def test_the_limited_input_solves_its_equation(seed, count, stiffness):
    rng = np.random.default_rng(seed)
    root, wish = rng.standard_normal((count, count)), stiffness * rng.standard_normal(count)
    coupling = -stiffness * (root @ root.T + root - root.T)
    q = limited(wish, coupling, 0.5)
    np.testing.assert_allclose(q, np.clip(wish + coupling @ q, -0.5, 0.5), atol=1e-8)


@pytest.mark.parametrize(("sample_time", "variance"), [(None, 4e-4 / 0.05), (0.2, 4e-4 / 0.2)])
def test_sensor_noise_has_its_intensity_and_its_seed(wake, sample_time, variance):
    silent = Controller(*np.zeros((4, 2, 2)), sample_time=sample_time)
    options = {"start": np.zeros(wake.system.unknowns), "time_step": 0.05, "sensor_noise": 0.02}
    run = h2flow.simulate_nonlinear(wake, silent, duration=30, **options)
    again = h2flow.simulate_nonlinear(wake, silent, duration=1, **options)
    assert run.y.var() == pytest.approx(variance, rel=0.25)
    np.testing.assert_array_equal(again.y, run.y[:21])


def test_a_long_step_diverges_with_its_reason_and_an_automatic_one_is_divided(wake, mode):
    options = {"start": 3 * mode[1].real, "duration": 6}
    with pytest.raises(h2flow.ConvergenceError, match=r"diverged at t = .*Courant") as caught:
        h2flow.simulate_nonlinear(wake, None, time_step=0.5, **options)
    kept = caught.value.result
    assert 1 < len(kept.time) == len(kept.energy) < 13 and np.isfinite(kept.state).all()

    run = h2flow.simulate_nonlinear(wake, None, **options)
    fine = h2flow.simulate_nonlinear(wake, None, time_step=0.01, **options)
    assert run.shortest_step < run.time_step and run.courant <= 0.6
    assert run.energy[-1] == pytest.approx(fine.energy[-1], rel=0.02)


def test_a_controller_that_runs_away_is_blamed(wake):
    unstable = Controller([[5.0]], [[1.0, 1.0]], [[1.0], [1.0]], np.zeros((2, 2)))
    with pytest.raises(h2flow.ConvergenceError, match=r"under an input of .* loop is unstable"):
        h2flow.simulate_nonlinear(wake, unstable, duration=10)
    sampled = evolve(unstable, A=[[1e9]], sample_time=0.1)
    with pytest.raises(h2flow.ConvergenceError, match="controller's state grew"):
        h2flow.simulate_nonlinear(wake, sampled, duration=10, actuator_limit=0.01)


def test_only_a_steady_oscillation_has_a_frequency():
    time = 0.1 * np.arange(500)
    wave = np.sin(2 * np.pi * 0.165 * time)
    assert _frequency(time, 3 + wave) == pytest.approx(0.165, rel=1e-4)
    assert _frequency(time, wave * np.exp(0.05 * time)) is None
    assert _frequency(time, time) is None


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        ("reduced", {}, "controller must be"),
        (None, {"switch_on": 1}, "there is no controller"),
        ("full", {"switch_on": 5, "duration": 5}, "not before the end"),
        ("full", {"actuator_limit": 0}, "actuator_limit = 0"),
        ("full", {"sensor_noise": -1}, "sensor_noise = -1"),
        ("full", {"amplitude": np.inf}, "amplitude = inf"),
        ("full", {"start": [1, 2]}, "start must be a vector"),
        (Controller(*np.ones((4, 1, 1))), {}, "takes 1 signals and gives 1"),
        (Controller(*np.ones((4, 2, 2)) * 1j), {}, "is complex"),
        (small_controller(sample_time=0.25), {"time_step": 0.1}, "must divide"),
    ],
)
def test_bad_settings_are_refused(wake, controller, options, message):
    with pytest.raises(h2flow.InputError, match=message):
        h2flow.simulate_nonlinear(wake, controller, **options)


def test_what_cannot_run_is_refused_by_name(wake):
    for plant, controller, message in (
        (h2flow.ginzburg_landau(), None, "'ginzburg-landau'"),
        (h2flow.System.from_matrices([[-1]]), None, "'matrices'"),
        (wake.system, "full", "needs a design"),
        (evolve(wake, fic=None, ioc=None), "full", "no feedback controller"),
    ):
        with pytest.raises(h2flow.InputError, match=message):
            h2flow.simulate_nonlinear(plant, controller)


def test_rounding_does_not_choose_the_sign_of_the_start(wake):
    spectrum, model = h2flow.eigenvalues(wake.system, 1), wake.system.model
    vectors = spectrum.vectors.copy()
    largest = np.abs(vectors[: model.problem.space.velocities, 0]).argmax()
    starts = []
    for rounding in (-1e-12, 1e-12):
        vectors[largest - 1] = -(1 + rounding) * vectors[largest]  # As at a mirror image.
        starts.append(
            initial_state(model, NonlinearOptions(), evolve(spectrum, vectors=vectors), None)
        )
    assert starts[0] == pytest.approx(starts[1], rel=1e-9)
