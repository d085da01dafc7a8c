"""The recipes of docs/coming-from.md, run by the programs themselves where they are installed."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import h2flow

PAGE = Path(__file__).parents[2] / "docs" / "coming-from.md"
#: The slowest Stokes mode in the unit square. Its decay rate is a clamped plate's buckling load.
STOKES = -52.3447

FREEFEM = """
mesh Th = square(12, 12);
fespace Vh(Th, [P2, P2, P1]);
varf a([u, v, p], [U, V, P]) = int2d(Th)(
  -dx(u) * dx(U) - dy(u) * dy(U) - dx(v) * dx(V) - dy(v) * dy(V)
  + p * (dx(U) + dy(V)) + P * (dx(u) + dy(v)) - EPS * p * P) + on(1, 2, 3, 4, u = 0, v = 0);
varf m([u, v, p], [U, V, P]) = int2d(Th)(u * U + v * V);
varf b([u, v, p], [U, V, P]) = int2d(Th)(y * U) + on(1, 2, 3, 4, u = 0, v = 0);
varf c([u, v, p], [U, V, P]) = int2d(Th)(x * V);
"""
DOLFINX = """
import numpy as np, ufl
from dolfinx import fem, mesh
from mpi4py import MPI

square = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
if hasattr(fem, "functionspace"):
    from basix.ufl import element, mixed_element
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    space = fem.functionspace(square, mixed_element(parts))
else:
    parts = [ufl.VectorElement("P", ufl.triangle, 2), ufl.FiniteElement("P", ufl.triangle, 1)]
    space = fem.FunctionSpace(square, ufl.MixedElement(parts))
(u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
x = ufl.SpatialCoordinate(square)
a = (-ufl.inner(ufl.grad(u), ufl.grad(v)) + p * ufl.div(v) + q * ufl.div(u)) * ufl.dx
m, b, c = ufl.inner(u, v) * ufl.dx, x[1] * v[0] * ufl.dx, x[0] * v[1] * ufl.dx
velocity = space.sub(0).collapse()[0]
edges = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
walls = fem.locate_dofs_topological((space.sub(0), velocity), 1, edges)
bcs = [fem.dirichletbc(fem.Function(velocity), walls, space.sub(0))]
"""
DOLFIN = """
from dolfin import *

space = FunctionSpace(
    UnitSquareMesh(12, 12), VectorElement("P", triangle, 2) * FiniteElement("P", triangle, 1)
)
(u, p), (v, q) = TrialFunctions(space), TestFunctions(space)
a = (-inner(grad(u), grad(v)) + p * div(v) + q * div(u)) * dx
m, b = inner(u, v) * dx, v[0] * dx
c = b
bcs = [DirichletBC(space.sub(0), (0, 0), "on_boundary")]
"""
OCTAVE = """
n = 100; h = 1 / (n - 1); one = ones(n, 1); I = speye(n);
K = spdiags([-one, 2 * one, -one], -1:1, n, n) / h;
M = spdiags([one, 4 * one, one], -1:1, n, n) * h / 6;
K([1, n], :) = I([1, n], :); M([1, n], :) = I([1, n], :); B = I(:, 30); C = I(70, :);
"""


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_recipe(heading, setup, *command):
    if shutil.which(command[0]) is None:
        pytest.skip(f"{command[0]} is not installed")
    recipe = re.search(rf"^## {heading}.*?```\w+\n(.*?)```", PAGE.read_text(), re.S | re.M)[1]
    Path(command[-1]).write_text(setup + recipe)
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def check(system, slowest, *words):
    assert all(word in system.recognised for word in words), system.recognised
    assert h2flow.eigenvalues(system, 1).values[0] == pytest.approx(slowest, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tgv", "penalty", "words"),
    [
        ("1e30", "1e-10", ("penalty Dirichlet", "penalty on the pressure")),
        ("-1", "0", ("identity Dirichlet", "free constant")),
        ("-2", "1e-6", ("identity Dirichlet", "penalty on the pressure")),
    ],
)
def test_freefem(tgv, penalty, words):
    setup = f"tgv = {tgv};" + FREEFEM.replace("EPS", penalty)
    run_recipe("FreeFEM", setup, "FreeFem++-nw", "-v", "0", "export.edp")
    check(
        h2flow.read_system(**{name: f"{name}.mtx" for name in "AEBC"}, dirichlet=True),
        STOKES,
        *words,
    )


@pytest.mark.large  # Compiling the forms takes a minute.
@pytest.mark.parametrize(
    ("module", "heading", "setup"),
    [("dolfinx", "FEniCSx", DOLFINX), ("dolfin", "Legacy FEniCS", DOLFIN)],
    ids=["dolfinx", "dolfin"],
)
def test_fenics(module, heading, setup):
    for python in filter(None, (shutil.which("python3"), shutil.which("python3", path="/usr/bin"))):
        probe = subprocess.run([python, "-c", f"import {module}"], capture_output=True, check=False)
        if probe.returncode == 0:
            break
    else:
        pytest.skip(f"{module} is not installed")
    run_recipe(heading, setup, python, "export.py")
    check(
        h2flow.read_system("system.mat", dirichlet=True),
        STOKES,
        "identity Dirichlet",
        "free constant",
    )


@pytest.mark.slow
def test_octave():
    run_recipe("MATLAB", OCTAVE, "octave-cli", "export.m")
    check(h2flow.read_system("system.mat", dirichlet=True), -(np.pi**2), "2 identity Dirichlet")
