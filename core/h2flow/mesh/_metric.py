"""The sizes and shapes of triangles that make the error of some numbers least, as a metric.

A number's error is about ``|||u - Iu||| |||z - Iz|||`` summed over the cells, where u is the direct
field, z the adjoint one, I the interpolant, and the norm that of the viscous and pressure terms.
The interpolant misses the velocity's cubic part and the pressure's quadratic one, which a mesh with
every edge halved shows. Those parts give the error of any other triangle in the same place.

A *field* has a row for each node of that finer mesh, with the velocity and then the pressure.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._shapes import by_rows, shape_gradients
from h2flow.mesh._simplex import TRIANGLE, longest_edges

#: The shapes that are tried. Thinner cells gain little, and shorten a simulation's time step.
_ASPECTS, _DIRECTIONS = (1.5, 2.2, 3.3, 5), 12
_CONVECTION = 0.05  # Times the speed and a cell's size, the viscosity that would err as much.
_EQUILATERAL = np.sqrt(3) / 4  # The area of a triangle whose edges are 1.
_REFERENCE = Mesh(np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]]))


@frozen(eq=False)
class Errors:
    """Weighted sums of the parts that each cell misses.

    Attributes:
        cubic: The squares of the velocity's, 8 x 8 in the cell's own coordinates.
        quadratic: Those of the pressure's, 4 x 4.
        total: The cell's share of the error.
    """

    cubic: Array
    quadratic: Array
    total: Array

    def __add__(self, other: Errors) -> Errors:
        return Errors(*(a + b for a, b in zip(self._parts, other._parts, strict=True)))

    def __mul__(self, weight: float | Array) -> Errors:
        """By a number, or by one for each cell."""
        return Errors(*((weight * part.T).T for part in self._parts))

    @property
    def _parts(self) -> tuple[Array, ...]:
        return self.cubic, self.quadratic, self.total


class Interpolant:
    """Judges a mesh by fields on the one with its edges ``halved``, in a flow of this velocity."""

    def __init__(self, mesh: Mesh, halved: Mesh, velocity: Array, viscosity: Array | float) -> None:
        self._mesh, self._nodes = mesh, halved.cell_nodes.reshape(len(mesh.cells), -1)
        slopes = mesh.barycentric_gradients
        flow = velocity[self._nodes, :2].mean(axis=1)
        viscosity = np.broadcast_to(viscosity, len(velocity))[self._nodes].mean(axis=1)
        rates = np.abs(np.einsum("cid,cd->ci", slopes, flow)).max(axis=1)
        self._damping = viscosity + _CONVECTION * rates / np.sum(slopes**2, 2).max(axis=1)
        self._gram = _cubic_gram(slopes[:, 1:])

    def errors(self, direct: Array, adjoint: Array) -> Errors:
        """Those of the number that these two fields give."""
        one, other = self._missed(direct), self._missed(adjoint)
        # This balance makes the mean of the two squares equal to their product.
        tiny = np.finfo(float).eps ** 2
        ours, theirs = (each.total + tiny * (each.total.max() or 1) for each in (one, other))
        balance = np.sqrt(theirs / ours)
        return one * (balance / 2) + other * (0.5 / balance)

    def _missed(self, field: Array) -> Errors:
        """The square of one field's error."""
        mesh, (quadratic, cubic) = self._mesh, _fits()
        velocity, pressure = field[self._nodes, :-1], field[mesh.cell_nodes, -1:]
        third, second = (
            (part @ part.conj().swapaxes(1, 2)).real
            for part in (cubic @ velocity, quadratic @ pressure)
        )
        third, second = (third.T * self._damping).T, (second.T / self._damping).T
        density = np.sum(third * self._gram, (1, 2)) + np.sum(second * _quadratic_gram(), (1, 2))
        return Errors(third, second, density * mesh.volumes)


class Metrics:
    """The best metric for these ``errors`` at each fineness, as a 2 x 2 matrix for each point.

    ``most`` is the longest edge that is allowed at each point.
    """

    def __init__(self, mesh: Mesh, errors: Errors, most: Array) -> None:
        self._most = most
        means = by_rows(mesh.cells, len(mesh.points), mesh.volumes[:, None] / 3).T
        self._areas = means.sum(axis=1)
        shapes, grams = _candidates()
        costs = np.zeros((len(mesh.cells), len(shapes)))
        for degree, squares in ((3, errors.cubic), (2, errors.quadratic)):
            change = _power(mesh.barycentric_gradients[:, 1:], degree)
            squares = change.swapaxes(1, 2) @ squares @ change
            costs += squares.reshape(len(squares), -1) @ grams[degree].T
        costs = means @ costs / self._areas[:, None]
        # The error in each unit of area is this cost, times the square of a cell's area.
        self._shapes, self._costs = shapes[costs.argmin(axis=1)], costs.min(axis=1).clip(0)

    def at(self, price: float) -> Array:
        """The metric at which one more cell lessens the error by ``price``, wherever it is put."""
        density = np.cbrt(2 * self._costs / price) * _EQUILATERAL
        values, axes = np.linalg.eigh(self._shapes * density[:, None, None])
        values = np.maximum(values, self._most[:, None] ** -2)
        return axes * values[:, None] @ axes.swapaxes(1, 2)

    def cells(self, metric: Array) -> float:
        return float(self._areas @ np.sqrt(np.linalg.det(metric)) / _EQUILATERAL)

    def with_cells(self, count: float) -> Array:
        """The metric of about so many cells, by bisection."""
        price = (self._areas @ np.cbrt(2 * self._costs) / count) ** 3 or 1.0
        for step in 2.0 ** -np.arange(-3, 7):
            price *= np.exp(step if self.cells(self.at(price)) > count else -step)
        return self.at(price)


def isotropic(sizes: Array) -> Array:
    """The metric of edges of these lengths."""
    return np.eye(2) / sizes[:, None, None] ** 2


def spacing(mesh: Mesh, *, on_boundary: bool = False) -> Array:
    """At each point the mean of its cells' longest edges, or its longest on the boundary, or 0."""
    if on_boundary:
        sizes = np.zeros(len(mesh.points))
        np.maximum.at(sizes, mesh.exterior.nodes[:, :2], mesh.exterior.sizes[:, None])
        return sizes
    longest = np.repeat(longest_edges(mesh.points[mesh.cells]), 3)
    return np.bincount(mesh.cells.ravel(), longest) / np.bincount(mesh.cells.ravel())


def _power(factors: Array, degree: int) -> Array:
    """The Kronecker power of each of a stack of matrices."""
    result = factors
    for _ in range(degree - 1):
        product = result[:, :, None, :, None] * factors[:, None, :, None]
        result = product.reshape(len(factors), product.shape[1] * product.shape[2], -1)
    return result


def _monomials(coordinates: Array, degrees: Iterable[int]) -> Array:
    """At barycentric coordinates, every product of the last two, in each order."""
    own = coordinates[:, None, 1:]
    return np.hstack([_power(own, d)[:, 0] if d else np.ones((len(own), 1)) for d in degrees])


@cache
def _fits() -> tuple[Array, Array]:
    """To the highest part of the quadratic through a cell's nodes, and of the cubic that best fits
    those of its children."""
    children = (TRIANGLE.nodes @ TRIANGLE.nodes[TRIANGLE.children]).reshape(-1, 3)
    quadratic, cubic = (
        np.linalg.pinv(_monomials(at, range(degree + 1)), rtol=1e-10)[-(2**degree) :]
        for degree, at in ((2, TRIANGLE.nodes), (3, children))
    )
    return quadratic, cubic


def _cubic_gram(slopes: Array) -> Array:
    """The mean products of the gradients of the cubic monomials' errors, for these slopes."""
    points, weights = TRIANGLE.rule(3)
    nudges = 1e-30j * np.array([[-1, 1, 0], [-1, 0, 1]])  # They give exact derivatives.
    exact = np.stack([_monomials(points + nudge, [3]).imag / 1e-30 for nudge in nudges], axis=-1)
    gradients = shape_gradients(_REFERENCE, 0, points)
    missed = exact - np.einsum("qnd,nm->qmd", gradients, _monomials(TRIANGLE.nodes, [3]))
    products = np.einsum("q,qia,qjb->abij", weights, missed, missed)
    return np.tensordot(slopes @ slopes.swapaxes(1, 2), products)


@cache
def _quadratic_gram() -> Array:
    """The mean products of the quadratic monomials' errors, each less its mean."""
    points, weights = TRIANGLE.rule(3)
    missed = _monomials(points, [2]) - points @ _monomials(np.eye(3), [2])
    missed -= weights @ missed
    return missed.T * weights @ missed


@cache
def _candidates() -> tuple[Array, dict[int, Array]]:
    """Metrics of determinant 1, and by degree the Gram matrices of their triangles of area 1.

    These are flat, in x and y, and are means over the ways in which such a triangle can lie.
    """

    def turning(angles: Array) -> Array:
        cos, sin = np.cos(angles), np.sin(angles)
        return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)

    turns = turning(np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    stretches = np.vstack([np.eye(2)[None], *(turns * [a**0.5, a**-0.5] for a in _ASPECTS)])
    unit = np.array([[1, 0.5], [0, np.sqrt(3) / 2]]) / np.sqrt(_EQUILATERAL)
    spans = (stretches[:, None] @ turning(np.pi * np.arange(4) / 12) @ unit).reshape(-1, 2, 2)
    grams = {}
    for degree, gram in ((3, _cubic_gram(np.linalg.inv(spans))), (2, _quadratic_gram())):
        change = _power(spans, degree)
        each = change @ gram @ change.swapaxes(1, 2)
        grams[degree] = each.reshape(len(stretches), 4, -1).mean(axis=1)
    return np.linalg.inv(stretches @ stretches.swapaxes(1, 2)), grams
