"""The backends of each interface on one cylinder, each with its answer checked.

Run it with `make bench-backends`. Times are the best of a few rounds, on one thread.
"""

import os
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import h2flow
from h2flow import registry
from h2flow.analysis._eigen import open_loop_spectrum
from h2flow.analysis._resolvent import FrequencyResponse, open_loop_modes
from h2flow.linalg import Workspace, real_span
from h2flow.loops._side import Side
from support.backends import choices, distance, launch, needing

SIZE = os.environ.get("H2FLOW_BENCH_SIZE") or "coarse"
SIZE = int(SIZE) if SIZE.isdecimal() else SIZE
NOISE = 1e-2
PROGRAM = Path(__file__).with_name("iterative_on_ranks.py")

pytestmark = pytest.mark.benchmark(timer=time.process_time)


@cache
def cylinder(size=SIZE):
    return h2flow.cylinder(90, size)


@cache
def workspace(size=SIZE):
    return Workspace.create(cylinder(size), h2flow.Backends(workers=1))


@cache
def snapshots(size=SIZE):
    found = open_loop_modes(workspace(size), np.linspace(0.1, 3, 30), 3)
    return [real_span(f * g**0.25) for f, g in zip(found.forcing, found.gains, strict=True)]


@pytest.fixture
def timed(benchmark):
    def run(function, rounds=3, warm=True):
        result = benchmark.pedantic(function, rounds=rounds, warmup_rounds=int(warm))
        return result, benchmark.stats["min"]

    with workspace().resources.in_use():
        yield run


@pytest.mark.parametrize("name", choices("discretizer"))
@pytest.mark.parametrize("piece", ["convection_jacobian", "convection"])
def test_discretizer(piece, name, timed, row):
    mesh = cylinder().model.mesh
    velocity = np.random.default_rng(0).standard_normal(2 * len(mesh.nodes))
    assemble = getattr(registry.create("discretizer", name).discretize(mesh), piece)
    found, seconds = timed(lambda: assemble(velocity), 5)
    # The term is quadratic, so its Jacobian times the velocity is twice the term.
    found = found if piece == "convection" else found @ velocity / 2
    assert distance(found, cylinder().model.equations.discretization.convection(velocity)) < 1e-11
    row(f"Assemble the {piece.replace('_j', ' J')}", f"`{name}`", seconds, "")


@pytest.mark.parametrize("name", choices("linear_solver"))
@pytest.mark.parametrize("columns", [0, 1, 16])
def test_linear_solver(columns, name, timed, row):
    matrix = workspace().store.pencil.shifted(0.8j)
    factorize = registry.create("linear_solver", name).analyze(matrix)
    block = np.random.default_rng(0).standard_normal((matrix.shape[0], columns or 1)) + 0j
    if columns:
        factors = factorize(matrix)
        _, seconds = timed(lambda: factors.solve(block), 10)
        row(f"Solve for {columns} column{'s' * (columns > 1)}", f"`{name}`", seconds, "")
    else:
        factors, seconds = timed(lambda: factorize(matrix))
        row("Factorise `A - 0.8j E`", f"`{name}`", seconds, f"{factors.nbytes / 1e6:.0f} MB")
    assert distance(matrix @ factors.solve(block), block) < 1e-9


@pytest.mark.parametrize("name", choices("svd"))
def test_svd(name, timed, row):
    def modes(solver):
        return FrequencyResponse(solver, workspace().dynamics, system.W, system.Q).modes(1.5j, 3)

    system, solver = cylinder(), registry.create("svd", name, {"tolerance": 1e-3})
    found, seconds = timed(lambda: modes(solver))
    exact = modes(registry.create("svd", "arpack", {"tolerance": 1e-10}))
    assert found.values == pytest.approx(exact.values, rel=1e-4)
    row("3 resolvent modes, to 1e-3", f"`{name}`", seconds, f"{found.products} columns solved")


@pytest.mark.parametrize("name", choices("eigen"))
def test_eigen(name, timed, row):
    system, backends = cylinder(), h2flow.Backends(eigen=name, workers=1)
    found, seconds = timed(lambda: open_loop_spectrum(Workspace.create(system, backends)), 1, False)
    assert found.values == pytest.approx(open_loop_spectrum(workspace()).values, rel=1e-8)
    row("6 rightmost eigenvalues", f"`{name}`", seconds, "")


@pytest.mark.parametrize("name", choices("basis"))
def test_basis(name, timed, row):
    builder, blocks, W = registry.create("basis", name), snapshots(), cylinder().W
    basis, seconds = timed(lambda: builder.build(iter(blocks), W, 1e-6, 1000))
    H = np.hstack(blocks)
    missed = H - basis.vectors @ (basis.vectors.T @ W.apply(H))
    assert W.energy(missed).sum() <= 1e-6 * W.energy(H).sum()
    row(f"Compress {H.shape[1]} snapshots", f"`{name}`", seconds, f"rank {basis.rank}")


@cache
def low_rank_problem(size):
    system = cylinder(size)
    basis = registry.create("basis", "pod").build(snapshots(size), system.W, 1e-6, 32)
    problem = Side.of("oe", workspace(size), NOISE).problem.restricted_to(basis)
    return basis, registry.create("riccati", "kleinman", {"tolerance": 1e-9}).solve(problem).gain


@pytest.mark.parametrize(
    ("size", "name"),
    [(SIZE, "kleinman"), (SIZE, "adi"), (800, "kleinman"), (800, "adi"), (800, "dense")],
)
def test_riccati(size, name, timed, row):
    def solve(basis):
        side = Side.of("oe", Workspace.create(cylinder(size)), NOISE)
        return solver.solve(side.problem.restricted_to(basis))

    solver = registry.create("riccati", name, {"tolerance": 1e-6})
    basis, exact = low_rank_problem(size)
    found, seconds = timed(lambda: solve(basis), 1, False)
    assert distance(found.gain, exact) < 1e-5
    row(f"Riccati, rank {basis.rank}, N = {len(exact):,}", f"`{name}`", seconds, "")


@needing("mpi4py", "petsc4py")
@pytest.mark.parametrize(
    ("solver", "layouts"),
    [("multifrontal", [(1, 1), (2, 1)]), ("petsc", [(1, 1), (2, 1), (2, 2)])],
    ids=["multifrontal", "petsc"],
)
def test_ranks(solver, layouts, row, tmp_path):
    labels = {(1, 1): "1 rank", (2, 1): "2 ranks", (2, 2): "2 ranks, `ranks = 2`"}
    gains = []
    for ranks, sharing in layouts:
        done = launch(ranks, PROGRAM, SIZE, solver, sharing, tmp_path / "out.npz", timeout=None)
        assert done.returncode == 0, done.stderr
        with np.load(tmp_path / "out.npz") as found:
            gains.append(found["gains"])
            errors = [distance(*pair) for pair in zip(gains[-1], gains[0], strict=True)]
            note = f"{found['megabytes']:.0f} MB a rank"
            if ranks > 1:
                note += f"; gains within {max(errors):.0e}" if any(errors) else "; the same gains"
            task = f"Iterative design on `{solver}`"
            row(task, labels[ranks, sharing], float(found["seconds"]), note)
        assert max(errors) < 1e-8
