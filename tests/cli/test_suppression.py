"""From a case with ``suppress`` to shedding that dies out, on a tiny wake."""

from pathlib import Path

import pytest

import h2flow
from h2flow.report._controller import section
from h2flow.report._page import Plot
from h2flow.report._style import render
from h2flow.simulation._timing import stand_in
from h2flow.synthesis import _suppression, _wake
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
SECOND_SENSOR = """
[[sensors]]
at = [3.5, 0]
components = ["v"]
"""
EXPORT = "export out --no-reynolds-range"


@pytest.fixture
def command(cli, request):
    Path("case.toml").write_text(CASE + getattr(request, "param", ""))
    cli("run", "case.toml", "--out", "out")
    return lambda line, status=0: cli(*line.split(), status=status)


def test_an_interrupted_export_goes_on_and_its_controller_stops_the_shedding(
    command, summary, monkeypatch
):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_suppression, "MAX_RUNS", 2)
    export = EXPORT + " --sample-time 0.1 --delay 0.2 --min-delay 0.1 --sensor-noise 1e-4"
    with monkeypatch.context() as patch:
        patch.setattr(_suppression.Suppressor, "confirmed", interrupt)
        command(export, 130)
    monkeypatch.setattr(_wake, "TapedRun", interrupt)  # No trial or step of tuning is run again.
    out = " ".join(command(export).out.split())
    assert "In one run from developed shedding" in out
    assert "at Re 65 with a delay of 0.3 and sensor noise too" in out
    found = summary("out")["suppression"]
    assert [(run["delay"], run["noisy"]) for run in found["conditions"]] == [
        (0.2, False),
        (pytest.approx(0.3), True),
    ]
    assert 2 <= len(found["tuning"]) <= 4 and found["trials"][0]["share"] == 0
    assert (
        f"A sensor noise above {0.2 / 3 / summary('out')['suppression']['noise_gain']:.1g}" in out
    )

    result, controller = h2flow.load("out"), h2flow.Controller.load(Path("out/controller.mat"))
    assert controller.delay == 0.2
    assert loops.abscissa(loops.closed_loop(result.system, stand_in(controller, 0.2, 5))) < 0
    assert loops.abscissa(controller.A - controller.Baw @ controller.C) < 0
    assert summary("out")["margins"]["sensors"]["sensitivity"]["value"] <= 4
    plots = {block.name: block for block in section(result).blocks if isinstance(block, Plot)}
    assert all(render(plots[name].draw)["png"] for name in ("suppression", "suppression-tuning"))

    for kind in ("reduced", "sampled"):
        command(f"simulate out --nonlinear --start shedding --frames 0 --controller {kind}")
        found = summary("out")["simulations"][kind]
        assert found["from_shedding"] and found["peak_input"] == 0.2
        assert found["energy"]["final"] < 1e-3 * found["energy"]["initial"]


@pytest.mark.parametrize("command", [SECOND_SENSOR], ids=["two sensors"], indirect=True)
def test_too_weak_an_actuator_fails_with_what_would_help_and_leaves_the_nearest(
    command, monkeypatch, summary
):
    def noting_the_sensors(self, starts):
        used.append(starts[0].observer.B.any(axis=0).tolist())
        return tried(self, starts)

    used, tried = [], _suppression.Suppressor._tried
    monkeypatch.setattr(_suppression.Suppressor, "_tried", noting_the_sensors)
    monkeypatch.setattr(_suppression, "SHARES", (0.5,))
    monkeypatch.setattr(_suppression, "MAX_RUNS", 1)
    error = " ".join(command(EXPORT + " --actuator-limit 1e-4", 1).err.split())
    assert "of the shedding's energy was left" in error and "raise actuator_limit" in error
    assert used[-3:] == [[True, True], [True, False], [False, True]]
    assert not Path("out/controller.mat").exists()
    nearest = h2flow.Controller.load(Path("out/export-nearest/controller.mat"))
    assert loops.abscissa(loops.closed_loop(h2flow.load("out").system, nearest)) < 0
    assert loops.abscissa(nearest.A - nearest.Baw @ nearest.C) < 0
