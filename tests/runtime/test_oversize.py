"""A 3D job that cannot fit is refused before the work that would show it."""

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow._runtime import _machine
from h2flow.models import _flow, _sphere
from h2flow_linsolvers import _builtin
from support.volumes import brick

SIDES = dict.fromkeys(("bottom", "top", "back", "front"), "wall")
CONDITIONS = SIDES | {"left": {"type": "inflow", "velocity": (1, 0, 0)}, "right": "outflow"}


class Assembling(Exception):
    pass


def test_a_sphere_is_refused_before_it_is_meshed(monkeypatch):
    monkeypatch.setattr(_machine, "machine_memory", lambda: 64e9)
    monkeypatch.delattr(_sphere, "sphere_mesh")
    with pytest.raises(h2flow.InputError, match=r"low estimate, .* 2,000,000 unknowns"):
        h2flow.sphere(resolution=2_000_000)


@pytest.mark.parametrize("cells", [(7, 7, 7), (20, 15, 1)], ids=["cube", "slab"])
def test_a_mesh_is_refused_before_assembly_but_never_if_it_fits(cells, monkeypatch):
    monkeypatch.setattr(_flow, "_FEW_POINTS", 0)
    monkeypatch.setattr(_builtin, "KERNEL_SIZE", 0)
    problem = _flow.FlowProblem(brick(*cells), 10, CONDITIONS)
    solver = h2flow.Backends().create("linear_solver")
    stokes = _flow._equations(problem, None).linearised(None, 0.1)
    needed = 24 * solver.predict_fill(solver.analyze(stokes))

    def assemble(*_):
        raise Assembling

    monkeypatch.setattr(_flow, "_equations", assemble)
    monkeypatch.setattr(_machine, "machine_memory", lambda: needed)
    with pytest.raises(Assembling):
        _flow.linearize(problem)
    monkeypatch.setattr(_machine, "machine_memory", lambda: needed / 8)
    with pytest.raises(h2flow.InputError, match="low estimate"):
        _flow.linearize(problem)


def test_matrices_are_judged_by_their_symbolic_factorisation(monkeypatch):
    line = sparse.diags_array([1.0, -2.0, 0.9], offsets=[-1, 0, 1], shape=(20, 20))
    A = sparse.kronsum(sparse.kronsum(line, line), line)
    system = h2flow.System.from_matrices(A, B=np.ones(8000), C=np.ones(8000))
    monkeypatch.setattr(_machine, "machine_memory", lambda: 20e6)
    with pytest.raises(h2flow.InputError, match=r"symbolic factorisation, .* 8,000 unknowns"):
        h2flow.resolvent(system, 1.0)
