"""``h2flow simulate`` as a user runs it."""

import csv
import json
import shutil
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from PIL import Image

import h2flow
from h2flow.cli import main
from h2flow.loops._controller import Controller
from h2flow.report._page import Plot, Verdict
from h2flow.report._simulation import section
from h2flow.report._style import render
from support.flows import rectangle

WALL = '=1+1, "<b>$x^'
CHANNEL = f"""
[model]
kind = "flow"
mesh = "channel.vtu"
reynolds = 30
[model.boundaries]
in = {{ type = "inflow", velocity = [1, 0], profile = "parabolic", box = [-1, 0, -1, 2] }}
out = {{ type = "outflow", box = [2, 3, -1, 2] }}
roof = {{ type = "wall", box = [-1, 3, 1, 2] }}
'{WALL}' = {{ type = "wall", box = [-1, 3, -1, 0] }}
[[sensors]]
at = [1.2, 0.4]
[[actuators]]
at = [0.7, 0.6]
[design]
sensor_noise = 1
control_penalty = 1
"""
SHORT = ("--nonlinear", "--duration", 1, "--time-step", 0.05, "--frames", 0)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Two finished runs, whose case files are gone."""
    inputs, root = tmp_path_factory.mktemp("cases"), tmp_path_factory.mktemp("finished")
    mesh = rectangle()
    points = np.pad(mesh.points, ((0, 0), (0, 1)))
    meshio.write(inputs / "channel.vtu", meshio.Mesh(points, {"triangle": mesh.cells}))
    (inputs / "channel.toml").write_text(CHANNEL)
    (inputs / "line.toml").write_text('[model]\nkind = "ginzburg-landau"\nelements = 30\n')
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("H2FLOW_NO_REPORT", "1")
        for name in ("channel", "line"):
            h2flow.run(inputs / f"{name}.toml", root / name)
    shutil.rmtree(inputs)
    return root


@pytest.fixture
def simulate(finished, tmp_path, monkeypatch, capsys):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        code = main(["simulate", *map(str, arguments), "--quiet"])
        out, err = capsys.readouterr()
        assert code == status, err
        return SimpleNamespace(out=out, err=err)

    return run


def simulations(folder):
    return json.loads(Path(folder, "summary.json").read_text()).get("simulations", {})


def table(path):
    with open(path, newline="", encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    return dict(zip(header, np.array(rows, float).T, strict=True))


def drawn(folder):
    """The section's verdicts, after drawing each of its figures."""
    blocks = section(h2flow.load(folder)).blocks
    pictures = [render(block.draw)["png"] for block in blocks if isinstance(block, Plot)]
    return len(pictures), [block for block in blocks if isinstance(block, Verdict)]


def test_a_linear_run_agrees_with_the_computed_costs(simulate):
    assert simulate("line").out.count("yes") == 4
    run, columns = simulations("line")["linear"], table("line/simulation-linear/history.csv")
    late = columns["time"] >= run["ioc"]["settling_time"] - run["time_step"] / 2
    assert columns["ioc_mean_cost"][late].mean() == pytest.approx(run["ioc"]["cost"])
    assert {"ioc_q1_re", "ioc_q1_im", "oe_y1_re"} <= set(columns)
    count, verdicts = drawn("line")
    assert (count, [verdict.tone for verdict in verdicts]) == (2, ["good"])


def test_a_nonlinear_run_writes_its_table_series_and_animation(simulate):
    simulate("channel", *SHORT, "--frames", 4, "--snapshots", 2, "--amplitude", 0.1)
    folder, design = Path("channel/simulation-full"), h2flow.load("channel").design
    run = h2flow.simulate_nonlinear(design, duration=1, time_step=0.05, amplitude=0.1)
    columns = table(folder / "history.csv")
    assert all(name[0].isalpha() for name in columns)
    np.testing.assert_allclose(columns[f"lift_{WALL}"], run.forces[WALL][:, 1], rtol=1e-6)
    np.testing.assert_allclose(columns["energy"], run.energy, rtol=1e-6)
    np.testing.assert_allclose(columns["q2"], run.q[:, 1], rtol=1e-6)

    entries = list(ElementTree.parse(folder / "flow.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [0, 0.5, 1]
    last, model = meshio.read(folder / entries[-1].get("file")), design.system.model
    velocity = model.base_velocity + model.nodal_values(run.state)
    np.testing.assert_allclose(last.point_data["velocity"][:, :2], velocity, atol=1e-6)
    with Image.open(folder / "vorticity.gif") as animation:
        assert animation.n_frames == 5
    assert drawn("channel")[0] == 2


def test_a_run_goes_on_where_another_ended(simulate):
    simulate("channel", *SHORT, "--controller", "None")
    simulate("channel", *SHORT, "--start", "none")
    simulate("channel", *SHORT, "--start", "channel/simulation-none", "--name", "Again")
    runs = simulations("channel")
    for name in ("full", "again"):
        assert runs[name]["energy"]["initial"] == pytest.approx(runs["none"]["energy"]["final"])


def test_an_exported_controller_is_used_and_a_changed_one_is_noticed(simulate):
    assert "h2flow export" in simulate("channel", *SHORT, "--controller", "reduced", status=2).err
    for gain, status in ((0.1, 0), (0.2, 2)):
        controller = Controller(-np.eye(2), np.eye(2), np.eye(2), gain * np.eye(2))
        controller.save("channel/controller.mat")
        simulate("channel", *SHORT, "--controller", "reduced", status=status)
    simulate("channel", *SHORT, "--controller", "channel/controller.mat")
    runs = simulations("channel")
    assert runs["file"]["order"] == 2
    assert runs["file"]["peak_input"] > runs["reduced"]["peak_input"] > 0


def test_what_export_writes_runs_and_reaches_the_page(simulate):
    assert main(["export", "channel", "--order", "2", "--sample-time", "0.1", "--quiet"]) == 0
    for kind in ("reduced", "sampled"):
        simulate("channel", *SHORT, "--controller", kind)
    held = table("channel/simulation-sampled/history.csv")["q1"]
    assert held.any() and np.array_equal(held[1::2], held[2::2])
    assert simulations("channel")["reduced"]["order"] == 2
    assert "sampled every 0.1" in str(section(h2flow.load("channel")).blocks)


def test_an_export_runs_against_the_noise_with_its_own_delay(simulate):
    export = ["export", "channel", "--no-reynolds-range", "--quiet", "--name", "late"]
    assert main([*export, "--order", "2", "--delay", "0.1", "--sample-time", "0.1"]) == 0
    printed = simulate("channel", "--export", "late", "--ensemble", 4).out
    assert printed.count("yes") == 3 and "delayed by 0.1" in printed
    simulate("channel", "--export=late", "--controller=sampled", "--delay=0", "--duration=4")
    simulate("channel", *SHORT, "--export", "late", "--disturbance", "--duration", 4)
    runs = simulations("channel")
    delays = {"linear-late-reduced": 0.1, "linear-late-sampled": 0, "late-reduced-disturbed": 0.1}
    assert {name: run["delay"] for name, run in runs.items()} == delays
    run, name = runs["late-reduced-disturbed"], "channel/simulation-late-reduced-disturbed"
    columns = table(f"{name}/history.csv")
    late = columns["time"] > run["controlled"]["settling_time"] + 0.01
    assert columns["uncontrolled_cost"][late].mean() == pytest.approx(run["uncontrolled"]["cost"])
    assert run["gap"] == pytest.approx(runs["linear-late-reduced"]["gap"], rel=1e-3)
    assert drawn("channel")[0] == 7
    assert str(section(h2flow.load("channel")).blocks).count("on the same noise") == 3


def test_inputs_come_from_a_table_or_from_an_earlier_run(simulate):
    Path("steps.csv").write_text("time;q2;q1\n0;0;0\n0,5;0,25;0\n1;0,25;0\n")
    arguments = "channel", *SHORT, "--controller", "none", "--inputs"
    simulate(*arguments, "steps.csv")
    first = table("channel/simulation-none-driven/history.csv")
    np.testing.assert_allclose(first["q2"][2:], np.minimum(first["time"] / 2, 0.25)[2:])
    assert "own input" in simulate(*arguments, "channel/simulation-none-driven", status=2).err
    simulate(*arguments, "channel/simulation-none-driven", "--name", "again")
    again = table("channel/simulation-again/history.csv")
    np.testing.assert_allclose(again["energy"][-5:], first["energy"][-5:], rtol=0.01)
    Path("steps.csv").write_text("time,q1\n0,0\n1,1\n")
    assert "no column for q2" in simulate(*arguments, "steps.csv", status=2).err


def test_a_named_export_runs_and_takes_only_its_own_runs_away(simulate):
    export = ["export", "channel", "--no-reynolds-range", "--quiet", "--name"]
    for name, order in (("two", "2"), ("three", "3")):
        assert main([*export, name, "--order", order, "--sample-time", "0.1"]) == 0
    assert "(two, three)" in simulate("channel", *SHORT, "--controller=reduced", status=2).err
    assert "--export two" in simulate("channel", *SHORT, "--controller=two", status=2).err
    assert "Did you mean 'two'" in simulate("channel", *SHORT, "--export=tow", status=2).err
    simulate("channel", *SHORT, "--export=two", "--controller=full", status=2)
    simulate("channel", *SHORT, "--export=Two")
    simulate("channel", *SHORT, "--export=three", "--controller=sampled")
    found = {name: (r["order"], r["sample_time"]) for name, r in simulations("channel").items()}
    assert found == {"two-reduced": (2, None), "three-sampled": (3, 0.1)}
    assert 'the export "three" of order 3' in str(section(h2flow.load("channel")).blocks)
    assert main([*export, "two", "--order", "1", "--overwrite"]) == 0
    assert list(simulations("channel")) == ["three-sampled"]


def test_a_run_replaces_neither_its_own_start_nor_its_pictures(simulate):
    simulate("channel", *SHORT, "--frames", 2)
    assert "own input" in simulate("channel", *SHORT, "--start=full", "--overwrite", status=2).err
    assert "frames was 2" in simulate("channel", *SHORT, status=2).err


def test_results_of_other_inputs_are_kept_unless_asked(simulate):
    path = Path("channel/simulation-full/history.csv")
    simulate("channel", *SHORT, "--frames", 2)
    before = path.read_bytes()
    assert "--name" in simulate("channel", *SHORT, "--amplitude", 0.1, status=2).err
    simulate("channel", *SHORT, "--amplitude", 0.1, "--name", "other")
    assert path.read_bytes() == before
    simulate("channel", *SHORT, "--amplitude", 0.1, "--overwrite")
    assert path.read_bytes() != before and not list(path.parent.glob("flow-*.vtu"))
    assert set(simulations("channel")) == {"full", "other"}
    assert h2flow.load("channel").design.converged


def test_a_diverging_run_fails_and_keeps_what_it_had(simulate):
    Controller([[20.0]], [[1.0, 1.0]], [[1.0], [1.0]], np.zeros((2, 2))).save("wild.mat")
    arguments = "channel", "--nonlinear", "--controller", "wild.mat", "--duration", 9, "--frames", 0
    assert "diverged at t = " in simulate(*arguments, status=1).err
    run = simulations("channel")["file"]
    assert not run["completed"]
    assert (
        0
        < table("channel/simulation-file/history.csv")["time"][-1]
        == pytest.approx(run["duration"])
    )
    assert [verdict.tone for verdict in drawn("channel")[1]] == ["bad"]
    assert "diverged" in simulate("channel", *SHORT, "--start", "file", status=2).err
    simulate("channel", *SHORT, "--controller", "wild.mat", "--actuator-limit", 0.01)


def test_a_deleted_run_leaves_the_report_readable(simulate):
    simulate("channel", *SHORT)
    shutil.rmtree("channel/simulation-full")
    assert drawn("channel")[0] == 0
    assert "missing or damaged" in simulate("channel", *SHORT, "--start", "full", status=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "holds no results"),
        (["line", "--nonlinear"], "'ginzburg-landau'"),
        (["line", "--amplitude", 1], "--amplitude needs --nonlinear"),
        (["line", "--disturbance"], "--disturbance needs --nonlinear"),
        (["line", "--problem", "oe", "--delay", 1], "--problem chooses among"),
        (["line", "--time-step", -1], "--time-step = -1.0 must be"),
        (["line", "--duration", "long"], "invalid number"),
        (["line", "--problem", "io"], "Did you mean 'ioc'"),
        (["line", "--name", "../up"], "--name = '../up' must be"),
        (["channel", *SHORT, "--ensemble", 8], "--ensemble does not go with"),
        (["channel", *SHORT, "--controller", "reduce"], "Did you mean 'reduced'"),
        (["channel", *SHORT, "--controller", "sampled"], "--sample-time"),
        (["channel", *SHORT, "--controller", "channel/summary.json"], "is damaged"),
        (["channel", *SHORT, "--start", "earlier"], "--start = 'earlier' is neither"),
        (["channel", *SHORT, "--switch-on", 2], "--switch-on = 2 is not before"),
        (["channel", *SHORT, "--snapshots", -1], "--snapshots = -1"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(simulate, arguments, message):
    assert message in simulate(*arguments, status=2).err
    assert not list(Path().glob("**/simulation-*"))
