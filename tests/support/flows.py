"""Small meshes and flows whose answers are known, and an eigensolver independent of h2flow's."""

import runpy
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

import h2flow
from h2flow.interfaces import Mesh

EXAMPLES = Path(__file__).parents[2] / "examples"
INFLOW = {"type": "inflow", "velocity": [1, 0]}
POISEUILLE = {
    "left": INFLOW | {"profile": "parabolic"},
    "bottom": "wall",
    "top": "wall",
    "right": "outflow",
}


def grid_mesh(grid):
    """A mesh from a 2D array of complex positions, with its four sides named."""
    index = np.arange(grid.size).reshape(grid.shape)
    quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1)
    sides = {"left": index[0], "right": index[-1], "bottom": index[:, 0], "top": index[:, -1]}
    return Mesh.from_cells(
        np.column_stack([grid.real.ravel(), grid.imag.ravel()]),
        quads[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
        {name: np.column_stack([side[:-1], side[1:]]) for name, side in sides.items()},
    )


def rectangle(nx=6, ny=4, length=2.0, angle=0.0):
    """[0, length] x [0, 1], with uneven cells, turned about the origin."""
    x, y = length * np.linspace(0, 1, nx + 1) ** 1.2, np.linspace(0, 1, ny + 1)
    return grid_mesh(np.add.outer(x, 1j * y) * np.exp(1j * angle))


@cache
def mesh_script():
    return runpy.run_path(str(EXAMPLES / "make_meshes.py"))


@cache
def example_flow(name):
    """The system of an example case, and its design table."""
    case = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    model = case["model"]
    arguments = model["reynolds"], model["boundaries"], case["sensors"], case["actuators"]
    return h2flow.flow(EXAMPLES / model["mesh"], *arguments), case["design"]


def eigenvalues_near(system, shift, count=1, left=None, right=None):
    """Shift and invert on ``A - left @ right``."""
    solver = h2flow.Backends().create("linear_solver")
    factors = solver.factorize((system.A - complex(shift) * system.E).tocsr())
    if left is not None:
        through = factors.solve(left)
        through = through @ np.linalg.inv(np.eye(len(right)) - right @ through)

    def apply(x):
        y = factors.solve((system.E @ x)[:, None])[:, 0]
        return y if left is None else y + through @ (right @ y)

    operator = LinearOperator(system.A.shape, apply, dtype=complex)
    start = np.random.default_rng(0).standard_normal(system.unknowns)
    return shift + 1 / eigs(operator, count, v0=start, tol=1e-8)[0]
