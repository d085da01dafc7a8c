"""A stable plant that amplifies noise, from the case file to runs against that noise."""

import csv
import io
import re
from contextlib import chdir, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as sla

import h2flow
from h2flow.cli import main
from support.delays import Delayed
from support.dense import DenseSystem

pytestmark = pytest.mark.slow

CASE = """
[model]
kind = "ginzburg-landau"
mu0 = 0.38
elements = 30
[[sensors]]
at = [-5]
[[actuators]]
at = [0]
[design]
sensor_noise = 0.05
control_penalty = 0.1
[evaluation]
spectra = false
"""
DELAY = 1.5


def said(line):
    """What a command prints, as one line."""
    with redirect_stdout(io.StringIO()) as stream:
        assert main([*line.split(), "--quiet"]) == 0
    return " ".join(stream.getvalue().split())


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The folder, and what each command printed."""
    folder = tmp_path_factory.mktemp("amplifier")
    lines = {
        "run": "run case.toml --out out",
        "prompt": "export out --name prompt",
        "late": f"export out --name late --delay {DELAY} --sample-time 0.05",
    }
    with chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setenv("H2FLOW_NO_REPORT", "1")
        Path("case.toml").write_text(CASE)
        return folder, {name: said(line) for name, line in lines.items()}


@pytest.fixture
def result(done, monkeypatch):
    monkeypatch.chdir(done[0])
    monkeypatch.setenv("H2FLOW_NO_REPORT", "1")
    return h2flow.load("out")


def uncontrolled(system):
    dense = DenseSystem(system)
    return np.trace(dense.Q @ sla.solve_continuous_lyapunov(dense.A, -dense.W)).real


def test_a_run_gives_the_cost_without_control(done, result):
    free, summary = uncontrolled(result.system), result.summary
    assert summary["open_loop"] == {"cost": pytest.approx(free, rel=1e-6), "cost_error": 0}
    assert result.evaluation.open_cost == summary["open_loop"]["cost"]
    reduction = 10 * np.log10(free / summary["ioc"]["cost"])
    assert summary["ioc"]["reduction"] == pytest.approx(reduction, abs=1e-5)
    assert f"Without control: J = {summary['open_loop']['cost']:.6g} +- 0" in done[1]["run"]
    assert re.search(rf"IOC yes \S+ \S+ 0 {reduction:.1f} ", done[1]["run"])


@pytest.mark.parametrize(("name", "delay"), [("prompt", 0), ("late", DELAY)])
def test_an_exports_reduction_is_the_exact_and_the_simulated_one(done, result, name, delay):
    found, dense = result.summary["exports"][name]["controller"], Delayed(result.design)
    controller = h2flow.Controller.load(f"out/export-{name}/controller.mat")
    assert controller.delay == found["delay"] == delay
    assert found["optimal_cost"] == pytest.approx(dense.least_cost(delay), rel=1e-4)
    exact = 10 * np.log10(uncontrolled(result.system) / dense.cost(controller, delay))
    assert found["reduction"] == pytest.approx(exact, abs=5e-3)
    assert f"{found['reduction']:.1f} dB below J without control" in done[1][name]
    assert f"at a delay of {found['latency']['affordable']:.3g}." in done[1][name]

    said(f"simulate out --export {name} --name {name} --ensemble 64")
    run = h2flow.load("out").summary["simulations"][name]
    assert abs(run["reduction"] - found["reduction"]) < 4 * run["reduction_error"] < exact / 4


def test_a_controller_that_ignores_the_delay_loses_what_its_curve_says(result):
    exports = result.summary["exports"]
    curve = np.array(exports["prompt"]["controller"]["latency"]["cost"], float)
    delay, cost = curve[np.argmin(abs(curve[:, 0] - DELAY))]
    assert cost > 1.2 * exports["late"]["controller"]["cost"]
    controller = h2flow.Controller.load("out/export-prompt/controller.mat")
    run = h2flow.simulate(result.design, controller, delay=delay, ensemble=64)
    predicted = 10 * np.log10(result.summary["open_loop"]["cost"] / cost)
    assert abs(run.reduction - predicted) < 4 * run.reduction_error < 1


def test_the_sampled_form_keeps_the_delay_and_another_delay_is_another_export(result, capsys):
    discrete = h2flow.Controller.load("out/export-late/controller_discrete.mat")
    assert (discrete.delay, discrete.sample_time) == (DELAY, 0.05)
    assert result.summary["exports"]["late"]["robustness"]["bounds"] == {"min_delay": DELAY / 10}
    assert main(["export", "out", "--name", "prompt", "--delay", "1"]) == 2
    assert "delay" in capsys.readouterr().err
    assert main(["export", "out", "--name", "other", "--delay", "-1"]) == 2
    assert "--delay" in capsys.readouterr().err


def test_the_report_speaks_of_noise_and_not_of_instability(result, monkeypatch):
    monkeypatch.delenv("H2FLOW_NO_REPORT")
    said("report out")
    page = Path("out/report.html").read_text("utf-8")
    assert f"a reduction of {result.summary['ioc']['reduction']:.1f} dB" in page
    free = float(f"{uncontrolled(result.system):.3g}")
    assert f"give J = {free:,g}. " in " ".join(page.split())
    assert Path("out/figures/export-late.cost-of-latency.png").is_file()
    text = re.sub(r"<pre.*?</pre>|base64,[^\"]*", "", page, flags=re.S)
    assert not re.search("shedding|stabilises the full|An unstable|peak of S below", text)


def test_a_sweep_has_a_reduction_only_where_the_plant_is_stable(result):
    out = said("sweep case.toml --out sweep --vary model.mu0=0.38,0.45")
    with Path("sweep/sweep.csv").open() as stream:
        stable, unstable = csv.DictReader(stream)
    assert float(stable["open_loop.cost"]) == pytest.approx(uncontrolled(result.system))
    assert f" {float(stable['ioc.reduction']):.1f} 0.45 " in out
    assert unstable["open_loop.cost"] == unstable["ioc.reduction"] == ""
    assert "no finite J" in said("run case.toml --out unstable --set model.mu0=0.45")
    assert h2flow.load("unstable").summary["open_loop"] == {"cost": None, "cost_error": None}
