import pytest

import h2flow
from support.reports import channel_case


@pytest.fixture(autouse=True)
def _reports_on(monkeypatch):
    monkeypatch.delenv("H2FLOW_NO_REPORT", raising=False)


@pytest.fixture(scope="session")
def channel(tmp_path_factory):
    """A finished run of a flow, by the iterative method: it has every figure. Do not change it."""
    folder = tmp_path_factory.mktemp("channel")
    case = channel_case(folder, method="iterative", tolerance=0.05, frequencies=6, max_frequency=6)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("H2FLOW_NO_REPORT", raising=False)
        h2flow.run(case, folder / "out")
    return h2flow.load(folder / "out")
