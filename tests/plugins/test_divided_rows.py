"""With PETSc under mpiexec, blocks are divided by rows, and the results are those of one rank."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from support import ranks
from support.backends import distance, launch, needs

pytestmark = needs("mpi4py", "petsc4py", "slepc4py")

PROGRAMS = Path(__file__).parent / "programs"
CASE = """
[model]
kind = "ginzburg-landau"
elements = 520

[design]
method = "iterative"
max_frequency = 3.0
frequencies = 6
tolerance = 0.05

[evaluation]
spectra = false
method = "estimate"
tolerance = 0.05
"""


@cache
def on_one_rank(task, system):
    return getattr(ranks, task)(getattr(ranks, system)(None), None)


def compare(count, folder, task, *systems, **backends):
    """Check every rank's results. Returns the widest block that was whole, by its place."""
    arguments = folder, json.dumps(backends), task, *systems
    done = launch(count, PROGRAMS / "divided_rows.py", *arguments, timeout=900)
    assert done.returncode == 0, done.stderr[-5000:]
    for system in systems:
        for rank in range(count):
            found = np.load(folder / f"{system}-{rank}.npz")
            for name, expected in on_one_rank(task, system).items():
                assert distance(found[name], expected) < 1e-6, (system, name)
    return json.loads((folder / f"widths-{count - 1}.json").read_text())


def test_divided_arrays_behave_as_whole_ones():
    done = launch(3, PROGRAMS / "divided_arrays.py")
    assert done.stdout.count("done") == 3, done.stderr


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_gains_are_those_of_the_default_backends(count, tmp_path):
    systems = "wall_devices", "real_matrices", "complex_matrices"
    assert bool(compare(count, tmp_path, "gains", *systems)) == (count > 1)


def test_only_results_and_a_few_columns_are_ever_whole(tmp_path):
    widths = compare(2, tmp_path, "everything", "wall_devices", eigen="slepc")
    # Results; the base flow's solves and each factorisation's test; the maps.
    gathering = {place.split()[-1] for place in widths if place.startswith("gathered")}
    assert {"_rows"} <= gathering <= {"_rows", "_petsc", "_density"}
    assert max(widths.values()) <= 8, widths


def test_filter_states_in_two_groups(tmp_path):
    options = {"linear_solver": {"ranks": 2}}
    compare(4, tmp_path, "iterative_gains", "coloured", eigen="slepc", options=options)


@pytest.mark.parametrize("svd", ["arpack", "slepc"])
def test_the_other_backends(svd, tmp_path):
    others = {"riccati": "adi", "basis": "incremental"} if svd == "arpack" else {}
    compare(2, tmp_path, "iterative_gains", "complex_matrices", svd=svd, **others)


def test_backends_that_know_nothing_of_ranks_get_whole_arrays():
    done = launch(2, PROGRAMS / "whole_backends.py")
    assert done.stdout.count("done") == 2, done.stderr


def test_a_killed_run_goes_on_with_another_number_of_ranks(tmp_path):
    (case := tmp_path / "case.toml").write_text(CASE)
    command = "run", case, "--out", tmp_path / "run", "--set", "backends.linear_solver=petsc"
    assert launch(3, PROGRAMS / "killed.py", *command).returncode
    resumed = launch(2, "-m", "h2flow", *command)
    assert resumed.returncode == 0, resumed.stderr
    assert "eigenvalues: reusing the saved result" in resumed.stderr
    assert "going on after pass 1" in resumed.stderr
    assert "design: reusing the saved result" in launch(0, "-m", "h2flow", *command).stderr

    assert not launch(0, "-m", "h2flow", "run", case, "--out", tmp_path / "one").returncode
    found, expected = (np.load(tmp_path / name / "gains.npz") for name in ("run", "one"))
    assert max(distance(found[name], expected[name]) for name in ("Kf", "Kr")) < 1e-6
