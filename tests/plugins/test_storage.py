"""MUMPS's compressed and out-of-core factors."""

import signal

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow import registry, testing
from support.backends import BUILT_IN, distance, launch, needing, needs
from support.systems import small_cylinder

SOLVERS = [pytest.param(n, marks=needs(BUILT_IN["linear_solver"][n])) for n in ("petsc", "mumps")]
SIDE = 26


def cube():
    """Convection and diffusion, with fronts large enough to compress. Also its slowest mode."""
    line = sparse.diags_array([1.1, -2.0, 0.9], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    slowest = -2 + 2 * np.sqrt(1.1 * 0.9) * np.cos(np.pi / (SIDE + 1))
    return sparse.kronsum(sparse.kronsum(line, line), line, format="csr"), 3 * slowest


def solver(name, **options):
    return registry.create("linear_solver", name, options)


@pytest.mark.parametrize("name", SOLVERS)
def test_compressed_factors_solve_exactly_even_beside_an_eigenvalue(name):
    matrix, slowest = cube()
    matrix = matrix - (slowest + 1e-6) * sparse.eye_array(SIDE**3)
    factors = solver(name, compression=1e-3).factorize(matrix)
    x = np.random.default_rng(0).standard_normal((SIDE**3, 3)) * [1, 1e-30, 0]
    for adjoint, operator in ((False, matrix), (True, matrix.T)):
        found = factors.solve(operator @ x, adjoint=adjoint)
        assert max(distance(found[:, 0], x[:, 0]), distance(found[:, 1], x[:, 1])) < 1e-8
        assert not found[:, 2].any()
    unrefined = factors._lu._lu.solve(factors._lu._matrix @ x[:, :1], False)
    assert distance(unrefined, x[:, :1]) > 1e-5, "nothing was compressed"


@pytest.mark.parametrize("name", SOLVERS)
def test_too_coarse_a_compression_is_named(name):
    waves = cube()[0] + 3 * sparse.eye_array(SIDE**3)
    with pytest.raises(h2flow.ConvergenceError, match=r"compression = 0\.5 is too coarse.*0\.005"):
        solver(name, compression=0.5).factorize(waves)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("compression", [0, 1e-6])
def test_factors_on_disk_conform_and_are_removed(name, compression, tmp_path, monkeypatch):
    monkeypatch.setenv("MUMPS_OOC_TMPDIR", str(tmp_path))
    backend = solver(name, compression=compression, out_of_core=True)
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
    options = {"linear_solver": {"compression": 1e-6, "out_of_core": True}}
    found, expected = (
        h2flow.design_lqg(h2flow.ginzburg_landau(elements=100), problem="oe", backends=backends).Kf
        for backends in (h2flow.Backends(linear_solver=name, options=options), None)
    )
    assert distance(found, expected) < 1e-7


@needing("petsc4py")
def test_only_mumps_compresses():
    with pytest.raises(h2flow.InputError, match="compression needs MUMPS's LU"):
        solver("petsc", compression=1e-6, petsc_options={"pc_factor_mat_solver_type": "petsc"})
