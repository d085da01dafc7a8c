"""Designs for flows whose scales are not the cylinder's, with no hint about those scales."""

import numpy as np
import pytest

import h2flow
from support.flows import INFLOW, eigenvalues_near, example_flow


def assert_stabilises(design, shifts):
    """Look for closed-loop eigenvalues where the unstable ones were, by a separate method."""
    system = design.system
    assert design.converged
    assert design.ioc.abscissa < 0
    for shift in shifts:
        for left, right in ((design.Kf, system.C), (system.B, design.Kr)):
            assert eigenvalues_near(system, shift, 1, left, right).real < 0


@pytest.mark.slow
def test_all_four_pairs_of_the_cavity_are_found_and_stabilised():
    system, options = example_flow("cavity")
    values = h2flow.eigenvalues(system).values
    unstable = values[(values.real > 0) & (values.imag >= 0)]
    np.testing.assert_allclose(np.sort(unstable.imag), [7.88, 10.9, 13.8, 16.73], rtol=0.01)
    assert_stabilises(h2flow.design_lqg(system, **options), unstable + 0.1)


@pytest.mark.large
def test_the_pinball_is_stabilised_at_re_30(reference_data):
    table = {"Inlet": INFLOW, "Freestream": "slip", "Outlet": "outflow"}
    table |= dict.fromkeys(["Cyl1", "Cyl2", "Cyl3"], "wall")
    devices = h2flow.Sensor((6, 0.5)), h2flow.Actuator((2.5, 1.3))
    system = h2flow.flow(reference_data / "meshes/pinball_medium.msh", 30, table, *devices)
    design = h2flow.design_lqg(system, sensor_noise=1, control_penalty=1)
    assert_stabilises(design, [0.05 + 0.47j])
