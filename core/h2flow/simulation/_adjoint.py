"""The gradient of a nonlinear run by its controller: the discrete adjoint of the time stepper.

One sweep backwards through the steps that ``March`` took gives the derivative by every entry of the
controller, for about the price of the run. It is exact for those steps, with their limit, delay,
noise and implicit cells. How a step was divided, and which cells were implicit, count as fixed.
"""

import math
from collections import defaultdict
from collections.abc import Generator, Iterator
from functools import cache, partial

import numpy as np
from attrs import define, field

from h2flow._runtime import Array, ComputationError, check_cancelled
from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace
from h2flow.loops import Controller
from h2flow.mesh import shape_gradients, shapes
from h2flow.models import TURNING, FlowModel, flow_of
from h2flow.simulation._march import March
from h2flow.simulation._options import NonlinearOptions, limit_of
from h2flow.simulation._patch import Correction, Patch
from h2flow.simulation._plant import energy_at
from h2flow.simulation._stepper import Step, Stepper, reduced_law
from h2flow.simulation._timing import step_and_count

CHECKPOINT_SIZE = 25  # A copy of the march takes about as much memory as this many taped steps.


class TapedRun:
    """A run with a continuous controller that is on from the start, kept for its gradient.

    The run is cut into segments, each with a copy of the march at its start. The latest segments
    keep their steps too, as far as ``memory`` bytes allow, and the others are run again when the
    sweep reaches them. Beyond those bytes, its memory grows as the root of the number of steps.

    Attributes:
        time: The times, from 0. ``energy``, ``y`` and ``q`` have a row for each.
        time_step: The interval between them.
        failure: Why the run stopped early, or None.
    """

    def __init__(
        self,
        workspace: Workspace,
        controller: Controller,
        options: NonlinearOptions,
        spectrum: Spectrum | None,
        state: Array,
        memory: float,
    ) -> None:
        assert controller.sample_time is None
        assert not options.switch_on
        self._workspace, self._controller = workspace, controller
        limit = limit_of(options.actuator_limit, controller)
        self._limit = np.inf if limit is None else limit
        self._segments: list[_Segment] = []
        self.failure: str | None = None
        model = flow_of(workspace.system)
        self.time_step, steps = step_and_count(model, options, spectrum)
        march = March(workspace, controller, options, self.time_step, state)
        self._first, energy_of, rows = march.now, energy_at(model), []
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                for each in self._taped(march, steps, memory):
                    rows.append((each.now.time, energy_of(each.now), each.reading(), each.now.q))
        except ComputationError as error:
            self.failure = str(error)
        self.time, self.energy, self.y, self.q = map(np.array, zip(*rows, strict=True))

    def _taped(self, march: March, steps: int, memory: float) -> Iterator[March]:
        yield march
        span = math.isqrt(CHECKPOINT_SIZE * steps)
        for done in range(0, steps, span):
            self._segments.append(_Segment(march.fork(), min(span, steps - done)))
            march = yield from self._segments[-1].run()
            for old in self._segments:
                if sum(each.size for each in self._segments) > memory:
                    old.tape, old.size = [], 0

    def gradient(self, by_energy: Array, by_q: Array) -> tuple[Array, Array, Array, Array]:
        """Of a function with these derivatives by ``energy`` and ``q``. It uses the tape up.

        It is taken by the four matrices of ``z' = (A - Baw C) z + B y + Baw q``, ``q = clip(C z)``,
        in that order. The controller's D must be zero.
        """
        assert self.failure is None
        assert not self._controller.D.any()
        make_law = partial(reduced_law, self._controller)
        system, plant = self._workspace.system, self._workspace.dynamics
        stepper = cache(lambda length: Stepper(system, plant, length, self._first, make_law))
        sweep, row = _Sweep(self._workspace, self._controller, self._limit), len(self.time) - 1
        while self._segments:
            segment = self._segments.pop()
            for _ in () if segment.tape else segment.run():
                pass
            for step in reversed(segment.tape):
                check_cancelled()
                if self.time[row] - step.end < step.length / 2:
                    sweep.back(step, stepper(step.length), by_energy[row], by_q[row])
                else:  # It is an earlier part of a step that was divided.
                    sweep.back(step, stepper(step.length), 0.0, 0.0)
                row -= step.start - self.time[row - 1] < step.length / 2
        return sweep.gradient


@define(eq=False)
class _Segment:
    """A number of whole steps from a march, which stays as it is. ``size`` is the tape's bytes."""

    start: March
    steps: int
    tape: list[Step] = field(factory=list)
    size: int = 0

    def run(self) -> Generator[March, None, March]:
        tape: list[Step] = []

        def record(step: Step) -> None:
            while tape and tape[-1].start >= step.start:  # The march has taken those back.
                tape.pop()
            tape.append(step)

        march = self.start.fork(record)
        for _ in range(self.steps):
            check_cancelled()
            march.advance()
            yield march
        arrays = [step.velocity for step in tape]
        for correction in filter(None, (step.correction for step in tape)):
            arrays += [correction.velocity, correction.defect]
        self.tape, self.size = tape, sum({id(each): each.nbytes for each in arrays}.values())
        return march


@define(eq=False)
class _Owed:
    """The derivatives by what one instant gives to later steps, as far as the sweep has come."""

    x: Array
    z: Array
    forces: Array  # By the nonlinear term of the equations.
    reading: Array  # By that of the readings.
    momentum: Array
    velocity: Array | float = 0.0


class _Sweep:
    """``Stepper.advance``, transposed line by line."""

    def __init__(self, workspace: Workspace, controller: Controller, limit: Array | float) -> None:
        self._system, self._dual, self._limit = workspace.system, workspace.dynamics.H, limit
        self._model = model = flow_of(self._system)
        self._convection = _Convection(model)
        self._basis = model.problem.space.basis[: model.plane.split]
        self._order, (inputs, sensors) = controller.order, controller.D.shape
        A, B, Baw = (np.zeros((self._order, size)) for size in (self._order, sensors, inputs))
        self.gradient = A, B, Baw, np.zeros((inputs, self._order))
        self._owed = [self._nothing() for _ in range(2)]  # The latest instant first.
        self._readings: defaultdict[float, Array] = defaultdict(lambda: np.zeros(sensors))
        self._patch: Patch | None = None
        self._shift = 0.0  # That of the patch.
        self._by_patch_velocity: Array | float = 0.0

    def _nothing(self) -> _Owed:
        x, forces, momentum = np.zeros((3, self._system.unknowns))
        return _Owed(x, np.zeros(self._order), forces, np.zeros(len(self._system.C)), momentum)

    def back(self, step: Step, stepper: Stepper, by_energy: float, by_q: Array | float) -> None:
        system, law, shift = self._system, stepper.law, stepper.shift
        assert law is not None
        new, now = self._owed
        self._owed = [now, self._nothing()]
        back = now if step.is_first else self._owed[1]
        x, q = self._through_nodes(new, step.velocity.astype(float), by_energy)
        z, reading = new.z, self._readings.pop(step.end, np.zeros(len(system.C)))
        x += reading @ system.C
        q += by_q + (0 if system.D is None else reading @ system.D)
        if step.is_first:
            now.x -= x / 2
            now.z -= z / 2
            x, z = 1.5 * x, 1.5 * z
        if step.correction is not None:
            self._through_patch(step.correction, shift, x, now, back)

        q += x @ stepper.response + z @ (law.from_q + step.share * law.from_y @ stepper.sensed)
        is_free = np.abs(step.q) < self._limit
        loop = np.eye(len(q)) - stepper.coupling(step.share).T * is_free
        wish = is_free * np.linalg.solve(loop, q)
        z = z + wish @ law.C
        y, past = z @ law.from_y, z @ law.free(np.eye(self._order))
        for total, signal in zip(self.gradient, (step.z, step.y, step.q), strict=False):
            total += np.outer(past / shift, signal)
        self.gradient[3][:] += np.outer(wish, step.z)
        now.z += 4 / 3 * past
        back.z -= past / 3
        for time, weight in step.earlier.items():
            self._readings[time] += weight * y

        x += step.share * y @ system.C
        forces = self._dual.solve_open(complex(shift), -x[:, None])[:, 0]
        reading = reading + step.share * y
        for owed, convected, carried in ((now, 2, 4 / 3), (back, -1, -1 / 3)):
            owed.forces += convected * forces
            owed.reading += convected * reading
            owed.momentum += carried * shift * forces

    def _through_nodes(self, owed: _Owed, velocity: Array, by_energy: float) -> tuple[Array, Array]:
        """All that is owed to an instant, as derivatives by its x and its q."""
        model, size, nodal = self._model, self._model.plant.unknowns, len(velocity)
        tests = self._basis @ owed.forces[:size] + model.sensing.test[:nodal] @ owed.reading
        values = np.zeros(len(model.actuation.lifting))
        if by_energy:
            values[:nodal] = by_energy * velocity
            values = model.equations.whole_mass(values)
        values[:nodal] += owed.velocity - self._convection(velocity, tests)
        x = owed.x + self._dual.mass(owed.momentum[:, None])[:, 0]
        x[:size] += model.equations.restrict(values)
        actual, has_lag = values @ model.actuation.lifting, model.bandwidths > 0
        x[model.disturbed.unknowns :] += actual[has_lag]
        return x, np.where(has_lag, 0, actual)

    def _through_patch(
        self, correction: Correction, shift: float, x: Array, now: _Owed, back: _Owed
    ) -> None:
        patch, cells = self._patch, correction.cells
        if patch is None or shift != self._shift or not np.array_equal(patch.cells, cells):
            patch = self._patch = Patch(self._system, cells, correction.velocity, shift)
            self._shift, self._in_patch = shift, _Convection(self._model, cells)
            self._patch_basis = self._basis[:, patch.unknowns]
        elif patch.velocity is not correction.velocity:
            patch.renew(correction.velocity)
        own = patch.unknowns
        force = patch.solve(x[own], adjoint=True)
        defect = force @ patch.derivative
        x[own] += defect
        now.x[own] -= 2 * defect
        back.x[own] += defect
        # J(v) d is symmetric in v and d, so its derivative by the velocity v is J(d).
        nodal = self._patch_basis @ correction.defect, self._patch_basis @ force
        self._by_patch_velocity = self._by_patch_velocity - self._in_patch(*nodal)
        if correction.is_fresh:
            now.velocity, self._by_patch_velocity = self._by_patch_velocity, 0.0


class _Convection:
    """The derivative of ``(tests, u . grad u)`` by u, over some cells, with both at all nodes."""

    def __init__(self, model: FlowModel, cells: Array | slice = slice(None)) -> None:
        mesh = model.mesh
        points, weights = mesh.simplex.rule(3 + mesh.is_axisymmetric)
        self._shapes, self._tests = shapes(points), weights[:, None] * shapes(points)
        # All cells share the slopes along their barycentric coordinates, the first left out.
        along = np.linalg.inv(mesh.barycentric_gradients[0, 1:])
        self._slopes = np.moveaxis(shape_gradients(mesh, 0, points) @ along, -1, 0).copy()
        metric = mesh.barycentric_gradients[cells, 1:] * mesh.volumes[cells, None, None]
        self._metric = np.ascontiguousarray(metric.transpose(1, 2, 0))
        components = len(mesh.nodes) * np.arange(len(model.problem.components))[:, None, None]
        self._places = np.ascontiguousarray(mesh.cell_nodes[cells].T + components)
        self._girths, self._areas = self._shapes @ mesh.girths[self._places[0]], mesh.volumes[cells]
        self._is_axisymmetric = mesh.is_axisymmetric

    def __call__(self, velocity: Array, tests: Array) -> Array:
        """Indices: i and j are directions, k coordinates, p points and c cells."""
        nodal, weights = velocity.take(self._places), self._tests @ tests.take(self._places)
        flow, local, d = self._shapes @ nodal, np.zeros(nodal.shape), len(self._slopes)
        if self._is_axisymmetric:
            local += (
                self._shapes.T @ np.einsum("ijk,ipc,kpc->jpc", TURNING, weights, flow) * self._areas
            )
            weights *= self._girths
        flux = np.einsum("kjc,jpc->kpc", self._metric, flow[:d])
        strain = np.einsum("ipc,ikpc->kpc", weights, self._slopes @ nodal[:, None])
        local[:d] += self._shapes.T @ np.einsum("kjc,kpc->jpc", self._metric, strain)
        for slopes, along in zip(self._slopes, flux, strict=True):
            local += slopes.T @ (weights * along)
        return np.bincount(self._places.ravel(), local.ravel(), len(velocity))
