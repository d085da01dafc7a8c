import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Drawing takes longer than most tests. Those of the report turn it on again.
os.environ.setdefault("H2FLOW_NO_REPORT", "1")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public benchmark files, which are not part of the project."""
    folder = os.environ.get("H2FLOW_REFERENCE_DATA")
    if not folder:
        pytest.skip("H2FLOW_REFERENCE_DATA is not set")
    return Path(folder)
