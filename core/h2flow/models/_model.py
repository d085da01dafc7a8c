"""What every ``system.model`` offers to reports, simulations and placement.

A model joins its plant and its devices in one system. The plant's unknowns come first, then the
states of any filter that colours the disturbances, and last one for each actuator with a bandwidth.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from enum import Flag, auto
from typing import Any, ClassVar, Self

import numpy as np
from attrs import asdict, evolve, frozen
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.models._density import Density
from h2flow.models._devices import Actuator, D, Device, Sensor, as_devices, bandwidths_of
from h2flow.models._disturbance import Weighting
from h2flow.models._problem import FlowProblem
from h2flow.models._walls import Spot
from h2flow.system import (
    Filter,
    Filtered,
    System,
    Weight,
    padded,
    with_correlation_time,
    with_filter,
)

FORMAT = 1  # The version of what ``to_arrays`` returns.


class Ability(Flag):
    """What a model can do beyond the methods of ``Model``. Ask with ``can``.

    Attributes:
        BASE_FLOW: It is linearised about a flow, and has ``reynolds`` and ``base_summary``. Its
            fields can be drawn, with ``mesh``, ``outlines``, ``base_velocity`` and ``vorticity``.
        STEADY: That flow solves its own steady equations, so it has ``at_reynolds`` and ``forces``.
        TIME_STEPPING: Its nonlinear equations can be stepped in time, with ``nonlinear``, ``rate``
            and ``forces``.
    """

    BASE_FLOW = auto()
    STEADY = auto()
    TIME_STEPPING = auto()


@frozen(eq=False)
class Ports:
    """How devices meet a plant, in terms of the actuators' actual values a.

        E x' = A x + forces a,    y = readings x + on_value a + on_rate a'

    Attributes:
        cost_root: With ``cost_direct``, the weighed output ``cost_root x + cost_direct a``. Both
            are None if the cost does not depend on a.
    """

    forces: Array
    readings: Array
    on_value: Array
    on_rate: Array
    cost_root: Sparse | None = None
    cost_direct: Array | None = None


class Model(ABC):
    """The equations and geometry behind a system. It is never changed once a system holds it.

    Below, N is the number of unknowns, n that of the nodes, and k that of a device's components.

    Attributes:
        kind: The name under which the model is saved.
        dimension: The number of coordinates of a position.
        abilities: What it can do beyond the methods here.
        sensors: The sensors behind C, with their defaults filled in.
        actuators: The actuators behind B, likewise.
        plant: A, E, W and Q, as a system with no devices, under white noise.
        weighting: The disturbances' colour, and any weights of the user's own.
        disturbed: The plant under those disturbances, with the states of their filter.
    """

    kind: ClassVar[str]
    dimension: int
    abilities: Ability = Ability(0)
    sensors: tuple[Sensor, ...] = ()
    actuators: tuple[Actuator, ...] = ()
    plant: System
    weighting: Weighting
    disturbed: System

    def __repr__(self) -> str:
        return f"<{self.description}>"

    def _weigh(self, plant: System, weighting: Weighting) -> None:
        """Set ``plant``, ``weighting`` and ``disturbed``."""
        own = weighting.own
        self.plant = plant = evolve(plant, W=own.get("W", plant.W), Q=own.get("Q", plant.Q))
        self.weighting = weighting
        if (fit := weighting.shaping) is not None:
            W = Weight(factor=fit.noise, name="W")
            plant = with_filter(plant, Filter(fit.coupling, fit.block, W))
        if weighting.length:
            plant = evolve(plant, W=self._smoothed(weighting.length), bare=plant)
        self.disturbed = with_correlation_time(plant, weighting.time)

    @abstractmethod
    def _smoothed(self, length: float) -> Weight:
        """The plant's W for disturbances of this correlation length."""

    def with_correlation(self, length: float, time: float) -> System:
        """As ``System.with_disturbance``."""
        model = copy(self)
        model._weigh(self.plant, Weighting(length=length, time=time, own=self.weighting.own))
        return model.with_devices()

    def with_devices(self, sensors: Any = None, actuators: Any = None) -> System:
        """The same plant with other devices. The two systems share their factorisations.

        Args:
            sensors: The new sensors, or None to keep the present ones.
            actuators: The new actuators, or None to keep the present ones.
        """
        model = copy(self)
        model.sensors, model.actuators = checked_layout(
            self,
            self.sensors if sensors is None else sensors,
            self.actuators if actuators is None else actuators,
        )
        return evolve(assembled(self.disturbed, model._ports(), model.bandwidths), model=model)

    @property
    def devices(self) -> dict[str, Sequence[Sensor | Actuator]]:
        return {"sensors": self.sensors, "actuators": self.actuators}

    @property
    def bandwidths(self) -> Array:
        """For each column of B, its actuator's bandwidth, or 0 if that has no lag."""
        return bandwidths_of(self.actuators)

    def actual(self, state: Array, inputs: Array) -> Array:
        """The actuators' values: the inputs, or for those with a bandwidth their lags' states."""
        values = np.array(inputs, np.result_type(state, inputs))
        values[self.bandwidths > 0] = state[self.disturbed.unknowns :]
        return values

    def ports_of(self, sensors: Sequence[Sensor], actuators: Sequence[Actuator]) -> Ports:
        """How other devices would meet the plant. They must be valid: nothing is checked."""
        model = copy(self)
        model.sensors, model.actuators = tuple(sensors), tuple(actuators)
        return model._ports()

    def _ports(self) -> Ports:
        """Those of ``connect``, for the plant with its filter."""
        ports = self.connect()
        if not (count := self.disturbed.filter_states):
            return ports
        root, size = ports.cost_root, self.plant.unknowns
        if root is not None:
            root = root @ sparse.eye_array(size, size + count)
        forces = np.pad(ports.forces, ((0, count), (0, 0)))
        readings = np.hstack([ports.readings, self._filter_readings(len(ports.readings))])
        return evolve(ports, forces=forces, readings=readings, cost_root=root)

    def _filter_readings(self, signals: int) -> Array:
        """What the connected sensors read of the filter's states."""
        return np.zeros((signals, self.disturbed.filter_states))

    def spots(self, device: Sensor | Actuator) -> list[Spot]:
        """The pieces of wall that a checked device covers. A jet has one for each slot."""
        return []

    @abstractmethod
    def connect(self) -> Ports:
        """How this model's devices meet its plant. It is called once, on a fresh copy."""

    def check_together(self, sensors: Sequence[Sensor], actuators: Sequence[Actuator]) -> None:  # noqa: B027
        """Raise an ``InputError`` if devices that are each valid do not go together."""

    @abstractmethod
    def device_gradients(self, device: Device) -> Array:
        """dimension x N x k: the exact derivatives, by its position, of its part of B or C^T."""

    @property
    def bounds(self) -> Array:
        """dimension x 2: the least and the greatest of each coordinate."""
        return np.column_stack([self.nodes.min(axis=0), self.nodes.max(axis=0)])

    def to_arrays(self) -> dict[str, Array]:
        """Plain arrays from which ``system_from_arrays`` rebuilds the system without solving."""
        devices = [[asdict(d) for d in group] for group in (self.sensors, self.actuators)]
        header = {"format": FORMAT, "kind": self.kind, "devices": json.dumps(devices)}
        arrays = self._arrays() | self.weighting.to_arrays()
        return {key: np.array(value) for key, value in header.items()} | arrays

    def base_fields(self) -> dict[str, Array]:
        """The state that the model is linearised about, as values at the nodes by name."""
        return {}

    def density(self, weight: Weight, region: str) -> Density | None:
        """Where a state's energy lies. None unless ``weight`` is the energy in the named region.

        Under a correlation length or time, W weighs the white noise before its filters.
        """
        size, time = self.plant.unknowns, self.disturbed.correlation_time
        if isinstance(weight.matrix, Filtered):
            density = evolve(self._density(None), source=weight.matrix.filter.T)
        elif region == "disturbance_region" and time and weight.factor is None:
            coupling = sparse.csr_array(self.disturbed.A[:size, size:]) * time
            source = coupling.power(-1) @ sparse.eye_array(coupling.shape[1], weight.size, k=size)
            density = evolve(self._density(region), source=source)
        else:
            density = self._density(region)
            density.sampling.resize(density.sampling.shape[0], weight.size)  # For further states.
        return density if density.is_rule_for(weight) else None

    @abstractmethod
    def _density(self, region: str | None) -> Density:
        """That of the energy in a region, by its key, or with None everywhere."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The equations and their parameter, in a few words."""

    @property
    @abstractmethod
    def cells(self) -> dict[str, Array]:
        """Each cell's nodes, under meshio's name for the kind of cell."""

    @abstractmethod
    def _arrays(self) -> dict[str, Array]: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Mapping[str, Array], backends: Any) -> Self: ...

    @abstractmethod
    def checked(self, name: str, device: D) -> D:
        """The device with this model's defaults filled in, or an ``InputError`` about ``name``."""

    @property
    @abstractmethod
    def nodes(self) -> Array:
        """The coordinates of the nodes, n x dimension."""

    @abstractmethod
    def nodal_values(self, state: Array, inputs: Array | None = None) -> Array:
        """A perturbation's values at the nodes: n x components, with a third axis for a block.

        Given the ``inputs`` q that go with the state, they include the motion of the walls.
        """

    @property
    @abstractmethod
    def components(self) -> tuple[str, ...]:
        """The names of the columns of ``nodal_values``."""

    @abstractmethod
    def from_nodal_values(self, values: Array, project: bool) -> tuple[Array, Array]:
        """The plant's unknowns, and the actuators' values as far as the walls show them."""

    @abstractmethod
    def contains(self, at: Any) -> bool:
        """Whether the position lies in the domain."""

    @abstractmethod
    def wall_distance(self, at: Any, *, walls_only: bool = True) -> float:
        """The distance to the nearest wall, or to any boundary. It is negative outside."""

    @abstractmethod
    def mesh_size(self, at: Any) -> float:
        """The longest side of the cell at, or else nearest to, the position."""


def checked_layout(
    geometry: Model | FlowProblem, sensors: Any, actuators: Any
) -> tuple[tuple[Sensor, ...], tuple[Actuator, ...]]:
    """The devices, if each is valid on a model or a flow problem, and all are together."""

    def each(kind: type[D], name: str, given: Any) -> tuple[D, ...]:
        devices = enumerate(as_devices(kind, given))
        return tuple(geometry.checked(f"{name}[{i}]", device) for i, device in devices)

    layout = each(Sensor, "sensors", sensors), each(Actuator, "actuators", actuators)
    geometry.check_together(*layout)
    return layout


def assembled(plant: System, ports: Ports, bandwidths: Array) -> System:
    """An actuator follows ``a' = bandwidth (q - a)``, or ``a = q`` where its bandwidth is 0."""
    lagged, rates = bandwidths > 0, bandwidths[bandwidths > 0]
    assert not ports.on_rate[:, ~lagged].any()
    D = ports.on_value * ~lagged + ports.on_rate * bandwidths
    Q, Dz = _cost(plant.Q, ports, lagged)
    system = evolve(plant, B=ports.forces, C=ports.readings, Q=Q, D=D if D.any() else None, Dz=Dz)
    if not lagged.any():
        return system
    coupling = sparse.csr_array(ports.forces[:, lagged])
    return evolve(
        system,
        A=sparse.block_array(
            [[plant.A, coupling], [None, sparse.diags_array(-rates)]], format="csr"
        ),
        E=sparse.block_diag([plant.E, sparse.eye_array(len(rates))], format="csr"),
        B=np.vstack([ports.forces * ~lagged, np.diag(bandwidths)[lagged]]),
        C=np.hstack([ports.readings, (ports.on_value - ports.on_rate * bandwidths)[:, lagged]]),
        W=padded(plant.W, len(rates)),
        Q=padded(Q, len(rates)) if ports.cost_root is None else Q,
        bare=plant.bare or plant,
    )


def _cost(Q: Weight, ports: Ports, lagged: Array) -> tuple[Weight, Array | None]:
    """Q, and Dz. What a lag's state holds is weighed there, and the rest through Dz."""
    if ports.cost_root is None or ports.cost_direct is None:
        return Q, None
    Cz, matrix, Dz = ports.cost_root, Q.matrix, ports.cost_direct * ~lagged
    if lagged.any():
        held = ports.cost_direct[:, lagged]
        if matrix is not None:
            cross, own = sparse.csr_array(Cz.T @ held), sparse.csr_array(held.T @ held)
            matrix = sparse.block_array([[matrix, cross], [cross.T, own]], format="csr")
        Cz = sparse.hstack([Cz, sparse.csr_array(held)], format="csr")
    held_as = {"factor": Cz.T} if matrix is None else {"matrix": matrix, "exact_root": Cz.T}
    return Weight(**held_as, name=Q.name), Dz if Dz.any() else None
