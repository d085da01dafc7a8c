"""A flow's sensors and actuators as vectors. docs/method/flows.md derives the formulas.

Vectors here hold ``[u, v, p]`` at all nodes, those on walls too. Any w comes after v.

The perturbation's velocity is ``x + L a``: x is zero on the walls, and the *lifting* L is the
divergence-free field of least energy that has an actuator's wall values. It is orthogonal in energy
to every x, so the wall's acceleration changes only the pressure, and A and E stay those of the flow
without devices.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.mesh import REACH, barycentric, linear_to_quadratic, locate, shape_gradients, shapes
from h2flow.models._density import on_cells
from h2flow.models._devices import COMPONENTS, FORCES, Actuator, Device, Sensor
from h2flow.models._equations import NavierStokes
from h2flow.models._model import Ports
from h2flow.models._prescribed import widened
from h2flow.models._problem import FlowProblem
from h2flow.models._span import per_length, slope_along


@frozen(eq=False, slots=False)
class Actuation:
    """What actuators do, with a column for each input.

    Attributes:
        load: A body force, in weak form.
        lifting: The velocity that a moving wall imposes.
        pressure: The pressure that accelerates the lifting, for a rate of change of 1.
    """

    load: Array
    lifting: Array
    pressure: Array

    @cached_property
    def moves_walls(self) -> bool:
        return bool(self.lifting.any())


@frozen(eq=False)
class Sensing:
    """What sensors read, with a column for each signal: ``direct . u + test . imbalance``.

    The imbalance is that of the momentum equations without their pressure. Forces and pressures are
    read through it, since a state holds no pressure.
    """

    direct: Array
    test: Array


class FlowPorts:
    """Makes those vectors for checked devices, about the base flow of this ``velocity``."""

    def __init__(self, problem: FlowProblem, equations: NavierStokes, velocity: Array) -> None:
        self._problem, self._equations, self._velocity = problem, equations, velocity
        self._viscosity = 1 / float(problem.reynolds)
        self._nodes, self._size = len(problem.mesh.nodes), problem.space.lift.size

    @cached_property
    def _momentum(self) -> Sparse:
        return self._equations.momentum_about(self._velocity, self._viscosity)

    def actuation(self, actuators: Sequence[Actuator]) -> Actuation:
        none = [np.zeros((self._size, 0))] * 3
        return Actuation(*map(np.hstack, zip(none, *map(self._actuation, actuators), strict=True)))

    def sensing(self, sensors: Sequence[Sensor]) -> Sensing:
        none = [np.zeros((self._size, 0))] * 2
        return Sensing(*map(np.hstack, zip(none, *map(self._sensing, sensors), strict=True)))

    def connected(self, actuation: Actuation, sensing: Sensing) -> Ports:
        equations, lifting, moves = self._equations, actuation.lifting, actuation.moves_walls
        imbalance = actuation.load + (self._momentum @ lifting if moves else 0)
        through = self._momentum.T @ sensing.test if sensing.test.any() else 0
        return Ports(
            forces=equations.restrict(imbalance),
            readings=np.ascontiguousarray(equations.restrict(sensing.direct + through).T),
            on_value=sensing.direct.T @ lifting + sensing.test.T @ imbalance,
            on_rate=-sensing.test.T @ equations.whole_mass(lifting),
            cost_root=self._cost_root if moves else None,
            cost_direct=self._weighed @ lifting if moves else None,
        )

    @cached_property
    def _weighed(self) -> Sparse:
        """From ``[u, v, p]`` to the output whose square is the cost."""
        if (own := self._problem.weighting.own.get("Q")) is not None:
            return sparse.csr_array(own.root.T) @ self._problem.space.basis.T
        everything = sparse.eye_array(self._size, format="csr")
        cells = self._problem.cells_of("cost_region")
        return on_cells(self._problem.mesh, everything, cells).sampling

    @cached_property
    def _cost_root(self) -> Sparse:
        if (own := self._problem.weighting.own.get("Q")) is not None:
            return sparse.csr_array(own.root.T)
        return sparse.csr_array(self._weighed @ self._problem.space.basis)

    def device_weights(self, device: Device) -> Array:
        """A velocity sensor's or a body force's vectors, and their derivatives by its position."""
        periods, width = self._problem.periods, device.width or 0.0
        # A Gaussian that crosses a periodic side comes in by the other.
        counts = np.ceil(REACH * width / np.linalg.norm(periods, axis=1)).astype(int)
        images = (np.dot(steps, periods) for steps in product(*(range(-c, c + 1) for c in counts)))
        probe = self._equations.discretization.probe
        weights = np.sum([probe(np.add(device.at or (), shift), width) for shift in images], axis=0)
        known = self._problem.components
        directions = np.eye(len(known))[:, [known.index(c) for c in device.components or ()]]
        return np.stack([self._padded(np.kron(directions, w[:, None])) for w in weights])

    def _padded(self, velocities: Array) -> Array:
        return np.pad(velocities, ((0, self._size - len(velocities)), (0, 0)))

    def _actuation(self, actuator: Actuator) -> tuple[Array, Array, Array]:
        if actuator.is_default_kind:
            load = self.device_weights(actuator)[0]
            return load, 0 * load, 0 * load
        on_wall = self._padded(self._problem.walls.velocity(actuator).T.reshape(-1, 1))
        lifting, multiplier = self._equations.least_energy(on_wall, 0 * on_wall)
        return 0 * lifting, lifting, -multiplier

    def _sensing(self, sensor: Sensor) -> tuple[Array, Array]:
        if sensor.kind in ("velocity", "shear"):
            is_shear = sensor.kind == "shear"
            direct = self._shear(sensor) if is_shear else self.device_weights(sensor)[0]
            return direct, 0 * direct
        if sensor.kind == "force":
            chosen = [FORCES.index(component) for component in sensor.components or FORCES]
            on_wall, direct = self._equations.force_weights(sensor.boundary or "", self._viscosity)
            on_wall, direct = on_wall[:, chosen], direct[:, chosen]
        else:
            assert sensor.kind == "pressure"
            direct = self._pressure(sensor)
            on_wall = 0 * direct
        pressures = slice(self._equations.split, None)
        if self._problem.walls.is_closed:  # Take the pressure relative to its mean.
            total = (self._equations.divergence(on_wall) + direct)[pressures].sum(axis=0)
            shares = self._equations.scalar_mass.sum(axis=0) @ linear_to_quadratic(
                self._problem.mesh
            )
            direct[pressures] -= np.outer(shares / shares.sum(), total)
        # The momentum equations hold at every free node, so any multiple of them may be added.
        # This one cancels the pressure, and the acceleration of x with it.
        test, _ = self._equations.least_energy(on_wall, direct)
        direct[pressures] = 0
        return direct, test

    def _pressure(self, sensor: Sensor) -> Array:
        mesh, weights = self._problem.mesh, np.zeros((self._size, 1))
        on_points, at = weights[self._equations.split :, 0], np.array(sensor.at)
        if spots := self._problem.walls.spots(sensor):
            rule = spots[0].stretch
            corners = mesh.exterior.nodes[rule.facets, : mesh.dimension]
            np.add.at(on_points, corners, rule.coordinates * rule.weights[:, None])
        else:
            cell = np.array(locate(mesh, at))
            on_points[mesh.cells[cell]] = barycentric(mesh, cell, at)
        return weights

    def _shear(self, sensor: Sensor) -> Array:
        """``nu t . (grad u + grad u^T) n``, with n into the fluid.

        In a plane the fluid is on the left of t. A component's t is its axis less the part along n.
        """
        mesh, rule = self._problem.mesh, self._problem.walls.spots(sensor)[0].stretch
        cells, coordinates = mesh.exterior.in_cells(rule.facets, rule.coordinates)
        gradients = shape_gradients(mesh, cells, coordinates)
        weights = rule.weights
        if (eddy := self._problem.supplied.eddy) is not None:
            on_wall = np.sum(rule.shapes * eddy[mesh.exterior.nodes[rule.facets]], axis=1).clip(0)
            weights = weights * (1 + on_wall / self._viscosity)
        count = len(self._problem.components)
        normals = widened(-mesh.exterior.unit_normals[rule.facets], count)
        # By Gauss point, direction, component, and then the component and the node of the values.
        slopes = np.einsum("qid,ce->qdcei", widened(gradients, count), np.eye(count))
        if count > mesh.dimension:
            places = np.einsum("qi,qid->qd", rule.coordinates, mesh.exterior.corners[rule.facets])
            along = slope_along(mesh, self._problem.wavenumber)
            slopes[:, 2] = np.einsum(
                "q,ce,qi->qcei", per_length(mesh, places), along, shapes(coordinates)
            )
        axes = np.eye(count)[[COMPONENTS.index(component) for component in sensor.components or ()]]
        directions = [axis - normals * (normals @ axis)[:, None] for axis in axes]
        nodes, columns = mesh.cell_nodes[cells].ravel(), []
        for along in directions or [widened(normals[:, 1::-1] * [1, -1], count)]:
            pairs = along[:, :, None] * normals[:, None]
            local = np.einsum("q,qdc,qdcei->eqi", weights, pairs + pairs.swapaxes(1, 2), slopes)
            columns.append(
                np.concatenate([np.bincount(nodes, p.ravel(), self._nodes) for p in local])
            )
        return self._padded(self._viscosity * np.column_stack(columns))
