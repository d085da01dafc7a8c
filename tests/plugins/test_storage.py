"""MUMPS's compressed and out-of-core factors."""

import signal
import subprocess

import numpy as np
import psutil
import pytest
from scipy import sparse
from scipy.sparse.linalg import spilu

import h2flow
from h2flow import registry, testing
from h2flow_linsolvers._external import Storage, checked
from support.backends import BUILT_IN, distance, launch, needing, needs
from support.systems import small_cylinder

SOLVERS = [pytest.param(n, marks=needs(BUILT_IN["linear_solver"][n])) for n in ("petsc", "mumps")]
SIDE = 26  # Of a cube whose fronts are large enough to compress.


def cube(side):
    """Convection and diffusion, and its slowest mode."""
    line = sparse.diags_array([1.1, -2.0, 0.9], offsets=[-1, 0, 1], shape=(side, side))
    slowest = -2 + 2 * np.sqrt(1.1 * 0.9) * np.cos(np.pi / (side + 1))
    return sparse.kronsum(sparse.kronsum(line, line), line, format="csr"), 3 * slowest


def solver(name, **options):
    return registry.create("linear_solver", name, options)


class Incomplete:
    """SuperLU's incomplete factors. Like compressed ones, they only precondition."""

    def __init__(self, storage, matrix):
        drop = {"drop_tol": storage.compression, "fill_factor": 100}
        self._lu, self.nbytes = spilu(sparse.csc_array(matrix), **drop), 0

    def solve(self, block, adjoint):
        return self._lu.solve(block, "H" if adjoint else "N")


def incomplete(matrix, compression):
    return checked(matrix, Storage(compression, out_of_core=False), [Incomplete])


def check_exact_beside_an_eigenvalue(factorize, side):
    matrix, slowest = cube(side)
    matrix = matrix - (slowest + 1e-6) * sparse.eye_array(side**3)
    factors = factorize(matrix)
    x = np.random.default_rng(0).standard_normal((side**3, 3)) * [1, 1e-30, 0]
    for adjoint, operator in ((False, matrix), (True, matrix.T)):
        found = factors.solve(operator @ x, adjoint=adjoint)
        assert max(distance(found[:, 0], x[:, 0]), distance(found[:, 1], x[:, 1])) < 1e-8
        assert not found[:, 2].any()
    unrefined = factors._lu._lu.solve(factors._lu._matrix @ x[:, :1], False)
    assert distance(unrefined, x[:, :1]) > 1e-5, "the factors were exact"


def test_inexact_factors_are_refined_to_rounding():
    check_exact_beside_an_eigenvalue(lambda matrix: incomplete(matrix, 1e-4), 8)


def test_too_coarse_a_compression_is_named():
    waves = cube(8)[0] + 3 * sparse.eye_array(8**3)
    with pytest.raises(h2flow.ConvergenceError, match=r"compression = 0\.1 is too coarse.*0\.001"):
        incomplete(waves, 0.1)


@pytest.mark.parametrize("name", SOLVERS)
def test_compression_is_exact_unless_the_library_could_crash(name):
    solver(name)  # Loads the library.
    paths = {part.path for part in psutil.Process().memory_maps() if "mumps_common" in part.path}
    symbols = [subprocess.check_output(["nm", "-D", path], text=True) for path in paths]
    if any("scotchfgraphbuild_" in each and "scotchfgraphinit_" not in each for each in symbols):
        with pytest.raises(h2flow.InputError, match=r"compression is not safe with .*mumps_common"):
            solver(name, compression=1e-3)
    else:
        check_exact_beside_an_eigenvalue(solver(name, compression=1e-3).factorize, SIDE)


@pytest.mark.parametrize("name", SOLVERS)
def test_factors_on_disk_conform_and_are_removed(name, tmp_path, monkeypatch):
    monkeypatch.setenv("MUMPS_OOC_TMPDIR", str(tmp_path))
    backend = solver(name, out_of_core=True)
    factors = backend.factorize(small_cylinder().A)
    assert sum(file.stat().st_size for file in tmp_path.glob("*/*")) > 8 * small_cylinder().A.nnz
    files = set(tmp_path.glob("*/*"))
    del factors
    testing.check_linear_solver(backend)
    assert not files & set(tmp_path.glob("*/*"))


@pytest.mark.parametrize("name", SOLVERS)
def test_no_files_outlive_a_run_or_the_next_one_after_a_kill(name, tmp_path):
    program = f"""
import os, sys, scipy.sparse
from h2flow import registry
solver = registry.create("linear_solver", "{name}", dict(out_of_core=True))
factors = solver.factorize(scipy.sparse.eye_array(9))
os.kill(os.getpid(), int(sys.argv[1]))
"""
    folder = {"MUMPS_OOC_TMPDIR": str(tmp_path)}
    launch(0, "-c", program, int(signal.SIGKILL), env=folder)
    assert list(tmp_path.glob("*/*"))
    done = launch(0, "-c", program, 0, env=folder)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", SOLVERS)
def test_a_disk_without_room_is_named(name, tmp_path):
    program = f"""
import resource, scipy.sparse
from h2flow import registry
solver = registry.create("linear_solver", "{name}", dict(out_of_core=True))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
solver.factorize(scipy.sparse.diags_array([1.0, 4, 2], offsets=[-1, 0, 1], shape=(999, 999)))
"""
    done = launch(0, "-c", program, env={"MUMPS_OOC_TMPDIR": str(tmp_path)}, timeout=60)
    assert "ComputationError: MUMPS could not write or read" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compression": True}, "compression = true must be an accuracy"),
        ({"compression": 2}, "compression = 2 must be below 1"),
        ({"out_of_core": "yes"}, "out_of_core = 'yes' must be true or false"),
        ({"out_of_core": True}, "out_of_core cannot write to .*absent"),
    ],
)
def test_bad_storage_is_refused_at_once(name, options, message, tmp_path, monkeypatch):
    monkeypatch.setenv("MUMPS_OOC_TMPDIR", str(tmp_path / "absent"))
    with pytest.raises(h2flow.InputError, match=f"^options.linear_solver.{message}"):
        solver(name, **options)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_design_on_such_factors(name, tmp_path, monkeypatch):
    monkeypatch.setenv("MUMPS_OOC_TMPDIR", str(tmp_path))
    options = {"linear_solver": {"out_of_core": True}}
    found, expected = (
        h2flow.design_lqg(h2flow.ginzburg_landau(elements=100), problem="oe", backends=backends).Kf
        for backends in (h2flow.Backends(linear_solver=name, options=options), None)
    )
    assert distance(found, expected) < 1e-7


@needing("petsc4py")
def test_only_mumps_writes_to_disk():
    with pytest.raises(h2flow.InputError, match="out_of_core needs MUMPS's LU"):
        solver("petsc", out_of_core=True, petsc_options={"pc_factor_mat_solver_type": "petsc"})
