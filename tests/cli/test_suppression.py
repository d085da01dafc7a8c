"""From a case with ``suppress`` to shedding that dies out, on a tiny wake."""

from pathlib import Path

import pytest

import h2flow
from h2flow.report._controller import section
from h2flow.report._page import Plot
from h2flow.report._style import render
from h2flow.synthesis import _run_tuning, _suppression, _wake
from support import loops

pytestmark = pytest.mark.slow

CASE = """
[model]
kind = "cylinder"
reynolds = 65
resolution = 2500
[[sensors]]
at = [2.5, 0]
components = ["v"]
[[actuators]]
at = [1.2, 0]
components = ["v"]
width = 0.4
[design]
sensor_noise = 0.1
control_penalty = 1
[evaluation]
spectra = false
tolerance = 0.05
[export]
max_sensitivity = 4
suppress = true
actuator_limit = 0.2
"""
EXPORT = "export out --no-reynolds-range"


@pytest.fixture
def command(cli):
    Path("case.toml").write_text(CASE)
    cli("run", "case.toml", "--out", "out")
    return lambda line, status=0: cli(*line.split(), status=status)


def test_an_interrupted_export_goes_on_and_its_controller_stops_the_shedding(
    command, summary, monkeypatch
):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_run_tuning, "MAX_STEPS", 2)
    export = EXPORT + " --sample-time 0.1 --min-delay 0.1 --sensor-noise 1e-4"
    with monkeypatch.context() as patch:
        patch.setattr(_suppression.Suppressor, "confirmed", interrupt)
        command(export, 130)
    monkeypatch.setattr(_wake, "TapedRun", interrupt)  # No trial or step of tuning is run again.
    out = " ".join(command(export).out.split())
    assert "In one run from developed shedding" in out
    assert "at Re 65 with a delay of 0.1 and sensor noise too" in out
    found = summary("out")["suppression"]
    assert [(run["delay"], run["noisy"]) for run in found["conditions"]] == [
        (0, False),
        (0.1, True),
    ]
    assert len(found["tuning"]) == 3 and found["trials"][0]["share"] == 0
    assert (
        f"A sensor noise above {0.2 / 3 / summary('out')['suppression']['noise_gain']:.1g}" in out
    )

    result, controller = h2flow.load("out"), h2flow.Controller.load(Path("out/controller.mat"))
    assert loops.abscissa(loops.closed_loop(result.system, controller)) < 0
    assert loops.abscissa(controller.A - controller.Baw @ controller.C) < 0
    assert summary("out")["margins"]["sensors"]["sensitivity"]["value"] <= 4
    plots = {block.name: block for block in section(result).blocks if isinstance(block, Plot)}
    assert all(render(plots[name].draw)["png"] for name in ("suppression", "suppression-tuning"))

    for kind in ("reduced", "sampled"):
        command(f"simulate out --nonlinear --start shedding --frames 0 --controller {kind}")
        found = summary("out")["simulations"][kind]
        assert found["from_shedding"] and found["peak_input"] == 0.2
        assert found["energy"]["final"] < 1e-3 * found["energy"]["initial"]


def test_too_weak_an_actuator_fails_with_what_would_help_and_leaves_the_nearest(
    command, monkeypatch, summary
):
    monkeypatch.setattr(_suppression, "SHARES", (0.5,))
    monkeypatch.setattr(_run_tuning, "MAX_STEPS", 1)
    error = " ".join(command(EXPORT + " --actuator-limit 1e-4", 1).err.split())
    assert "of the shedding's energy was left" in error and "raise actuator_limit" in error
    assert not Path("out/controller.mat").exists()
    nearest = h2flow.Controller.load(Path("out/export-nearest/controller.mat"))
    assert loops.abscissa(loops.closed_loop(h2flow.load("out").system, nearest)) < 0
    assert loops.abscissa(nearest.A - nearest.Baw @ nearest.C) < 0
