import control
import pytest

import h2flow
from h2flow.loops import _reynolds, reduced_model
from support import loops


@pytest.mark.slow
def test_the_ends_are_the_same_if_the_quick_look_misses_every_mode(monkeypatch):
    system = h2flow.cylinder(resolution=900)
    design = h2flow.design_lqg(system, sensor_noise=1e-2, control_penalty=1e-2)
    controller, workspace = design.reduce(8), design.workspace_for(None, None)
    model = reduced_model(workspace, design.gains())
    found = _reynolds.reynolds_range(workspace, model, controller)
    for reynolds, is_stable in ((found.upper.stable, True), (found.upper.unstable, False)):
        F = loops.closed_loop(system.model.at_reynolds(reynolds), controller)
        assert (loops.abscissa(F) < 0) == is_stable
    steps = [reynolds for reynolds in (95.4, 108, 135) if reynolds <= found.upper.stable]
    assert steps
    assert all(dict(found.points)[reynolds] is None for reynolds in steps)
    monkeypatch.setattr(_reynolds, "_quick_look", lambda *_, **__: None)
    slow = _reynolds.reynolds_range(workspace, model, controller)
    assert (slow.lower, slow.upper) == (found.lower, found.upper)
    end = found.upper.unstable
    assert dict(found.points)[end] == pytest.approx(dict(slow.points)[end], rel=1e-4)


@pytest.mark.slow
def test_the_range_is_that_of_the_loop_with_the_controllers_delay():
    system, delay = h2flow.cylinder(resolution=900), 0.5
    design = h2flow.design_lqg(system, sensor_noise=1, control_penalty=1)
    controller, workspace = design.reduce(6, delay=delay), design.workspace_for(None, None)
    found = _reynolds.reynolds_range(
        workspace, reduced_model(workspace, design.gains()), controller
    )
    lag = control.append(*[control.ss(control.tf(*control.pade(delay, 6)))] * 2)
    late = h2flow.Controller(*control.ssdata(controller.to_control() * lag))
    growth = [
        loops.abscissa(loops.closed_loop(system.model.at_reynolds(reynolds), late))
        for reynolds in (found.upper.stable, found.upper.unstable)
    ]
    assert growth[0] < 0
    assert dict(found.points)[found.upper.unstable] == pytest.approx(growth[1], rel=1e-3)
