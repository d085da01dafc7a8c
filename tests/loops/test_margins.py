from functools import cache

import control
import numpy as np
import pytest
import scipy.linalg
from attrs import evolve

import h2flow
from h2flow.linalg._workspace import Workspace
from h2flow.loops import measured as on_full_plant
from h2flow.loops._margins import find_margins, optimal_margins
from h2flow.loops._reduced_model import reduced_model
from support import loops


def integrator_design():
    system = h2flow.System.from_matrices([[0, 1], [0, -1]], B=[[0], [1]], C=[[1, 0]])
    return h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1)


DESIGNS = {
    "unstable": lambda: loops.random_design(2, inputs=1, outputs=1),
    "stable": lambda: loops.random_design(3, inputs=1, outputs=1, growth=-0.1),
    "integrator": integrator_design,
    "square": lambda: loops.random_design(1),
    "wide": lambda: loops.random_design(1, inputs=1, outputs=3),
    "complex": lambda: loops.random_design(1, is_complex=True),
    "ginzburg-landau": loops.ginzburg_landau_design,
}
REAL = list(DESIGNS)[:5]


@cache
def measured(name):
    design = DESIGNS[name]()
    controller = design.reduce()
    return design, controller, h2flow.margins(design, controller)


def each_loop(margins):
    for side in ("actuators", "sensors"):
        found = getattr(margins, side).loops
        for index, loop in enumerate(found):
            yield side, np.arange(len(found)) == index, loop


def opened(system, controller, side):
    """A, B and C of the loop gain L, for negative feedback."""
    A, B, C, _, _ = loops.dense_plant(system)
    F = scipy.linalg.block_diag(A, controller.A).astype(np.result_type(A, controller.A))
    n, r = len(A), controller.order
    if side == "actuators":
        F[n:, :n] = controller.B @ C
        return F, np.pad(B, ((0, r), (0, 0))), -np.pad(controller.C, ((0, 0), (n, 0)))
    F[:n, n:] = B @ controller.C
    return F, np.pad(controller.B, ((n, 0), (0, 0))), -np.pad(C, ((0, 0), (0, r)))


def one_loop(system, controller, side, chosen):
    A, B, C = opened(system, controller, side)
    return A - B[:, ~chosen] @ C[~chosen], B[:, chosen], C[chosen]


@pytest.mark.parametrize("name", REAL)
def test_margins_match_python_control(name):
    design, controller, margins = measured(name)
    for side, chosen, loop in each_loop(margins):
        L = control.ss(*one_loop(design.system, controller, side, chosen), 0)
        gains, phases, _, _, crossovers, _ = control.stability_margins(L, returnall=True)
        above, below = gains[(gains > 1) & (gains < 1e4)], gains[(gains < 1) & (gains > 1e-4)]
        assert loop.gain_increase.value == pytest.approx(above.min(initial=np.inf), rel=1e-5)
        assert loop.gain_decrease.value == pytest.approx(below.max(initial=0), rel=1e-5)
        assert loop.phase.value == pytest.approx(abs(phases).min(initial=np.inf), rel=1e-5)
        delays = np.radians(phases % 360) / crossovers
        assert loop.delay.value == pytest.approx(delays.min(initial=np.inf), rel=1e-5)
        if hasattr(control, "disk_margins"):
            omega = np.sort(np.append(np.geomspace(1e-3, 1e3, 300), loop.disk.frequency + 1e-9))
            assert loop.disk.value == pytest.approx(control.disk_margins(L, omega)[0], rel=1e-5)


@pytest.mark.parametrize("name", REAL)
def test_peaks_are_python_controls_infinity_norms(name):
    design, controller, margins = measured(name)
    for side in ("actuators", "sensors"):
        A, B, C = opened(design.system, controller, side)
        found, identity = getattr(margins, side), np.eye(len(C))
        for peak, D in ((found.sensitivity, identity), (found.complementary_sensitivity, 0)):
            norm = control.norm(control.ss(A - B @ C, B, -C, D), "inf", tol=1e-7, method="scipy")
            assert peak.value == pytest.approx(norm, rel=1e-5)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_loop_turns_unstable_just_past_each_margin(name):
    design, controller, margins = measured(name)
    seen = 0
    for side, chosen, loop in each_loop(margins):
        A, B, C = one_loop(design.system, controller, side, chosen)
        for share, is_stable in ((0.99, True), (1.01, False)):
            trials = [
                [A - margin.value**share * B @ C]
                for margin in (loop.gain_increase, loop.gain_decrease)
                if margin.frequency is not None
            ]
            if loop.phase.frequency is not None:
                turn = np.exp(1j * share * np.radians(loop.phase.value))
                trials.append([A - turn * B @ C, A - B @ C / turn])
            if loop.delay.frequency is not None:
                pade = control.ss(control.tf(*control.pade(1, 8)))
                tau = share * loop.delay.value
                delayed = [[A - B @ pade.D @ C, -B @ pade.C], [pade.B @ C / tau, pade.A / tau]]
                trials.append([np.block(delayed)])
            for matrices in trials:
                assert (max(map(loops.abscissa, matrices)) < 0) == is_stable
            seen += len(trials)
    assert seen >= 8


def test_the_disk_margin_of_two_loops_is_the_structured_singular_value():
    design, controller, margins = measured("square")
    A, B, C = opened(design.system, controller, "actuators")
    disk = margins.actuators.disk
    M = control.ss(A - B @ C, B, -C, np.eye(2) / 2)(1j * disk.frequency)
    turns = np.exp(2j * np.pi * np.linspace(0, 1, 2000))
    mu = max(abs(np.linalg.eigvals(M * [1, turn])).max() for turn in turns)
    assert disk.value == pytest.approx(1 / mu, rel=1e-5)
    assert disk.value <= min(loop.disk.value for loop in margins.actuators.loops)


def test_the_values_are_the_full_plants_even_if_the_reduced_model_is_off():
    design, controller, exact = measured("unstable")
    workspace = Workspace.create(design.system)
    model = reduced_model(workspace, design.gains())
    full = on_full_plant(workspace, design.gains(), model, controller).response
    found = find_margins(evolve(model, B=1.002 * model.B), controller, full)
    assert exact.model_error < 1e-6 < 1e-3 < found.model_error
    for key in ("gain_increase", "gain_decrease", "phase", "delay"):
        values = (getattr(margins.sensors.loops[0], key).value for margins in (found, exact))
        assert next(values) == pytest.approx(next(values), rel=1e-5)
    with pytest.raises(h2flow.ConvergenceError, match="uncertain"):
        find_margins(evolve(model, B=1.1 * model.B), controller, full)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_optimums_peaks_are_those_of_the_dense_compensator(name):
    design = measured(name)[0]
    system = design.system
    workspace, gains = Workspace.create(system), design.gains()
    model = reduced_model(workspace, gains)
    margins = optimal_margins(workspace, gains, model)
    A, E = system.A.toarray(), system.E.toarray()
    F = A - system.B @ design.Kr - design.Kf @ system.C
    for side in ("actuators", "sensors"):
        peak = getattr(margins, side).sensitivity
        s = 1j * peak.frequency
        G = system.C @ np.linalg.solve(s * E - A, system.B)
        K = -design.Kr @ np.linalg.solve(s * E - F, design.Kf)
        L = K @ G if side == "actuators" else G @ K
        size = np.linalg.norm(np.linalg.inv(np.eye(len(L)) - L), 2)
        assert peak.value == pytest.approx(size, rel=1e-5)
    assert margins.model_error < 1e-5
    with pytest.raises(h2flow.ConvergenceError, match="uncertain"):
        optimal_margins(workspace, gains, evolve(model, A=2 * model.A))


def test_a_controller_without_margins_is_refused():
    design, controller, _ = measured("square")
    with pytest.raises(h2flow.StabilityError, match="has the eigenvalue"):
        h2flow.margins(design, evolve(controller, C=0 * controller.C))
    with pytest.raises(h2flow.InputError, match="continuous time"):
        h2flow.margins(design, evolve(controller, sample_time=0.1))
    with pytest.raises(h2flow.InputError, match="takes 3 signals"):
        h2flow.margins(design, measured("wide")[1])
    with pytest.raises(h2flow.InputError, match="must be a Controller"):
        h2flow.margins(design, np.eye(2))
    for other in (control.tf([1, 0], [1]), control.frd([1, 2], [1, 2])):
        with pytest.raises(h2flow.InputError, match="no state-space form"):
            h2flow.margins(design, other)


def values(margins):
    loop = margins.sensors.loops[0]
    return [each.value for each in (margins.sensors.sensitivity, loop.phase, loop.delay)]


@pytest.mark.parametrize("name", ["unstable", "square", "complex"])
def test_a_bare_system_and_a_controller_of_python_control_give_the_same(name):
    design, controller, expected = measured(name)
    forms = [controller.to_control()]
    forms += [control.tf(forms[0])] if name == "unstable" else []
    for form in forms:
        assert values(h2flow.margins(design.system, form)) == pytest.approx(values(expected), 1e-5)


def test_a_delay_takes_its_length_off_the_delay_margin():
    design, controller, free = measured("unstable")
    margin = free.sensors.loops[0].delay.value
    late = h2flow.margins(design.system, evolve(controller, delay=0.75 * margin))
    assert late.sensors.loops[0].delay.value == pytest.approx(0.25 * margin, rel=1e-4)
    with pytest.raises(h2flow.StabilityError):
        h2flow.margins(design.system, evolve(controller, delay=1.05 * margin))


def test_the_margins_on_another_mesh_are_those_of_its_dense_loop():
    controller, system = measured("ginzburg-landau")[1], h2flow.ginzburg_landau(elements=60)
    found = h2flow.margins(system, controller)
    peak = found.sensors.sensitivity
    s = 1j * peak.frequency
    G = system.C @ np.linalg.solve((s * system.E - system.A).toarray(), system.B)
    K = controller.C @ np.linalg.solve(s * np.eye(controller.order) - controller.A, controller.B)
    assert peak.value == pytest.approx(abs(1 / (1 - G @ K)).item(), rel=1e-5)
    assert np.abs(1 / (1 - found.G * found.K)).max() == pytest.approx(peak.value, rel=1e-2)
