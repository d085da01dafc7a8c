"""Backends that do not take divided blocks see none, in what they get or in what they call."""

import sys
from pathlib import Path

import numpy as np

import h2flow
from h2flow import interfaces, registry
from h2flow.linalg import gaussian, multiply

sys.path.insert(0, str(Path(__file__).parents[2]))
from support import ranks
from support.backends import distance

called = set()


def check(kind, *arrays):
    called.add(kind)
    assert all(type(array) is np.ndarray for array in arrays), kind


class Eigen(interfaces.EigenSolver):
    def solve(self, problem):
        check("eigen", problem.start, problem.apply(problem.start[:, None]))
        return registry.create("eigen", "arpack").solve(problem)


class SVD(interfaces.SVDSolver):
    def solve(self, problem):
        block = gaussian(np.random.default_rng(0), problem.W.size, 1)
        check(
            "svd", block, problem.normal(block), block if problem.start is None else problem.start
        )
        return registry.create("svd", "randomized").solve(problem)


class Riccati(interfaces.RiccatiSolver):
    def solve(self, problem, start=None):
        loop, forces = problem.dynamics, problem.W.apply(problem.C.T)
        check("riccati", forces, loop.at(1.0)(forces), problem.unstable_modes(loop))
        check("riccati", multiply(problem.C, forces), start.gain if start else forces)
        return registry.create("riccati", "kleinman").solve(problem, start)


class Basis(interfaces.BasisBuilder):
    def build(self, snapshots, weight, truncation, max_rank):
        check("basis", *(snapshots := list(snapshots)))
        return registry.create("basis", "pod").build(snapshots, weight, truncation, max_rank)


system = ranks.real_matrices()
expected = ranks.gains(system, None)
with h2flow.all_ranks():
    own = {"eigen": Eigen(), "svd": SVD(), "riccati": Riccati(), "basis": Basis()}
    found = ranks.iterative_gains(system, h2flow.Backends(linear_solver="petsc", **own))
assert called == set(own)
assert all(distance(found[name], expected[name]) < 1e-6 for name in expected)
sys.stdout.write("done\n")
