"""``h2flow estimate``, from the record on the disk to its files and its report."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy.io import loadmat

import h2flow
from support.dense import relative
from support.records import DenseEstimator
from support.reports import GINZBURG_LANDAU, MATRICES, channel_case


def table(path, **columns):
    np.savetxt(path, np.column_stack([*columns.values()]), delimiter=",", header=",".join(columns))
    return path


@pytest.fixture(scope="module")
def stable(tmp_path_factory):
    """A folder with the design of a stable system of matrices, and a record of its own noise."""
    folder, size = tmp_path_factory.mktemp("stable"), 8
    A = 3 * np.eye(size, k=-1) + np.eye(size, k=1) - 4 * np.eye(size)
    np.savez(folder / "system.npz", A=A, B=np.eye(size)[:, :1], C=np.eye(size)[[2, 6]])
    case = '[model]\nkind = "matrices"\nfile = "system.npz"\n[design]\nsensor_noise = 0.05\n'
    (folder / "case.toml").write_text(case + 'problem = "oe"\n')
    dense = DenseEstimator(h2flow.run(folder / "case.toml", out=folder / "out").design)
    time = 100 + 0.01 * np.arange(1500)
    return folder / "out", dense, time, *dense.noisy(time, np.random.default_rng(0))


@pytest.fixture
def out(stable, tmp_path):
    return shutil.copytree(stable[0], tmp_path / "out")


def test_the_files_of_an_estimate(cli, summary, stable, out):
    _, dense, time, states, y = stable
    np.savez("truth.npz", time=time[::10], states=states[::10])
    table("log.csv", time=time, y1=y[:, 0], y2=y[:, 1])
    printed = cli("estimate", out, "--readings", "log.csv", "--truth", "truth.npz").out
    assert "1,500 samples" in printed
    assert "actuators are at rest" in " ".join(printed.split())

    exact = dense.whole(dense.filtered(time, y, np.zeros((len(time), 1))))
    saved = np.load(out / "estimate-filtered/estimate.npz")
    assert len(saved["time"]) == 201
    assert saved["time"][-1] == time[-1]
    assert relative(saved["states"], exact[np.searchsorted(time, saved["time"])]) < 1e-7
    history = np.genfromtxt(out / "estimate-filtered/history.csv", delimiter=",", names=True)
    assert relative(history["y2"], exact[:, 6]) < 1e-7
    assert relative(history["innovation1"], y[:, 0] - exact[:, 2]) < 1e-7
    assert relative(history["energy"], np.sum(exact**2, axis=1)) < 1e-7

    found, late = summary(out)["estimates"]["filtered"], slice(750, None, 10)
    error = np.sum((states - exact)[late] ** 2, axis=1).mean()
    assert found["truth"]["error"] == pytest.approx(error)
    assert found["truth"]["relative"] == pytest.approx(error / states[late].var(axis=0).sum())
    assert found["expected_error"] == pytest.approx(dense.costs()[0])
    assert found["innovations"]["passed"]


def test_another_record_needs_another_name(cli, summary, stable, out):
    time, y = stable[2][:100], stable[4][:100]
    cli("estimate", out, "--readings", table("a.csv", time=time, y1=y[:, 0], y2=y[:, 1]))
    table("b.csv", time=time, y1=y[:, 1], y2=y[:, 0])
    assert "--name" in cli("estimate", out, "--readings", "b.csv", status=2).err
    cli("estimate", out, "--readings", "b.csv", "--name", "b")
    cli("estimate", out, "--readings", "b.csv", "--smooth")
    assert list(summary(out)["estimates"]) == ["filtered", "b", "smoothed"]
    own = out / "estimate-b/history.csv"
    refusal = cli("estimate", out, "--readings", own, "--name", "b", "--overwrite", status=2)
    assert "own input" in refusal.err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda y: 1000 * y, "too large for the model"),
        (lambda y: y + 101325, "a steady offset"),
        (lambda y: np.where(np.arange(len(y))[:, None] == 700, -9999, y), "jump at the time 107"),
    ],
)
def test_a_failed_test_has_status_1_and_keeps_the_files(cli, summary, stable, out, change, words):
    y = change(stable[4])
    table("log.csv", time=stable[2], y1=y[:, 0], y2=y[:, 1])
    error = cli("estimate", out, "--readings", "log.csv", "--quiet", status=1).err
    assert error.count("\n") == 1
    assert words in error
    assert ("units" in error) != ("jump" in words)
    assert (out / "estimate-filtered/estimate.npz").is_file()
    assert not summary(out)["estimates"]["filtered"]["innovations"]["passed"]
    # The mended record takes its place unasked.
    y = stable[4] + 5
    table("log.csv", time=stable[2], y1=y[:, 0], y2=y[:, 1])
    cli("estimate", out, "--readings", "log.csv", "--steady", "5")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--readings", "none.csv"], "none.csv does not exist"),
        (["--steady", "1,2,3"], "--steady lists 3 values"),
        (["--steady", "nan"], "--steady = nan"),
        (["--frames", "-1"], "--frames"),
        (["--truth", "flow.pvd:U"], "--truth: flow.pvd:U is no NPZ file"),
        (["--truth", "early.npz"], "no frame within the record"),
        (["--truth", "short.npz"], "8 unknowns"),
        (["--data", "time_factor=2"], "needs --truth"),
        (["--units", "si"], "the case does not say what its own units are"),
        (["--units", "cgs"], "--units = 'cgs'"),
    ],
)
def test_bad_flags(cli, out, flags, words):
    table("log.csv", time=[1, 2], y1=[0, 0], y2=[0, 0])
    np.savez("early.npz", time=[0.0], states=np.zeros((1, 8)))
    np.savez("short.npz", time=[1.0], states=np.zeros((1, 5)))
    assert words in cli("estimate", out, "--readings", "log.csv", *flags, status=2).err
    assert not (out / "estimate-filtered").exists()


def test_a_design_without_an_estimator_is_refused(cli):
    cli("run", MATRICES, "--out", "out", "--set", "design.problem=fic")
    assert "no estimator" in cli("estimate", "out", "--readings", "log.csv", status=2).err


@pytest.mark.slow
def test_a_linear_simulation_of_a_complex_system_is_a_record(cli, monkeypatch):
    cli("run", GINZBURG_LANDAU, "--out", "out", "--set", "model.elements=30")
    cli(
        "simulate",
        "out",
        "--problem",
        "ioc",
        "--ensemble",
        4,
        "--time-step",
        0.02,
        "--duration",
        40,
    )
    monkeypatch.delenv("H2FLOW_NO_REPORT")
    cli("estimate", "out", "--readings", "out/simulation-ioc", "--snapshots", 2, "--smooth")
    fields = meshio.read("out/estimate-smoothed/flow-0002.vtu").point_data
    model = h2flow.load("out").system.model
    last = model.nodal_values(np.load("out/estimate-smoothed/estimate.npz")["states"][-1])[:, 0]
    assert relative(fields["perturbation_real"] + 1j * fields["perturbation_imag"], last) < 1e-6
    assert "Estimates" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_flow_from_its_own_simulation(cli, summary, tmp_path, monkeypatch, in_process):
    """The flow starts at rest and is driven by known inputs alone, so the estimate is exact."""
    cli(
        "run",
        channel_case(tmp_path, problem="oe"),
        "--out",
        "out",
        "--set",
        "rig={length=0.5,speed=2,density=3}",
    )
    time = np.linspace(0, 2, 201)
    table("q.csv", time=time, q1=1e-3 * np.sin(2 * time) ** 2)
    driven = "--controller", "none", "--amplitude", 0, "--inputs", "q.csv", "--name", "driven"
    cli(
        "simulate",
        "out",
        "--nonlinear",
        *driven,
        "--time-step",
        0.01,
        "--duration",
        2,
        "--frames",
        4,
    )
    truth = "--truth", "out/simulation-driven", "--frames", 4
    monkeypatch.delenv("H2FLOW_NO_REPORT")
    cli("estimate", "out", "--readings", "out/simulation-driven/history.csv", *truth)
    assert summary("out")["estimates"]["filtered"]["truth"]["relative"] < 1e-4
    page = Path("out/report.html").read_text(encoding="utf-8")
    for name in ("vorticity.gif", "flow.pvd", "error.vtu"):
        assert f"estimate-filtered/{name}" in page
    result = h2flow.load("out")
    error = meshio.read("out/estimate-filtered/error.vtu").point_data["expected_error"]
    assert result.evaluation.oe.maps.areas @ error**2 == pytest.approx(result.evaluation.oe.cost)

    cli("export", "out", "--sample-time", 0.01)
    assert "Small estimator" in Path("out/report.html").read_text(encoding="utf-8")
    assert {"a1", "base_velocity"} <= meshio.read("out/estimator.vtu").point_data.keys()

    # The same as a rig would log it: raw, and in SI units.
    run = np.genfromtxt("out/simulation-driven/history.csv", delimiter=",", names=True)
    raw = {f"y{i}": 2 * (run[f"y{i}"] + run[f"steady_y{i}"]) for i in (1, 2)}
    table("rig.csv", time=run["time"] / 4, q1=6 * run["q1"], **raw)
    table("model.csv", time=run["time"], q1=run["q1"], **{name: y / 2 for name, y in raw.items()})
    monkeypatch.setenv("H2FLOW_NO_REPORT", "1")
    cli("estimate", "out", "--readings", "rig.csv", "--units", "si", "--name", "si", "--frames", 0)
    cli(
        "estimate",
        "out",
        "--readings",
        "model.csv",
        "--units",
        "model",
        "--name",
        "model",
        "--frames",
        0,
    )
    si, model = (np.load(f"out/estimate-{name}/estimate.npz") for name in ("si", "model"))
    assert si["time"] == pytest.approx([2])
    assert relative(si["states"], model["states"]) < 1e-6


def test_the_export_of_an_estimator(cli, summary, stable, out):
    printed = cli("export", out, "--sample-time", 0.01, "--name", "fast").out
    found = summary(out)["exports"]["fast"]["estimator"]
    assert f"order {found['order']}" in printed
    assert found["gap"] <= 0.01 * found["optimal_cost"]
    assert (out / "export-fast/estimator.c").is_file()

    # Stepped through the record, it stays as near the full filter as its gap says.
    _, dense, time, _, y = stable
    small, state, amplitudes = h2flow.Controller.load(out / "export-fast/estimator.json"), None, []
    for readings in y:
        a, state = small.step(readings, state)
        amplitudes.append(a)
    own = amplitudes @ loadmat(out / "export-fast/estimator.mat")["fields"].T
    exact = dense.whole(dense.filtered(time, y, np.zeros((len(time), 1))))
    assert np.sum((own - exact)[300:] ** 2, axis=1).mean() < 3 * found["discrete"]["gap"]
    assert "needs a controller" in cli("export", out, "--max-sensitivity", 2, status=2).err
