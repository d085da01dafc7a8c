"""What a ``Discretizer`` must do."""

from itertools import permutations, product

import numpy as np
from scipy.special import roots_legendre

from h2flow._runtime import Array
from h2flow.interfaces import Discretizer, Mesh
from h2flow.testing._common import backend_of, case, check_threads, require_close

ASSEMBLY_ERROR = 1e-11  # Both quadratures are exact, so they may differ only by rounding.


def check_discretizer(discretizer: Discretizer | str) -> None:
    """Check a ``Discretizer`` against a plain quadrature, on an irregular mesh with a slit.

    Every matrix and vector is compared entry by entry, so the numbering must be the mesh's. If
    the backend's ``dimensions`` include 3, it is checked on tetrahedra too.

    Args:
        discretizer: The backend, or the name under which it is offered.

    Raises:
        AssertionError: At the first promise that the backend breaks.
    """
    backend: Discretizer = backend_of("discretizer", discretizer)
    for dimension in backend.dimensions:
        _check_on(backend, _triangles() if dimension == 2 else _tetrahedra())


def _check_on(backend: Discretizer, mesh: Mesh) -> None:
    rng, shape = np.random.default_rng(0), (mesh.dimension, -1)
    places, weights, cell_of, phi, slopes, psi = _tables(mesh)
    velocity, change = rng.standard_normal((2, mesh.nodes.size))
    cells = np.array([7, 0, 12, 3])

    def convection(carrier: Array, carried: Array) -> Array:
        speeds = carrier.reshape(shape) @ phi.T
        along = sum(speed[:, None] * slope for speed, slope in zip(speeds, slopes, strict=True))
        return ((carried.reshape(shape) @ np.transpose(along) * weights) @ phi).ravel()

    def cubic(x: Array, y: Array, z: Array | float = 0.0) -> Array:
        return 1 + x * x * y - 2 * y**3 + x * y * z

    with case(
        f"a mesh of {len(mesh.cells)} {mesh.simplex.plural}",
        mesh.points,
        mesh.cells,
        velocity,
        cells,
    ):
        pieces = backend.discretize(mesh)
        first = pieces.convection(velocity)
        inside = weights * np.isin(cell_of, cells)
        comparisons = {
            "mass": (pieces.mass().toarray(), phi.T * weights @ phi),
            "mass of some cells": (pieces.mass(cells).toarray(), phi.T * inside @ phi),
            "stiffness": (pieces.stiffness().toarray(), sum(d.T * weights @ d for d in slopes)),
            "divergence": (pieces.divergence().toarray(), psi.T * weights @ np.hstack(slopes)),
            "convection": (pieces.convection(change), convection(change, change)),
            "an earlier convection": (first, convection(velocity, velocity)),
            "convection_jacobian": (
                pieces.convection_jacobian(velocity) @ change,
                convection(velocity, change) + convection(change, velocity),
            ),
            "load": (pieces.load(cubic), weights * cubic(*places.T) @ phi),
            "probe": (pieces.probe(places[5], 0.0), [table[5] for table in (phi, *slopes)]),
        }
        for name, (found, expected) in comparisons.items():
            require_close(found, expected, ASSEMBLY_ERROR, name)
    check_threads(backend, lambda index: pieces.convection(velocity + index), ASSEMBLY_ERROR)


def _triangles() -> Mesh:
    """A disturbed grid in shuffled order. Two points coincide, at the mouth of the slit."""
    rng = np.random.default_rng(1)
    points = np.mgrid[:4, :4].reshape(2, -1).T + rng.uniform(-0.2, 0.2, (16, 2))
    corners = np.array([4 * i + j for i in range(3) for j in range(3)])[:, None]
    triangles = np.vstack([corners + np.array(shape) for shape in ([0, 4, 5], [0, 5, 1])])
    triangles[[1, 10], 0] = 16
    order = rng.permutation(17)
    points = np.vstack([points, points[1]])[order]
    return Mesh.from_cells(
        points, rng.permuted(rng.permutation(np.argsort(order)[triangles]), axis=1)
    )


def _tetrahedra() -> Mesh:
    """Three disturbed cubes in a row, of six tetrahedra each, in shuffled order."""
    rng = np.random.default_rng(1)
    points = np.mgrid[:4, :2, :2].reshape(3, -1).T + rng.uniform(-0.15, 0.15, (16, 3))
    paths = np.cumsum([(0, *steps) for steps in permutations((4, 2, 1))], axis=1)
    cells, order = np.vstack([paths + 4 * cube for cube in range(3)]), rng.permutation(16)
    return Mesh.from_cells(
        points[order], rng.permuted(rng.permutation(np.argsort(order)[cells]), axis=1)
    )


def _tables(mesh: Mesh) -> tuple[Array, Array, Array, Array, list[Array], Array]:
    """At every quadrature point: its place, weight and cell, and phi, its slopes, and psi."""
    dimension, (nodes, rule) = mesh.dimension, roots_legendre(4)
    cube, shares = (np.array([*product(x, repeat=dimension)]) for x in ((nodes + 1) / 2, rule / 2))
    left = np.cumprod(cube, axis=1)
    barycentric = -np.diff(left, prepend=1, append=0)
    corners = mesh.points[mesh.cells]
    places = (barycentric @ corners).reshape(-1, dimension)
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1])
    weights = np.outer(volumes, shares.prod(axis=1) * left[:, :-1].prod(axis=1)).ravel()
    cell_of = np.repeat(np.arange(len(corners)), len(cube))
    phi, *slopes = np.zeros((1 + dimension, len(places), len(mesh.nodes)))
    psi = np.zeros((len(places), len(mesh.points)))
    for cell, own in enumerate(mesh.cell_nodes):
        rows = np.flatnonzero(cell_of == cell)
        # Each shape function is the quadratic that is one at its node, and zero at the others.
        coefficients = np.linalg.inv(_monomials(mesh.nodes[own])[0])
        for table, monomials in zip((phi, *slopes), _monomials(places[rows]), strict=True):
            table[np.ix_(rows, own)] = monomials @ coefficients
        psi[np.ix_(rows, mesh.cells[cell])] = barycentric
    return places, weights, cell_of, phi, slopes, psi


def _monomials(places: Array) -> list[Array]:
    """Those up to degree two, and their derivatives by each coordinate."""
    factors = np.column_stack([np.ones(len(places)), places])
    first, second = np.triu_indices(factors.shape[1])
    slopes = [
        (first == axis) * factors[:, second] + (second == axis) * factors[:, first]
        for axis in range(1, factors.shape[1])
    ]
    return [factors[:, first] * factors[:, second], *slopes]
