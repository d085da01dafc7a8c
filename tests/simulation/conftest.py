import pytest

import h2flow
from support.flows import rectangle


@pytest.fixture(scope="session")
def wake():
    """The smallest cylinder, with a controller whose poles reach far beyond any time step."""
    return h2flow.design_lqg(h2flow.cylinder(resolution=800))


@pytest.fixture(scope="session")
def channel():
    """A stable flow that carries its disturbances past a sensor and an actuator."""
    boundaries = {
        "left": {"type": "inflow", "velocity": [1, 0]},
        "right": "outflow",
        "top": "slip",
        "bottom": "slip",
    }
    system = h2flow.flow(
        rectangle(12, 2, 4.0),
        100,
        boundaries,
        [h2flow.Sensor((1.2, 0.5), components=["v"], width=0.2)],
        [h2flow.Actuator((2.0, 0.5), components=["v"], width=0.2)],
        disturbance_region=[0, 1, 0, 1],
        cost_region=[2.7, 4, 0, 1],
    )
    return h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1)
