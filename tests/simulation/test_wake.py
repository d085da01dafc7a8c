"""The cylinder wake on the paper's domain."""

import numpy as np
import pytest

import h2flow

pytestmark = pytest.mark.slow


def test_the_wake_sheds_at_the_known_strouhal_number():
    run = h2flow.simulate_nonlinear(h2flow.cylinder(100), None, amplitude=0.2, duration=90)
    assert run.frequency == pytest.approx(0.165, abs=0.005)


def test_the_exported_controller_stops_what_would_grow_to_shedding():
    design = h2flow.design_lqg(h2flow.cylinder(90))
    free = h2flow.simulate_nonlinear(design, None, duration=140)
    held = h2flow.simulate_nonlinear(design, design.reduce(), duration=140)
    early = free.time <= 25
    rate = np.polyfit(free.time[early], np.log(free.energy[early]), 1)[0] / 2
    assert rate == pytest.approx(h2flow.eigenvalues(design.system, 1).values[0].real, rel=0.02)
    assert free.frequency is not None and free.energy[-1] > 1e5 * free.energy[0]
    assert held.energy[0] == pytest.approx(free.energy[0])
    assert held.energy[-1] < 1e-4 * held.energy[0]
