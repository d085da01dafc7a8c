import csv
import json
import tomllib

import numpy as np
import pytest
import scipy.io

import h2flow
from h2flow._pipeline._job import open_job
from h2flow._pipeline._place import place_job
from h2flow.cli import main
from h2flow.io._case import read_case
from h2flow.report._page import Plot, Table
from h2flow.report._placement import section
from h2flow.report._style import render

LINE = """
title = "<script>"
[model]
kind = "ginzburg-landau"
elements = 24
[[sensors]]
at = [0]
width = 0
[design]
problem = "oe"
sensor_noise = 1e-2
[placement]
sensor_region = [-3, 5]
map = 3
[evaluation]
spectra = false
maps = false
"""


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(LINE)

    def run(*arguments, status=0):
        code = main(list(arguments))
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def summary(folder):
    with open(f"{folder}/summary.json") as file:
        return json.load(file)


def drawn(folder):
    """The names of the section's figures, each of which is rendered."""
    blocks = section(h2flow.load(folder)).blocks
    assert any(isinstance(block, Table) for block in blocks)
    plots = [block for block in blocks if isinstance(block, Plot)]
    assert all(render(plot.draw)["png"].startswith(b"\x89PNG") for plot in plots)
    return [plot.name for plot in plots]


def test_the_result_is_a_case_that_runs(command, tmp_path):
    printed = command("place", "case.toml", "--out", "out")
    found = summary("out")["placement"]
    assert "used Gaussians" in printed.out and "placed.toml" in printed.out
    text = (tmp_path / "out/placed.toml").read_text()
    sensor = {"kind": "velocity", "at": found["sensors"][0], "width": 0}
    assert tomllib.loads(text)["sensors"] == [sensor]
    assert "Gaussians" in text
    with open("out/placement_map.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["x"]) for row in rows] == [-3, 1, 5]
    assert drawn("out") == ["placement_map", "placement_search"]

    command("run", "out/placed.toml", "--out", "design")
    assert summary("design")["oe"]["cost"] == pytest.approx(found["cost"], rel=1e-6)
    assert "reusing the saved result" in command("place", "case.toml", "--out", "out").err
    refusal = command("place", "case.toml", "--out", "out", "--set", "placement.map=0", status=2)
    assert "placement.map" in refusal.err


def test_an_interrupted_search_repeats_no_layout(command, tmp_path, monkeypatch):
    from h2flow.placement._costs import Costs

    asked, evaluate = [], Costs._evaluate

    def spy(self, old, layout, moving, loose):
        asked.extend([layout] if moving else [])
        return evaluate(self, old, layout, moving, loose)

    monkeypatch.setattr(Costs, "_evaluate", spy)

    def interrupt(stage, message):
        if "step 3" in message:
            raise KeyboardInterrupt

    case = read_case(tmp_path / "case.toml")
    with pytest.raises(KeyboardInterrupt), open_job(case, "out", progress=interrupt) as job:
        place_job(job)
    assert len(asked) == 3
    command("place", "case.toml", "--out", "out")
    assert len(set(asked)) == len(asked) > 3
    command("place", "case.toml", "--out", "whole")
    resumed, whole = (summary(folder)["placement"]["sensors"][0] for folder in ("out", "whole"))
    assert resumed == pytest.approx(whole, abs=1e-3)


def test_a_higher_limit_goes_on(command):
    limited = ["place", "case.toml", "--out", "out", "--set", "placement.max_evaluations=2"]
    assert "Raise placement.max_evaluations" in command(*limited, status=1).err
    assert summary("out")["placement"]["converged"] is False
    assert section(h2flow.load("out")).blocks[0].tone == "bad"
    command(*limited[:4])
    assert summary("out")["placement"]["converged"] is True


def test_matrices_with_a_constraint(command, tmp_path):
    rng = np.random.default_rng(0)
    A, B, C, G = (rng.standard_normal(shape) for shape in [(7, 7), (7, 3), (4, 7), (7, 2)])
    scipy.io.savemat("plant.mat", {"A": A, "B": B, "C": C, "G": G, "W": np.diag(np.arange(1, 8))})
    (tmp_path / "case.toml").write_text(
        '[model]\nkind = "matrices"\nfile = "plant.mat"\n[placement]\nchoose_sensors = 2\n'
        "[design]\nsensor_noise = 1\ncontrol_penalty = 1\n[evaluation]\nspectra = false\n"
    )
    command("place", "case.toml", "--out", "out")
    found = summary("out")["placement"]
    assert (len(found["sensors"]), len(found["actuators"])) == (2, 1)
    assert drawn("out") == ["placement_map", "placement_savings"]
    result = h2flow.run("out/placed.toml", "design")
    assert np.array_equal(result.system.C[:, :7], C[found["sensors"]])
    assert result.summary["ioc"]["cost"] == pytest.approx(found["cost"], rel=1e-6)


@pytest.mark.slow
def test_a_flow_is_drawn(command, tmp_path):
    (tmp_path / "case.toml").write_text(
        '[model]\nkind = "cylinder"\nresolution = 800\n[design]\nproblem = "fic"\n'
        "[placement]\nactuator_region = [0, 3, 0, 2]\nmap = [3, 2]\n"
    )
    command("place", "case.toml", "--out", "out")
    assert drawn("out") == ["placement_map", "placement_search"]
    # The corner at the origin lies in the cylinder.
    assert len((tmp_path / "out/placement_map.csv").read_text().splitlines()) == 1 + 5


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("placement.sensor_region=[0,1]", "case.toml: placement.sensor_region = [0.0, 1.0] must"),
        ("placement.fixed_actuators=[3]", "case.toml: placement.fixed_actuators = [3] is out"),
        ("placement.choose_sensors=2", "case.toml: placement.choose_sensors applies to matrices"),
        ("placement.strats=2", "Did you mean 'starts'"),
        ("sensors=[]", "needs sensors"),
    ],
)
def test_refusals_come_before_the_base_flow(command, tmp_path, setting, message):
    (tmp_path / "case.toml").write_text('[model]\nkind = "cylinder"\n')
    refusal = command("place", "case.toml", "--set", setting, status=2).err
    assert message in refusal and "base flow" not in refusal


def test_a_box_for_each_device_is_read_and_written(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(
        LINE.replace("[-3, 5]", '[[-3, "5"], [0, 1]]').replace("map = 3", 'map = "Auto"')
    )
    case = read_case(path)
    assert case.placement.sensor_region == ((-3, 5), (0, 1))
    path.write_text(case.to_toml(tmp_path))
    assert read_case(path) == case
