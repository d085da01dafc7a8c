import os

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("H2FLOW_REQUIRE_BACKENDS") == "1":
        report.outcome = "failed"
        report.longrepr = f"H2FLOW_REQUIRE_BACKENDS forbids a skip: {report.longrepr}"
    return report
