import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg
from scipy.io import loadmat, mmread

import h2flow
from h2flow._files import example_names

TINY = ["--set", "model.resolution=800", "--set", "model.reynolds=40"]


@pytest.fixture
def plant(examples):
    return [mmread(examples / f"matrices/{name}.mtx").toarray() for name in "AMBC"]


def test_run_writes_the_gains_of_a_dense_riccati_solver(cli, summary, examples, plant):
    printed = cli("run", examples / "matrices.toml")
    A, E, B, C = plant
    X = linalg.solve_continuous_are(A.T, C.T, E, 0.01, e=E.T)
    Y = linalg.solve_continuous_are(A, B, E, 0.01, e=E)
    with np.load("results/matrices/gains.npz") as gains:
        np.testing.assert_allclose(gains["Kf"], E @ X @ C.T / 0.01, rtol=1e-6)
        np.testing.assert_allclose(gains["Kr"], B.T @ Y @ E / 0.01, rtol=1e-6)
    found = summary("results/matrices")
    assert (found["format"], found["unknowns"]) == (1, 11)
    assert found["eigenvalues"][0] == pytest.approx([linalg.eigvals(A, E).real.max(), 0])
    assert all(found[part]["converged"] and found[part]["abscissa"] < 0 for part in ("oe", "fic"))
    assert found["case"]["design"]["method"] == "direct"
    assert found["timings"].keys() >= {"model", "eigenvalues", "design"}
    assert "IOC" in printed.out and "design:" in printed.err and "design:" not in printed.out
    explained = [line.split()[0] for line in printed.out.splitlines() if line.startswith("  ")]
    assert {"OE", "FIC", "IOC", "abscissa", "J", "gap"} <= set(explained)
    assert "low-rank" not in printed.out


def test_each_command_adds_its_keys_and_keeps_the_others(cli, summary, examples, plant):
    case = [examples / "matrices.toml", "--out", "out"]
    cli("run", *case, "--set", "design.sensor_noise=1")
    cli("resolvent", *case, "--omega", "0", "-2e0", "--omega", "5", "--modes", "2")
    assert "reusing" in cli("modes", *case).err
    found = summary("out")
    A, E, _, _ = plant
    root = linalg.cholesky(E)
    for omega, gains in zip([0, -2, 5], found["resolvent"]["gains"], strict=True):
        exact = linalg.svdvals(root @ linalg.solve(1j * omega * E - A, root.T))[:2] ** 2
        np.testing.assert_allclose(gains, exact, rtol=1e-4)
    assert found["resolvent"]["frequencies"] == [0, -2, 5]
    assert found["oe"]["converged"] and found["case"]["design"]["sensor_noise"] == 1
    with np.load("out/modes.npz") as modes:
        vectors = modes["vectors"]
        np.testing.assert_allclose(A @ vectors, E @ vectors * modes["values"], atol=1e-6)
    assert h2flow.load("out").design.options.sensor_noise == 1


def test_resolvent_chooses_frequencies_if_none_are_given(cli, summary, examples):
    cli("resolvent", examples / "matrices.toml", "--out", "out", "--set", "design.max_frequency=4")
    assert max(summary("out")["resolvent"]["frequencies"]) == pytest.approx(4)


@pytest.mark.slow
def test_assemble_then_matrices_gives_the_same_design(cli, summary):
    Path("flow.toml").write_text(
        '[model]\nkind = "cylinder"\ndisturbance_region = [-5, 3, -2, 2]\n'
        "cost_region = [0, 9, -2, 2]\n[design]\nsensor_noise = 1\ncontrol_penalty = 1"
    )
    Path("copy.toml").write_text(
        '[model]\nkind = "matrices"\nfile = "flow/system.mat"\n'
        "[design]\nsensor_noise = 1\ncontrol_penalty = 1"
    )
    cli("assemble", "flow.toml", "--out", "flow", *TINY)
    assert loadmat("flow/system.mat").keys() >= set("AEBCWQ")
    cli("run", "flow.toml", "--out", "flow", *TINY)
    first, second = h2flow.load("flow"), h2flow.run("copy.toml", "copy")
    for name in ("Kf", "Kr"):
        one, other = getattr(first.design, name), getattr(second.design, name)
        assert linalg.norm(one - other) < 1e-7 * linalg.norm(one)
    forces = summary("flow")["base_flow"]["forces"]["cylinder"]
    np.testing.assert_allclose(first.system.model.forces()["cylinder"], forces, atol=1e-12)
    refusal = cli("assemble", "copy.toml", "--out", "flow", "--overwrite", status=2)
    assert "own input" in refusal.err


def test_results_load_after_the_case_and_the_folder_have_moved(cli, examples):
    cli("init", "matrices", "--out", "case")
    settings = {"design.method": "iterative", "design.problem": "oe", "design.tolerance": 1e-2}
    result = h2flow.run("case/matrices.toml", "out", overrides=settings)
    shutil.rmtree("case")
    shutil.move("out", "moved")
    loaded = h2flow.load("moved")
    np.testing.assert_array_equal(loaded.design.Kf, result.design.Kf)
    np.testing.assert_array_equal(loaded.system.A.toarray(), result.system.A.toarray())
    assert loaded.design.summary() == result.design.summary()
    assert loaded.summary == result.summary and loaded.design.system is loaded.system
    assert loaded.design.options == loaded.case.design == result.design.options
    assert "Kr" not in np.load("moved/gains.npz")
    with pytest.raises(h2flow.InputError, match="holds no results"):
        h2flow.load("out")


def test_a_complex_system_keeps_its_model(cli, examples):
    result = h2flow.run(examples / "ginzburg-landau.toml", overrides={"model.elements": 30})
    loaded = h2flow.load("results/ginzburg-landau")
    assert loaded.system.model.elements == 30 and loaded.design.Kr.dtype.kind == "c"
    np.testing.assert_array_equal(loaded.design.Kr, result.design.Kr)
    np.testing.assert_array_equal(loaded.system.C, result.system.C)


@pytest.mark.parametrize("name", example_names())
def test_init_writes_an_example_and_spares_an_edited_one(cli, examples, name):
    assert cli("init", name).out == (examples / f"{name}.toml").read_text()
    assert Path(f"{name}.toml").read_text() == (examples / f"{name}.toml").read_text()
    Path(f"{name}.toml").write_text("# mine")
    assert "--overwrite" in cli("init", name, status=2).err
    assert Path(f"{name}.toml").read_text() == "# mine"


def test_plugins_lists_the_backends(cli):
    assert ["linear_solver", "multifrontal", "ready"] in [
        line.split()[:3] for line in cli("plugins").out.splitlines()
    ]


def test_the_module_runs_as_a_program():
    command = [sys.executable, "-m", "h2flow", "--version"]
    assert subprocess.check_output(command, text=True) == f"h2flow {h2flow.__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required: COMMAND"),
        ("rnu", "Did you mean 'run'"),
        ("run", "required: CASE"),
        ("run nowhere.toml", "nowhere.toml does not exist"),
        ("init cilinder", "Did you mean 'cylinder'"),
        ("run c.toml --set sensors.0.at=[0.2,0.1]", "c.toml: sensors[0].at = [0.2, 0.1]"),
        ("run c.toml --set sensors=[]", "c.toml: design.problem = 'ioc' needs sensors"),
        ("run c.toml --set backends.options.svd.tolerence=1", "backends.options.svd.tolerence"),
        ("run c.toml --set model.cost_region=[90,91,0,1]", "c.toml: model.cost_region"),
        ("run c.toml --out c.toml", "not a folder"),
        ("run c.toml --out c.toml/below", "Cannot write"),
        ("resolvent c.toml --omega nan", "--omega"),
        ("resolvent c.toml --modes 0", "--modes"),
        ("modes m.toml", "m.toml: model.A: "),
    ],
)
def test_bad_input_gets_one_line_before_any_work(cli, arguments, message):
    Path("c.toml").write_text('[model]\nkind = "cylinder"\nresolution = 800')
    Path("m.toml").write_text('[model]\nkind = "matrices"\nA = "A.mtx"')
    printed = cli(*arguments.split(), status=2)
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert not list(Path().glob("results/*"))


def test_a_plant_that_cannot_be_stabilised_fails_without_gains(cli):
    np.savez("plant.npz", A=np.diag([0.1, -1]), B=[0, 1])
    Path("case.toml").write_text('[model]\nkind = "matrices"\nfile = "plant.npz"')
    printed = cli("run", "case.toml", "--out", "out", "--set", "design.problem=fic", status=1)
    assert "0.1" in printed.err.splitlines()[-1]
    assert not Path("out/gains.npz").exists()


@pytest.mark.slow
def test_the_channel_benchmark_gives_its_published_gain(cli, reference_data):
    stem = reference_data / "nse/NSE_RE_500_lvl1"
    keys = {"A": "A", "E": "M", "G": "G", "B": "B", "C": "C", "Cz": "C"}
    lines = [f"{key} = '{stem}_{name}.mtx'" for key, name in keys.items()]
    Path("nse.toml").write_text("\n".join(['[model]\nkind = "matrices"', *lines]))
    design = h2flow.run("nse.toml", overrides={"design": {"problem": "fic", "control_penalty": 1}})
    assert linalg.norm(design.design.Kr) == pytest.approx(0.78233451, rel=1e-6)
    assert design.summary["eigenvalues"][0] == pytest.approx([0.20059, 4.55868], abs=1e-5)
