"""Runs under mpiexec."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from support.backends import distance, launch, needing, needs

PROGRAMS = Path(__file__).parent / "programs"
EXAMPLES = Path(__file__).parents[2] / "examples"
SHARED = (
    "--set",
    "backends.linear_solver=petsc",
    "--set",
    "backends.options.linear_solver.ranks=2",
)


def succeed(ranks, *arguments, **options):
    done = launch(ranks, *arguments, **options)
    assert done.returncode == 0, done.stderr
    return done


@needing("mpi4py")
@pytest.mark.parametrize(("ranks", "group"), [(2, 1), (4, 2)])
def test_tasks_are_divided_and_failures_shared(ranks, group, tmp_path):
    done = succeed(ranks, PROGRAMS / "team.py", tmp_path, group)
    assert done.stdout.count("done") == ranks


@needing("mpi4py", "petsc4py")
def test_shared_factorisations_conform_and_are_freed(tmp_path):
    done = succeed(2, PROGRAMS / "shared_factors.py", env={"MUMPS_OOC_TMPDIR": str(tmp_path)})
    assert done.stdout.count("done") == 2
    assert "OOC" not in done.stdout + done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param((), id="spread", marks=needs("mpi4py")),
        pytest.param(SHARED, id="shared", marks=needs("mpi4py", "petsc4py")),
    ],
)
def test_two_ranks_give_the_gains_of_one(settings, case, default_run, tmp_path):
    command = ("-m", "h2flow", "run", case, "--out", tmp_path, *settings)
    done = succeed(2, *command)
    assert done.stdout.count("Results are in") == 1
    gains, summary = (
        np.load(tmp_path / "gains.npz"),
        json.loads((tmp_path / "summary.json").read_text()),
    )
    assert distance(gains["Kf"], default_run.design.Kf) < 1e-8
    assert distance(gains["Kr"], default_run.design.Kr) < 1e-8
    for part in ("oe", "fic", "ioc"):
        for key in ("cost", "low_rank_gap"):
            assert summary[part][key] == pytest.approx(default_run.summary[part][key], rel=1e-6)
    for part in ("oe", "fic"):
        found, expected = (s[part]["iterations"][-1] for s in (summary, default_run.summary))
        assert found["gamma2"] == pytest.approx(expected["gamma2"], rel=1e-6)
    assert {p.name for p in tmp_path.iterdir()} == {p.name for p in default_run.folder.iterdir()}

    again = succeed(2, *command)
    assert again.stderr.count("design: reusing the saved result") == 1
    refused = launch(2, *command, "--set", "design.modes=2")
    assert refused.returncode == 2
    assert refused.stderr.count("holds finished results of other inputs") == 1


@needing("mpi4py", "petsc4py", "slepc4py")
def test_groups_with_too_little_memory_for_their_factors(tmp_path):
    command = ("-m", "h2flow", "resolvent", EXAMPLES / "ginzburg-landau.toml", "--modes", 2)
    small = ("--set", "backends.memory=1e-5", "--set", "backends.svd=slepc")
    succeed(4, *command, "--out", tmp_path / "four", *SHARED, *small)
    succeed(0, *command, "--out", tmp_path / "one")
    found, expected = (np.load(tmp_path / name / "resolvent.npz") for name in ("four", "one"))
    assert found["gains"] == pytest.approx(expected["gains"], rel=1e-5)


OWN_MATRIX = """
import numpy as np, h2flow
from scipy import sparse
with h2flow.all_ranks() as rank:
    solver = h2flow.Backends(linear_solver="mumps").create("linear_solver")
    factors = solver.factorize((rank + 2) * sparse.eye_array(5 + rank))
    print(f"<{factors.solve(np.ones((5 + rank, 1))).sum():.2f}>")
"""


@needing("mpi4py", "mumps")
def test_each_rank_has_a_mumps_of_its_own():
    said = succeed(2, "-c", OWN_MATRIX).stdout
    assert "<2.50>" in said and "<2.00>" in said


@needing("mpi4py", "firedrake", "mumps")
def test_firedrake_and_sequential_mumps_under_mpi(case, default_run, tmp_path):
    settings = ("--set", "backends.discretizer=firedrake", "--set", "backends.linear_solver=mumps")
    succeed(2, "-m", "h2flow", "modes", case, "--out", tmp_path, *settings)
    found = json.loads((tmp_path / "summary.json").read_text())["eigenvalues"]
    assert distance(found, default_run.summary["eigenvalues"]) < 1e-8


@pytest.mark.backends
@pytest.mark.parametrize("settings", [(), SHARED], ids=["spread", "shared"])
def test_the_other_commands(settings, tmp_path):
    pytest.importorskip("petsc4py")
    case = str(EXAMPLES / "ginzburg-landau.toml")
    quick = [*settings, "--set", "model.elements=40", "--set", "evaluation.method=estimate"]
    commands = [
        ["run", case, "--out", "run", *quick],
        ["export", "run"],
        ["simulate", "run"],
        ["sweep", case, "--out", "sweep", "--vary", "design.sensor_noise=0.1,1", *quick],
    ]
    program = f"import sys; from h2flow.cli import main; sys.exit(any(map(main, {commands})))"
    for ranks in (0, 2):
        (tmp_path / str(ranks)).mkdir()
        succeed(ranks, "-c", program, cwd=tmp_path / str(ranks))
    one, two = tmp_path / "0", tmp_path / "2"
    assert [p.name for p in sorted(two.glob("*/*"))] == [p.name for p in sorted(one.glob("*/*"))]
    found, expected = (json.loads((top / "run/summary.json").read_text()) for top in (two, one))
    assert found["ioc"]["cost"] == pytest.approx(expected["ioc"]["cost"], rel=1e-6)
    succeed(2, "-m", "h2flow", "report", two / "run", env={"H2FLOW_NO_REPORT": "0"})
    assert (two / "run/report.html").is_file()


IN_A_TASK = "h2flow.analysis._resolvent:FrequencyResponse.modes"
OUTSIDE = "h2flow.linalg._pencil:Pencil.of"
IN_A_COLLECTIVE = "h2flow_linsolvers._petsc:_LU._all_columns"


@pytest.mark.backends
@pytest.mark.parametrize(
    ("where", "error", "settings", "status"),
    [
        (IN_A_TASK, "computation", (), 1),
        (IN_A_TASK, "bug", (), 1),
        (IN_A_TASK, "memory", SHARED, 1),
        (OUTSIDE, "input", (), 2),
        (OUTSIDE, "input", SHARED, 2),
        (IN_A_COLLECTIVE, "computation", SHARED, 1),
    ],
    ids=["task", "bug", "shared task", "outside", "shared outside", "collective"],
)
def test_a_failure_on_one_rank_ends_the_job(where, error, settings, status, tmp_path):
    pytest.importorskip("petsc4py")
    command = ("resolvent", EXAMPLES / "ginzburg-landau.toml", "--omega", 0, 1, 2, "--quiet")
    done = launch(2, PROGRAMS / "faulty.py", where, error, *command, *settings, cwd=tmp_path)
    message = "Out of memory" if error == "memory" else "The fault of rank 1."
    assert done.returncode == status, done.stderr
    assert done.stderr.count(message) == 1, done.stderr
    assert ("Traceback" in done.stderr) == (error == "bug"), done.stderr
    assert not list(tmp_path.rglob("resolvent.npz"))


@pytest.mark.backends
@pytest.mark.parametrize(
    ("ranks", "command", "message"),
    [
        (2, ["run", "absent.toml"], "absent.toml does not exist"),
        (2, ["run", EXAMPLES / "matrices.toml", "--out", "/dev/null"], "it is not a folder"),
        (3, ["run", EXAMPLES / "matrices.toml", *SHARED], "ranks = 2 must divide the 3 MPI ranks"),
    ],
    ids=["case", "folder", "groups"],
)
def test_bad_input_is_refused_once(ranks, command, message, tmp_path):
    pytest.importorskip("petsc4py")
    done = launch(ranks, "-m", "h2flow", *command, cwd=tmp_path)
    assert done.returncode == 2
    (said,) = re.findall("^h2flow: .*", done.stderr, re.MULTILINE)
    assert message in said


@pytest.mark.backends
def test_ranks_with_jobs_of_their_own(tmp_path):
    pytest.importorskip("mpi4py")
    program = (
        "import os, sys; from h2flow.cli import main; "
        "sys.exit(main(['init', 'cylinder', '--out', os.environ['OMPI_COMM_WORLD_RANK']]))"
    )
    refused = launch(2, "-c", program, cwd=tmp_path)
    assert refused.returncode == 2
    assert refused.stderr.count("set H2FLOW_MPI=0") == 1
    succeed(2, "-c", program, cwd=tmp_path, env={"H2FLOW_MPI": "0"})
    assert {path.parent.name for path in tmp_path.glob("*/cylinder.toml")} == {"0", "1"}
