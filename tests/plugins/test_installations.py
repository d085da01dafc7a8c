"""The linear solver on other installations: without pymetis, with another LAPACK, a bad cache."""

import ctypes
import errno
import os
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numba import config
from scipy import sparse
from scipy.sparse.linalg import splu

import h2flow
from h2flow_linsolvers._builtin import Multifrontal
from h2flow_linsolvers._multifrontal import _compiled, _frontal
from h2flow_linsolvers._ordering import adjacency, minimum_degree
from support.dense import relative


def grid(side):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


def test_minimum_degree_leaves_no_fill_in_a_tree():
    size = 500
    parents = np.random.default_rng(0).integers(np.arange(1, size))
    tree = sparse.csr_array((np.ones(size - 1), (parents, np.arange(1, size))), (size, size))
    matrix = sparse.csr_array(tree + tree.T + size * sparse.eye_array(size))
    order = np.argsort(minimum_degree(adjacency(matrix)))
    factors = splu(sparse.csc_array(matrix[order][:, order]), permc_spec="NATURAL")
    assert factors.L.count_nonzero() == 2 * size - 1


def test_an_unknown_that_touches_all_others_goes_last():
    ones = sparse.csr_array(np.ones((1, 400)))
    bordered = sparse.block_array([[None, ones], [ones.T, grid(20)]], format="csr")
    position = minimum_degree(adjacency(bordered))
    assert position[0] == 400 and sorted(position) == list(range(401))
    assert sorted(minimum_degree(adjacency(sparse.csr_array(np.ones((150, 150)))))) == [*range(150)]


@pytest.mark.parametrize("kernel", [True, False])
def test_a_saddle_point_is_solved_without_pymetis(kernel, monkeypatch):
    rng, velocities = np.random.default_rng(0), grid(70)
    pairs = sparse.kron(sparse.eye_array(1225), [[1.0, -1.0, 0.5, 0.25]])
    matrix = sparse.block_array([[velocities, pairs.T], [pairs, None]], format="csr")
    matrix.data *= rng.uniform(0.95, 1.05, matrix.nnz)
    x = rng.standard_normal((matrix.shape[0], 2))
    usual = Multifrontal(kernel=kernel).factorize(matrix)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    factors = Multifrontal(kernel=kernel).factorize(matrix)
    assert relative(factors.solve(matrix @ x), x) < 1e-10
    assert type(factors) is type(usual) and factors.nbytes < 1.5 * usual.nbytes


@pytest.mark.slow
def test_a_flow_has_the_same_resolvent_without_pymetis(monkeypatch):
    usual = h2flow.resolvent(h2flow.cylinder(20, 6000), 1.0).gains
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert h2flow.resolvent(h2flow.cylinder(20, 6000), 1.0).gains == pytest.approx(usual, rel=1e-6)


KERNEL = """
from h2flow_linsolvers._multifrontal._compiled import compiled

@compiled
def twice(x):
    return 2 * x
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it relies on Linux's folders for caches")
@pytest.mark.parametrize("temporary", ["free", "open to others", "a link", "unwritable"])
def test_a_read_only_installation_compiles(temporary, tmp_path, monkeypatch):
    # Not even root can make a folder where a file is.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setattr(config, "CACHE_DIR", "")
    scratch = tmp_path / ("home" if temporary == "unwritable" else "")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    cache = Path(scratch, f"h2flow-kernels-{os.getuid()}")
    if temporary == "open to others":
        cache.mkdir()
        cache.chmod(0o777)
    elif temporary == "a link":
        cache.symlink_to(tmp_path)
    (tmp_path / "kernel.py").write_text(KERNEL)
    assert runpy.run_path(str(tmp_path / "kernel.py"))["twice"](21) == 42
    assert bool(list(tmp_path.glob("*/*/*.nbc"))) == (temporary == "free")
    assert config.CACHE_DIR == ""


INLINING = """
import pathlib, runpy
from h2flow_linsolvers._multifrontal._compiled import compiled

FACTOR = runpy.run_path(str(pathlib.Path(__file__).with_name("constants.py")))["FACTOR"]

@compiled
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Runs a kernel as a new process would. It gives the result, and whether the cache had it."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text(INLINING)

    def run(factor, x):
        (tmp_path / "constants.py").write_text(f"FACTOR = {factor}")
        _compiled._digest.cache_clear()
        kernel = runpy.run_path(str(tmp_path / "kernel.py"))["scaled"]
        return kernel(x), bool(kernel.stats.cache_hits)

    return run


def test_the_cache_notices_a_change_to_a_file_that_is_inlined(restart, tmp_path):
    found = [restart(factor, 7) for factor in (2, 2, 3, 3)]
    assert found == [(14, False), (14, True), (21, False), (21, True)]
    assert restart(3, 0.5) == (1.5, False) and restart(3, 7) == (21, True)
    assert len(list(tmp_path.glob("cache/*/*"))) == 2


@pytest.mark.parametrize(
    "damaged",
    [lambda code: code[: len(code) // 2], lambda code: code[:600] + bytes(512) + code[1112:]],
    ids=["cut short", "a block of zeros"],
)
def test_a_damaged_cache_is_mended(damaged, restart, tmp_path):
    restart(2, 7)
    (path,) = tmp_path.glob("cache/*/*")
    path.write_bytes(damaged(path.read_bytes()))
    assert [restart(2, 7), restart(2, 7)] == [(14, False), (14, True)]


def test_a_failed_write_leaves_no_earlier_code_in_use(restart, tmp_path, monkeypatch):
    def over_quota(path, _):
        path.touch()
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    restart(2, 7)
    monkeypatch.setattr(Path, "write_bytes", over_quota)
    assert [restart(3, 7), restart(3, 7)] == [(21, False)] * 2
    assert len(list(tmp_path.glob("cache/*/*"))) == 1


def test_a_lapack_with_64_bit_integers(monkeypatch, request):
    """NumPy's wheels bring one."""
    paths = list(Path(np.__file__).parents[1].glob("numpy.libs/*openblas64_*.so"))
    if not paths:
        pytest.skip("this NumPy has no such library")
    library, prefix = ctypes.CDLL(str(paths[0])), "scipy_" * ("scipy" in paths[0].name)

    def address(_, routine):
        return ctypes.cast(library[f"{prefix}{routine}_64_"], ctypes.c_void_p).value

    _frontal._integer.cache_clear()
    request.addfinalizer(_frontal._integer.cache_clear)
    monkeypatch.setattr(_frontal, "_address", address)
    matrix = np.random.default_rng(0).standard_normal((9, 9))
    inverse, lapack = matrix.flatten(), _frontal.lapack_for(matrix.dtype, 9)
    assert lapack.pivots.itemsize == 8
    assert _frontal.inverted(lapack, 9, inverse)
    assert relative(inverse.reshape(9, 9) @ matrix, np.eye(9)) < 1e-12
