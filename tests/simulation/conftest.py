import pytest

import h2flow


@pytest.fixture(scope="session")
def wake():
    """The smallest cylinder, with a controller whose poles reach far beyond any time step."""
    return h2flow.design_lqg(h2flow.cylinder(resolution=800))
