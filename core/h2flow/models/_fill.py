"""Refuses a mesh of tetrahedra that is far too large, before its equations are assembled."""

import numpy as np
from scipy import sparse

from h2flow._runtime import check_fill
from h2flow.interfaces import LinearSolver
from h2flow.mesh import Mesh

_FEW_POINTS = 10_000  # With fewer, assembling the equations for an exact count takes only seconds.
#: A flow's factors have at least this many times as many entries as those of one unknown at each
#: point, times the square of its unknowns for each point. Wakes, cubes, slabs and ducts have shown
#: 0.26 to 0.85. The margin is for a mirror symmetry that is found in the flow alone.
_LEAST_SHARE = 0.15


def check_mesh_fill(mesh: Mesh, unknowns: int, solver: LinearSolver) -> None:
    """The mesh's own graph has the shape that decides the fill, at a twentieth of the size."""
    points, cells = len(mesh.points), mesh.cells
    if mesh.dimension < 3 or points < _FEW_POINTS:
        return
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    corners = sparse.csr_array((np.ones(cells.size), cells.ravel(), starts), (len(cells), points))
    fill = solver.predict_fill(solver.analyze(sparse.csr_array(corners.T @ corners)))
    least = None if fill is None else _LEAST_SHARE * fill * (unknowns / points) ** 2
    check_fill(unknowns, least, is_least=True)
