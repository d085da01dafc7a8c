import csv
import json
import logging
from pathlib import Path

import numpy as np
import pytest

import h2flow
from h2flow.cli import main
from h2flow.io._case import parse_variations
from h2flow.report._page import Plot
from h2flow.report._style import render
from h2flow.report._sweep import section

CASE = """
[model]
kind = "matrices"
A = "A.npy"
B = "B.npy"
C = "C.npy"
[design]
sensor_noise = 0.5
control_penalty = 0.5
[evaluation]
spectra = false
"""


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", np.diag([0.1, -1]))
    np.save("B.npy", np.ones((2, 1)))
    np.save("C.npy", np.ones((1, 2)))
    Path("case.toml").write_text(CASE)


def sweep(*arguments, status=0):
    assert main(["sweep", "case.toml", "--out", "out", *arguments]) == status
    if status == 2:
        return None
    with open("out/sweep.csv", newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def column(rows, key):
    return np.array([float(row[key]) for row in rows])


def test_a_run_saves_its_evaluation_and_loads_it_again():
    result = h2flow.run("case.toml", "out", overrides={"evaluation.spectra": True})
    direct, loaded = h2flow.evaluate(result.design), h2flow.load("out").evaluation
    summary = json.loads(Path("out/summary.json").read_text())
    for name in ("oe", "fic", "ioc"):
        assert summary[name]["cost"] == pytest.approx(getattr(direct, name).cost, rel=1e-9)
        assert summary[name]["gamma2"] == pytest.approx(getattr(direct, name).gamma2, rel=1e-9)
        assert summary[name]["cost_error"] == 0
    assert loaded.summary() == result.evaluation.summary()
    assert np.array_equal(loaded.ioc.gains, result.evaluation.ioc.gains)
    assert summary["timings"]["evaluation"] > 0


def test_another_seed_needs_overwrite_and_keeps_the_design():
    h2flow.run("case.toml", "out")
    told = []
    how = {"overrides": {"evaluation.seed": 1}, "progress": lambda *said: told.append(said)}
    with pytest.raises(h2flow.InputError, match=r"evaluation\.seed was 0"):
        h2flow.run("case.toml", "out", **how)
    h2flow.run("case.toml", "out", overwrite=True, **how)
    assert ("design", "reusing the saved result") in told


def test_each_row_is_the_run_of_its_values():
    rows = sweep("--vary", "alpha=0.1, '1e0'", "--vary", "design.control_penalty=0.2,2")
    keys = ("design.sensor_noise", "design.control_penalty")
    settings = list(zip(*(column(rows, key) for key in keys), strict=True))
    assert settings == [(0.1, 0.2), (0.1, 2), (1, 0.2), (1, 2)]
    run = h2flow.run("case.toml", "out", overrides=dict(zip(keys, settings[2], strict=True)))
    assert column(rows, "ioc.cost")[2] == pytest.approx(run.summary["ioc"]["cost"], rel=1e-9)
    assert run.summary["sweep"]["rows"][2]["oe"]["z2_per_unit"] == column(rows, "oe.z2")[2]


def test_a_sweep_goes_on_from_its_saved_cases(capsys):
    first = sweep("--vary", "beta=1,2")
    capsys.readouterr()
    sweep("--vary", "beta=1,2,3", status=2)
    assert "--overwrite" in capsys.readouterr().err
    assert sweep("--vary", "beta=1,2,3", "--overwrite")[:2] == first
    assert capsys.readouterr().err.count("evaluation: reusing the saved result") == 2


def test_a_failed_case_loses_no_other_and_text_stays_text(capsys):
    np.save("blind.npy", np.array([[0.0, 1.0]]))
    vary = ["--vary", "title==1+1,<script>$x^", "--vary", "model.C=blind.npy,C.npy", "--paired"]
    failed, done = sweep(*vary, status=1)
    assert "1 of 2 cases failed" in capsys.readouterr().err
    assert "out of the sensors' sight" in failed["error"] and not failed["oe.cost"]
    assert float(failed["growth_rate"]) == float(done["growth_rate"]) > 0
    assert float(done["oe.cost"]) > 0 and not done["error"]
    assert (failed["title"], done["title"]) == ("'=1+1", "<script>$x^")
    plots = [block for block in section(h2flow.load("out")).blocks if isinstance(block, Plot)]
    assert [plot.name for plot in plots] == ["sweep-oe", "sweep-fic", "sweep-ioc"]
    assert render(plots[2].draw)["png"].startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "alpha"], "must be KEY=V1,V2"),
        (["--vary", "alpha=1,,2"], "empty value"),
        (["--vary", "alpha=1,-1"], "design.sensor_noise = -1.0 must be a positive"),
        (["--vary", "design.sensor_nois=1,2"], "Did you mean 'sensor_noise'"),
        (["--vary", "alpha=1", "--vary", "Design.sensor-noise=2"], "twice"),
        (["--vary", "alpha=1", "--vary", "beta=1,2", "--paired"], "equally many values"),
        (["--vary", "Export.delay=0,1"], "[export] has no part. Export once for each value"),
        (["--vary", "rig.length=1,2"], "would give the same row each time"),
        (["--vary", "model.A=A.npy,gone.npy"], "gone.npy"),
    ],
)
def test_bad_input_is_refused_before_any_case_is_solved(arguments, message, capsys):
    sweep(*arguments, status=2)
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_position_in_the_body_is_refused_before_the_base_flow(capsys):
    Path("case.toml").write_text('[model]\nkind = "cylinder"\nresolution = "tiny"')
    sweep("--vary", "sensors.0.at=[5,1],[0.1,0]", status=2)
    assert "not in the fluid" in capsys.readouterr().err
    assert not Path("out").exists()


def test_commas_inside_a_value_do_not_split_it():
    varied = parse_variations(["sensors[0].at=[1, 2],[3,4],", 'title="a,b",c', "Re=60"])
    assert list(varied.values()) == [[[1, 2], [3, 4]], ["a,b", "c"], [60]]
    assert list(varied)[2] == "model.reynolds"


@pytest.mark.slow
def test_a_wake_shows_the_papers_trend(caplog):
    wake = '[model]\nkind = "cylinder"\nresolution = 900\n'
    Path("case.toml").write_text(f'{wake}[evaluation]\nmethod = "estimate"\nspectra = false')
    levels = "1e-4,1e-2,1,1e2,1e3"
    with caplog.at_level(logging.WARNING, "h2flow"):
        rows = sweep("--vary", f"alpha={levels}", "--vary", f"beta={levels}", "--paired")
    assert not caplog.text
    for name in ("oe", "fic"):
        cost, per_unit = column(rows, f"{name}.cost"), column(rows, f"{name}.z2_per_unit")
        assert cost[1] == pytest.approx(cost[0], rel=1e-3)
        assert cost[4] > 2 * cost[3] > 4 * cost[2] > 4 * cost[1]
        assert np.all(np.diff(per_unit) < 0)


@pytest.mark.slow
def test_a_sweep_over_reynolds_continues_the_base_flow(capsys):
    wake = '[model]\nkind = "cylinder"\nresolution = 900\nreynolds = 60\n[design]\nproblem = "oe"\n'
    Path("case.toml").write_text(f'{wake}[evaluation]\nmethod = "estimate"\nspectra = false')
    rows = sweep("--vary", "alpha=1,10", "--vary", "Re=50,60")
    assert list(column(rows, "model.reynolds")) == [50, 60, 50, 60]
    assert capsys.readouterr().err.count("triangles") == 2
    cold = h2flow.eigenvalues(h2flow.cylinder(60, 900)).values[0]
    assert column(rows, "growth_rate")[1] == pytest.approx(cold.real, abs=1e-7)
