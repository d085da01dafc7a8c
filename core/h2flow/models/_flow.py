"""A flow linearised about its steady state, or about a flow that the user supplies."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, Self, cast

import numpy as np
from attrs import evolve
from scipy import sparse

from h2flow._runtime import (
    Array,
    Checkpoint,
    ConvergenceError,
    InputError,
    NoCheckpoint,
    Progress,
    Resources,
    Sparse,
    as_on_first_rank,
    check_fill,
    from_table,
    silent,
)
from h2flow.interfaces import LinearSolver
from h2flow.mesh import (
    Mesh,
    Revolved,
    assemble,
    by_rows,
    interpolation,
    linear_to_quadratic,
    locate,
    longest_edges,
    shape_gradients,
)
from h2flow.models._base_flow import GOAL_TOLERANCE, STAGE, WAYPOINT_TOLERANCE, Newton, projected
from h2flow.models._density import Density, on_cells
from h2flow.models._devices import Actuator, D, Device, Sensor
from h2flow.models._disturbance import Weighting
from h2flow.models._equations import NavierStokes
from h2flow.models._flow_ports import FlowPorts
from h2flow.models._given_field import SeriesData
from h2flow.models._mean_flow import about_mean
from h2flow.models._model import Ability, Model, Ports, checked_layout
from h2flow.models._prescribed import widened
from h2flow.models._problem import FlowProblem
from h2flow.models._shaping import fitted
from h2flow.models._supplied import statement, velocity_quantity
from h2flow.models._walls import Spot
from h2flow.registry import Backends
from h2flow.system import System, Weight, smoothed

_FEW_POINTS = 10_000  # With fewer, assembling the equations for an exact count takes only seconds.
#: A flow's factors have at least this many times as many entries as those of one unknown at each
#: point, times the square of its unknowns for each point. Wakes, cubes, slabs and ducts have shown
#: 0.26 to 0.85. The margin is for a mirror symmetry that is found in the flow alone.
_LEAST_SHARE = 0.15
_WHOLE = 0.1  # Boundary values within this share of the base flow's are no perturbation's.


class FlowModel(Model):
    """An incompressible flow, linearised about its steady state, or about a supplied flow.

    ``base_flow`` is that flow, as a state of the equations ``plane``. Every other state here is a
    perturbation of it, with the ``equations`` that a wavenumber gives it.
    """

    kind = "flow"

    def __init__(
        self,
        problem: FlowProblem,
        plane: NavierStokes,
        base_flow: Array,
        weighting: Weighting | None = None,
    ) -> None:
        self.problem, self.plane, self.base_flow = problem, plane, base_flow
        self.mesh: Mesh = problem.mesh
        self.dimension = self.mesh.dimension
        self.reynolds = float(problem.reynolds)
        self.spanwise_wavenumber = float(problem.spanwise_wavenumber)
        self.wavenumber = wavenumber = problem.wavenumber
        self.equations = equations = (
            NavierStokes(problem, plane.discretization, plane.solver, wavenumber)
            if wavenumber
            else plane
        )
        self.abilities = Ability.BASE_FLOW
        if problem.supplied.velocity is None:
            self.abilities |= Ability.STEADY | (Ability(0) if wavenumber else Ability.TIME_STEPPING)
        energy = Weight(equations.mass(), name="E")
        W, Q = (
            Weight(equations.mass(problem.cells_of(r)), name=n) if getattr(problem, r) else energy
            for n, r in (("W", "disturbance_region"), ("Q", "cost_region"))
        )
        velocity = plane.expand(base_flow)[: plane.split]
        A = equations.linearised(velocity, 1 / self.reynolds)
        none = np.zeros((problem.unknowns, 0))
        weighting = weighting or problem.weighting
        plant = System(A, energy.matrix, none, none.T, W, weighting.own.get("Q", Q))
        if (snapshots := weighting.snapshots) is not None:
            is_steady = Ability.STEADY in self.abilities
            shaping = fitted(equations, plant, velocity, 1 / self.reynolds, snapshots, is_steady)
            weighting = evolve(weighting, snapshots=None, shaping=shaping)
            self.problem = problem = evolve(problem, weighting=weighting)
        self._energy = energy
        self._weigh(plant, weighting)
        self.ports = FlowPorts(problem, equations, velocity)
        self.actuation, self.sensing = self.ports.actuation(()), self.ports.sensing(())

    def _smoothed(self, length: float) -> Weight:
        free, mass = self.problem.space.velocities, self._energy
        return smoothed(self.plant.W, mass, self.equations.smoother(length).solve, free)

    def _filter_readings(self, signals: int) -> Array:
        if (fit := self.weighting.shaping) is None:
            return super()._filter_readings(signals)
        return self.sensing.test[: len(fit.convection)].T @ fit.convection

    @property
    def adaptation(self) -> Mapping[str, Any] | None:
        """How ``accuracy`` adapted the mesh, as in summary.json. None if it did not."""
        return self.problem.adaptation

    @property
    def mean_convection(self) -> Array | None:
        """The mean of ``self_convection`` about a supplied flow, if snapshots give all of it."""
        fit = self.weighting.shaping
        is_known = fit and fit.facts["coverage"] == 1 and Ability.STEADY not in self.abilities
        return fit.mean_convection if fit and is_known else None

    def require(self, ability: Ability, what: str) -> None:
        """Refuse ``what``, with the key that takes this ability away."""
        if ability in self.abilities:
            return
        if "snapshots" in self.problem.supplied.facts.get("supplied", {}):
            raise InputError.about(
                what,
                "needs a steady flow of h2flow's own, but the model is linearised about the mean "
                "of disturbance.snapshots. Set disturbance.mean = false to keep the steady flow.",
            )
        if Ability.STEADY not in self.abilities:
            raise InputError.about(
                what,
                "needs a steady flow of h2flow's own, but model.base_flow supplies one. "
                "The forces that hold that flow, and how they change, are not known.",
            )
        kind, key = (
            ("an axisymmetric", "azimuthal")
            if self.mesh.is_axisymmetric
            else ("a plane", "spanwise")
        )
        raise InputError.about(
            what,
            f"needs {kind} flow, but model.{key}_wavenumber is {self.wavenumber:g}. One wave is "
            "only a linear model: its convection of itself makes other waves.",
        )

    def connect(self) -> Ports:
        ports = self.ports
        self.actuation, self.sensing = ports.actuation(self.actuators), ports.sensing(self.sensors)
        return ports.connected(self.actuation, self.sensing)

    def check_together(self, sensors: Sequence[Sensor], actuators: Sequence[Actuator]) -> None:
        self.problem.check_together(sensors, actuators)

    def spots(self, device: Sensor | Actuator) -> list[Spot]:
        return self.problem.walls.spots(device)

    def whole(self, state: Array, inputs: Array | None = None) -> Array:
        """A perturbation as ``[u, v, p]`` at all nodes. Without ``inputs``, they are zero."""
        values = self.problem.space.basis @ state[: self.plant.unknowns]
        if not self.actuation.moves_walls or (
            inputs is None and len(state) <= self.disturbed.unknowns
        ):
            return values
        if inputs is None:
            inputs = np.zeros((len(self.bandwidths), *state.shape[1:]))
        return values + self.actuation.lifting.dot(self.actual(state, inputs))

    def energy(self, state: Array, inputs: Array | None = None) -> float:
        """The perturbation's kinetic energy."""
        values = self.whole(state, inputs)
        return float(np.vdot(values, self.equations.whole_mass(values)).real) / 2

    def added_pressure(self, acceleration: Array, input_rates: Array) -> Array:
        """What accelerating walls add to the pressure of a state, as a state."""
        space, added = self.problem.space, np.zeros(len(acceleration))
        pressures = self.equations.restrict(self.actuation.pressure)[space.velocities :]
        added[space.velocities : space.size] = pressures.dot(self.actual(acceleration, input_rates))
        return added

    def _padded(self, vector: Array) -> Array:
        others = self.disturbed.filter_states + np.count_nonzero(self.bandwidths)
        return np.append(vector, np.zeros(others))

    def at_reynolds(self, reynolds: float, **how: Any) -> System:
        """The same flow and devices at another Reynolds number. Keywords as for ``linearize``."""
        self.require(Ability.STEADY, "Another Reynolds number")
        problem = evolve(self.problem, reynolds=reynolds, weighting=self.weighting)
        return linearize(problem, self.sensors, self.actuators, start=self, **how)

    def linearized_about(self, perturbation: Array) -> System:
        """The same equations and devices, linearised about another flow, which is not steady."""
        flow = self.base_flow + perturbation[: len(self.base_flow)]
        model = FlowModel(self.problem, self.plane, flow, self.weighting)
        return model.with_devices(self.sensors, self.actuators)

    def rate(self, state: Array) -> Array:
        """``E x'`` of the nonlinear equations with actuators at rest: ``A x + nonlinear(x)``."""
        self.require(Ability.TIME_STEPPING, "The nonlinear rate")
        whole = self.base_flow + state[: self.plant.unknowns]
        return self._padded(self.equations.rate(whole, 1 / self.reynolds))

    def nonlinear(self, state: Array) -> Array:
        """The term that linearising left out: minus the perturbation's convection of itself."""
        self.require(Ability.TIME_STEPPING, "The nonlinear term")
        return self.nonlinear_terms(self.self_convection(self.whole(state)))[0]

    def self_convection(self, values: Array) -> Array:
        """That term at all nodes, for a perturbation as ``whole`` gives it."""
        return -self.equations.convection(values[: self.plane.split])

    def nonlinear_terms(self, term: Array) -> tuple[Array, Array]:
        """Its shares in the equations, and in the readings of a force or a pressure."""
        return self._padded(self.equations.restrict(term)), term @ self.sensing.test[: len(term)]

    def forces(
        self,
        state: Array | None = None,
        acceleration: Array | None = None,
        inputs: Array | None = None,
        input_rates: Array | None = None,
    ) -> dict[str, Array]:
        """The force on each wall, of the base flow plus a perturbation with its pressure."""
        is_moving = state is not None or acceleration is not None
        self.require(Ability.TIME_STEPPING if is_moving else Ability.STEADY, "The whole force")
        values = self.plane.expand(self.base_flow)
        extra = np.zeros_like(values)
        if state is not None:
            values = values + self.whole(state, inputs)
            extra += 0 if inputs is None else self.actuation.load @ self.actual(state, inputs)
        if acceleration is not None:
            extra -= self.equations.whole_mass(self.whole(acceleration, input_rates))
        return self.plane.forces(values, 1 / self.reynolds, extra)

    def base_summary(self) -> dict[str, Any]:
        """What summary.json says of the base flow. A supplied one has no pressure, so no forces."""
        forces = self.forces() if Ability.STEADY in self.abilities else {}
        return {"forces": forces, **self.problem.supplied.facts}

    @property
    def nodes(self) -> Array:
        return self.mesh.nodes

    @property
    def description(self) -> str:
        supplied, wavenumber = self.problem.supplied, self.wavenumber
        parts = {
            f"Incompressible flow at Re = {self.reynolds:g}": True,
            "supplied base flow": supplied.velocity is not None,
            "eddy viscosity": supplied.eddy is not None,
            "periodic": len(self.problem.periods),
            f"spanwise wavenumber {wavenumber:g}": self.spanwise_wavenumber,
            f"azimuthal wavenumber {wavenumber:g}": self.mesh.is_axisymmetric,
        }
        return ", ".join(text for text, applies in parts.items() if applies)

    @property
    def cells(self) -> dict[str, Array]:
        return {"triangle6" if self.dimension == 2 else "tetra10": self.mesh.cell_nodes}

    def base_fields(self) -> dict[str, Array]:
        fields = {"velocity": self.base_velocity}
        if Ability.STEADY in self.abilities:
            fields["pressure"] = self._at_nodes(self.plane.expand(self.base_flow))
        fields["vorticity"] = self.vorticity(fields["velocity"])
        eddy = self.problem.supplied.eddy
        return fields if eddy is None else fields | {"eddy_viscosity": eddy}

    def _density(self, region: str | None) -> Density:
        basis = self.problem.space.basis
        if region == "cost_region":  # The walls' motion is weighed, but not disturbed.
            lags = sparse.csr_array(self.actuation.lifting[:, self.bandwidths > 0])
            unseen = sparse.csr_array((basis.shape[0], self.disturbed.filter_states))
            basis = sparse.hstack([basis, unseen, lags], format="csr")
        return on_cells(self.mesh, basis, self.problem.cells_of(region))

    @property
    def outlines(self) -> dict[str, tuple[str, Array]]:
        """Each boundary's type, and its edges or faces, by facet, corner and direction."""
        corners = self.mesh.exterior.corners
        return {b.name: (b.condition.type, corners[b.facets]) for b in self.problem.boundaries}

    @property
    def base_velocity(self) -> Array:
        """The base flow's velocity at every node. On triangles it has w too if it may have one."""
        return self.plane.expand(self.base_flow)[: self.plane.split].reshape(-1, len(self.nodes)).T

    def with_base(self, perturbation: Array) -> Array:
        """The velocity that a perturbation's nodal values give it. A wave is seen at z = 0."""
        base = self.base_velocity
        phases = [1, 1, -1j if self.wavenumber else 1][: base.shape[1]]
        return base + (perturbation[:, : base.shape[1]] * phases).real

    def frames(
        self, series: str | PathLike[str], data: Mapping[str, Any] | None = None
    ) -> Iterator[tuple[float, Array]]:
        """Each time of a file's velocity, and its values at the nodes, with NaN in any gaps.

        ``series`` and ``data`` are as ``snapshots`` and ``data`` of a ``disturbance``.
        """
        keys = from_table(SeriesData, "data", {} if data is None else data)
        found = velocity_quantity("series", self.dimension).frames(self.nodes, series, keys)
        count = self.base_velocity.shape[1]
        return ((time, widened(values, count, np.nan)) for time, values in found)

    def nodal_values(self, state: Array, inputs: Array | None = None) -> Array:
        velocity = self.whole(state, inputs)[: self.equations.split]
        return np.stack(np.split(velocity, len(self.problem.components)), axis=1)

    @property
    def components(self) -> tuple[str, ...]:
        return tuple(self.problem.components)

    def from_nodal_values(self, values: Array, project: bool) -> tuple[Array, Array]:
        space, equations, lifting = self.problem.space, self.equations, self.actuation.lifting
        basis, back = space.basis, space.basis.conj().T
        gram = equations.solver.factorize(sparse.csr_array(back @ basis))

        def prescribed(block: Array) -> Array:
            return block - basis @ gram.solve(back @ block)

        given = np.pad(values.T.ravel(), (0, len(self.mesh.points)))[:, None]
        base = np.pad(self.base_velocity.T.ravel(), (0, len(given) - self.base_velocity.size))
        own, steady, moved = np.split(
            prescribed(np.column_stack([given, base, lifting])), [1, 2], 1
        )
        # A body force has no lifting, and the least solution leaves it at rest.
        actual = np.linalg.lstsq(moved, own)[0]
        if np.linalg.norm(own - moved @ actual - steady) < _WHOLE * np.linalg.norm(steady):
            raise InputError.about(
                "values",
                "has the base flow's velocity on the boundaries, but a state is a perturbation. "
                "Subtract model.base_velocity.",
            )
        free = given - lifting @ actual
        free -= prescribed(free)
        if project:
            free = free + equations.least_energy(0 * free, equations.divergence(free))[0]
        return gram.solve(back @ free)[:, 0], actual[:, 0]

    def pressure(self, state: Array) -> Array:
        """The pressure of a state, or of a plane model's ``base_flow``, at every node."""
        return self._at_nodes(self.whole(state))

    def _at_nodes(self, whole: Array) -> Array:
        """The pressure of ``[u, v, p]``, at the midpoints too."""
        return linear_to_quadratic(self.mesh) @ whole[-len(self.mesh.points) :]

    def vorticity(self, velocity: Array) -> Array:
        """The curl of nodal velocities, as the mean over the cells at each node.

        In a plane it is the one component ``dv/dx - du/dy``.
        """

        def about(first: int, second: int) -> Array:
            along = self._derivatives
            return along[first] @ velocity[:, second] - along[second] @ velocity[:, first]

        if self.dimension == 2:
            return about(0, 1)
        return np.column_stack([about(1, 2), about(2, 0), about(0, 1)])

    @cached_property
    def _derivatives(self) -> list[Sparse]:
        nodes, at = self.mesh.cell_nodes, self.mesh.simplex.nodes
        gradients = shape_gradients(self.mesh, np.arange(len(nodes))[:, None], at)
        gradients /= np.bincount(nodes.ravel())[nodes][..., None, None]
        return [assemble(g, nodes, len(self.nodes)) for g in np.moveaxis(gradients, -1, 0)]

    def contains(self, at: Any) -> bool:
        return locate(self.mesh, np.asarray(at, dtype=float)) is not None

    def wall_distance(self, at: Any, *, walls_only: bool = True) -> float:
        inside = self.contains(at)
        _, distance = self.problem.nearest(np.asarray(at, float), walls_only=walls_only and inside)
        return distance if inside else -distance

    def mesh_size(self, at: Any) -> float:
        cell = locate(self.mesh, np.asarray(at, dtype=float))
        points, cells = self.mesh.points, self.mesh.cells
        if cell is None:
            cell = int(np.linalg.norm(points[cells].mean(axis=1) - at, axis=1).argmin())
        return float(longest_edges(points[cells[[cell]]])[0])

    def checked(self, name: str, device: D) -> D:
        return self.problem.checked(name, device)

    def device_gradients(self, device: Device) -> Array:
        blocks = self.ports.device_weights(self.checked("device", device))[1:]
        return np.stack([self.equations.restrict(block) for block in blocks])

    def _arrays(self) -> dict[str, Array]:
        return self.problem.to_arrays() | {"base_flow": self.base_flow}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], backends: Any) -> Self:
        problem = FlowProblem.from_arrays(arrays)
        return cls(problem, _equations(problem, backends), arrays["base_flow"])


def linearize(
    problem: FlowProblem,
    sensors: Any = (),
    actuators: Any = (),
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
    start: FlowModel | None = None,
) -> System:
    """Check the devices, find the base flow, and linearise about it.

    ``start`` is a solved flow to begin from, on this mesh or on another of the same domain.
    """
    sensors, actuators = checked_layout(problem, sensors, actuators)
    backends = backends or Backends()
    progress = silent if progress is None else progress
    checkpoint = NoCheckpoint() if checkpoint is None else checkpoint
    solver = backends.create("linear_solver")
    resources = Resources.granted(backends.workers, product=solver.sparse_product)
    _check_mesh_fill(problem.mesh, problem.unknowns, solver)
    snapshots = problem.weighting.snapshots
    if snapshots is not None and snapshots.gives_mean and problem.supplied.velocity is None:
        with resources.in_use():
            problem = about_mean(problem, _equations(problem, backends), snapshots, progress)
    is_same = start is not None and all(
        getattr(start.problem, key) == getattr(problem, key)
        for key in ("mesh", "conditions", "supplied", "body_force")
    )
    equations = start.plane if start and is_same else _equations(problem, backends)
    if problem.supplied.velocity is not None:
        Newton(equations, solver, progress).check_memory()
    if problem.supplied.is_raw:
        with resources.in_use():
            problem = projected(problem, equations)
        equations = NavierStokes(problem, equations.discretization, equations.solver, 0.0)
    if (supplied := problem.supplied.velocity) is not None:
        progress(STAGE, statement(problem.supplied.facts["supplied"]))
        state = equations.restrict(supplied.T.ravel())
    elif (saved := checkpoint.load("base_flow")) and saved["state"].shape == (
        equations.space.size,
    ):
        progress(STAGE, "reused")
        state = saved["state"]
    else:
        cells = f"{len(problem.mesh.cells)} {problem.mesh.simplex.plural}"
        progress(STAGE, f"{cells}, {problem.unknowns} unknowns")
        newton = Newton(equations, solver, progress)
        newton.check_memory()
        with resources.in_use():
            state = _steady(problem, equations, newton, start, backends, checkpoint)
        state = as_on_first_rank(state)
        if is_same:  # One change of the Reynolds number is seldom the last.
            newton.keep_analysis()
        del newton  # Its analysis holds on to the memory of its factors.
        checkpoint.save("base_flow", {"state": state})
    if snapshots is not None:
        progress(STAGE, f"fitting the disturbances to {len(snapshots.times):,} snapshots")
    return FlowModel(problem, equations, state).with_devices(sensors, actuators)


def _equations(problem: FlowProblem, backends: Backends | None) -> NavierStokes:
    """Those of the base flow."""
    backends = backends or Backends()
    discretizer, solver = map(backends.create, ("discretizer", "linear_solver"))
    if problem.mesh.dimension not in discretizer.dimensions:
        raise InputError(
            f"backends.discretizer = {backends.discretizer!r} does not take "
            f"{problem.mesh.simplex.plural}. Choose 'scikit-fem'."
        )
    discretize = Revolved if problem.mesh.is_axisymmetric else discretizer.discretize
    return NavierStokes(problem, discretize(problem.mesh), solver, 0.0)


def _steady(
    problem: FlowProblem,
    equations: NavierStokes,
    newton: Newton,
    start: FlowModel | None,
    backends: Backends,
    checkpoint: Checkpoint,
) -> Array:
    """The steady flow, from the best first guess there is.

    That is ``start`` if given, else the flow on the problem's coarser mesh, else Stokes flow.
    """
    goal = float(problem.reynolds)
    if start is None and problem.coarser is not None:
        try:
            coarse = linearize(evolve(problem.coarser, reynolds=goal), backends=backends)
            start = cast(FlowModel, coarse.model)
        except ConvergenceError:
            start = None  # This mesh may resolve what the coarser one could not.
    if start is None:
        return newton.follow(goal, None, checkpoint)
    if start.plane is equations:
        return newton.follow(goal, (start.base_flow, start.reynolds), checkpoint)
    velocity = interpolation(start.mesh, problem.mesh.nodes) @ start.base_velocity
    guess = equations.restrict(velocity.T.ravel())
    arrived = start.reynolds == goal
    state = newton.correct(guess, start.reynolds, GOAL_TOLERANCE if arrived else WAYPOINT_TOLERANCE)
    if state is None:
        return newton.follow(goal, None, checkpoint)
    return state if arrived else newton.follow(goal, (state, start.reynolds), checkpoint)


def _check_mesh_fill(mesh: Mesh, unknowns: int, solver: LinearSolver) -> None:
    """The mesh's own graph has the shape that decides the fill, at a twentieth of the size."""
    points = len(mesh.points)
    if mesh.dimension < 3 or points < _FEW_POINTS:
        return
    corners = by_rows(mesh.cells, points)
    fill = solver.predict_fill(solver.analyze(sparse.csr_array(corners.T @ corners)))
    least = None if fill is None else _LEAST_SHARE * fill * (unknowns / points) ** 2
    check_fill(unknowns, least, is_least=True)
