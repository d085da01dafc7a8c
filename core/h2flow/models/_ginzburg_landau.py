"""The linear Ginzburg-Landau equation, the usual one-dimensional model of a wake."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from attrs import evolve
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from h2flow._runtime import MAX_ELEMENTS, Array, InputError, Sparse, check_count, is_number
from h2flow.mesh import MOST_HALVINGS, by_rows, gauss_points
from h2flow.models._density import Density, on_line
from h2flow.models._devices import NARROWEST, Actuator, D, Device, Sensor
from h2flow.models._disturbance import Disturbance, Weighting, own_weights
from h2flow.models._model import Model, Ports
from h2flow.system import System, Weight, smoothed

END, LINE_WIDTH = 25.0, 0.4  # Half the length of the domain, and a device's default sigma.
_SIGMAS, _POINTS = 9, 8  # A Gaussian is below rounding beyond 9 sigmas; Gauss points for each one.
ADVECTION, DIFFUSION = 2 + 0.4j, 1 - 1j
LINE_SENSORS, LINE_ACTUATORS = (Sensor(1.0),), (Actuator(-1.0),)


class LineModel(Model):
    """Equal quadratic elements on [-25, 25]. The unknowns are q at the inner nodes, in order."""

    kind = "ginzburg-landau"
    dimension = 1

    def __init__(self, mu0: float, elements: int) -> None:
        if not is_number(mu0):
            raise InputError(f"mu0 = {mu0!r} must be a finite number.")
        self.mu0, self.elements = float(mu0), int(elements)
        self._step = 2 * END / self.elements
        self._corners = np.linspace(-END, END, self.elements + 1)
        x, weights = gauss_points(self._corners, 4)
        values, slopes = self._shapes(x)
        tests = values.T @ sparse.diags_array(weights)
        growth = sparse.diags_array(self._growth(x))
        stiffness = slopes.T @ sparse.diags_array(weights) @ slopes
        A = sparse.csr_array(tests @ (growth @ values - ADVECTION * slopes) - DIFFUSION * stiffness)
        mass = tests @ values
        E = sparse.csr_array((mass + mass.T) / 2)
        A.sort_indices()
        E.sort_indices()
        energy, none = Weight(E, name="E"), np.zeros((E.shape[0], 0))
        self._energy, self._stiffness = energy, stiffness
        self._weigh(System(A, E, none, none.T, energy, energy), Weighting())

    def _growth(self, x: Array) -> Array:
        return self.mu0 - 0.04 - 0.005 * x**2

    def weighted(self, weighting: Weighting) -> Self:
        """The model, which has white noise and weighs the energy, with this weighting instead."""
        model = copy(self)
        model._weigh(self.plant, weighting)
        return model

    def _smoothed(self, length: float) -> Weight:
        matrix = self.plant.E + length**2 * self._stiffness
        bands = [np.pad(matrix.diagonal(k), (k, 0)) for k in (2, 1, 0)]
        solve = partial(cho_solve_banded, (cholesky_banded(bands), False), check_finite=False)
        return smoothed(self._energy, self._energy, solve, self.plant.unknowns)

    def weak_form(self, key: str, function: Callable[[Array], Any]) -> Array:
        """The integrals of a function of x with each shape function."""
        x, weights = gauss_points(self._corners, _POINTS)
        try:
            return self._shapes(x)[0].T @ (weights * function(x))
        except (TypeError, ValueError):
            raise InputError.about(key, "must give a number for each entry of x.") from None

    def _shapes(self, x: Array) -> list[Sparse]:
        """The values and the slopes of the shape functions, a row for each x."""
        cells = np.minimum(((x + END) / self._step).astype(int), self.elements - 1)
        t = (x + END) / self._step - cells
        values = np.array([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)])
        slopes = np.array([4 * t - 3, 4 - 8 * t, 4 * t - 1]) / self._step
        nodes, count = np.add.outer(2 * cells, np.arange(3)), 2 * self.elements + 1
        return [by_rows(nodes, count, local.T)[:, 1:-1] for local in (values, slopes)]

    def connect(self) -> Ports:
        none = np.zeros((self.plant.unknowns, 0))
        B, C = (
            np.hstack([none, *(self._probe(device)[0] for device in group)])
            for group in (self.actuators, self.sensors)
        )
        unrelated = np.zeros((C.shape[1], B.shape[1]))
        return Ports(B, np.ascontiguousarray(C.T), unrelated, unrelated)

    def device_gradients(self, device: Device) -> Array:
        return self._probe(self.checked("device", device))[1:]

    def _probe(self, device: Device) -> Array:
        """A checked device's vector, and its derivative: 2 x N x 1."""
        (at,), width = device.at or (0.0,), device.width
        if not width:
            return np.stack([m.toarray().T for m in self._shapes(np.array([at]))])
        sigmas = np.clip(at + width * np.arange(-_SIGMAS, _SIGMAS + 1), -END, END)
        inside = self._corners[(self._corners > sigmas[0]) & (self._corners < sigmas[-1])]
        x, weights = gauss_points(np.union1d(sigmas, inside), _POINTS)
        bell = weights * np.exp(-(((x - at) / width) ** 2) / 2)
        values = self._shapes(x)[0].T
        return np.stack([values @ bell, values @ (bell * (x - at) / width**2)])[..., None]

    def checked(self, name: str, device: D) -> D:
        if not device.is_default_kind:
            raise InputError(
                f"{name}.kind = '{device.kind}' needs a flow: Ginzburg-Landau has no walls."
            )
        assert device.at is not None
        if len(device.at) != 1 or not self.contains(device.at):
            raise InputError(
                f"{name}.at = {list(device.at)} must be [x], with x between {-END:g} and {END:g}."
            )
        if device.components is not None:
            raise InputError(f"{name}.components does not apply: Ginzburg-Landau has one field.")
        if device.width and device.width < NARROWEST * self._step:
            raise InputError(f"{name}.width = {device.width} is too narrow: 0 is a point.")
        return evolve(device, width=LINE_WIDTH if device.width is None else device.width)

    @property
    def nodes(self) -> Array:
        return np.linspace(-END, END, 2 * self.elements + 1)[:, None]

    @property
    def description(self) -> str:
        return f"Ginzburg-Landau equation at μ₀ = {self.mu0:g}"

    @property
    def cells(self) -> dict[str, Array]:
        return {"line3": 2 * np.arange(self.elements)[:, None] + [0, 2, 1]}  # The middle is last.

    def _density(self, region: str | None) -> Density:
        return on_line(self.nodes)

    def nodal_values(self, state: Array, inputs: Array | None = None) -> Array:
        state = state[: self.plant.unknowns]
        end = np.zeros_like(state[:1])
        return np.concatenate([end, state, end])[:, None]

    @property
    def components(self) -> tuple[str, ...]:
        return ("q",)

    def from_nodal_values(self, values: Array, project: bool) -> tuple[Array, Array]:
        return values[1:-1, 0], np.zeros(len(self.bandwidths))

    def base_fields(self) -> dict[str, Array]:
        return {"growth": self._growth(self.nodes[:, 0])}

    def contains(self, at: Any) -> bool:
        return self.wall_distance(at) > 0

    def wall_distance(self, at: Any, *, walls_only: bool = True) -> float:
        return END - abs(float(np.ravel(at)[0]))

    def mesh_size(self, at: Any) -> float:
        return self._step

    def _arrays(self) -> dict[str, Array]:
        return {"mu0": np.array(self.mu0), "elements": np.array(self.elements)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], backends: Any) -> Self:
        model = cls(float(arrays["mu0"]), int(arrays["elements"]))
        return model.weighted(Weighting.from_arrays(arrays))


def ginzburg_landau(
    mu0: float = 0.41,
    elements: int = 120,
    sensors: Iterable[Sensor] = LINE_SENSORS,
    actuators: Iterable[Actuator] = LINE_ACTUATORS,
    *,
    refine: int = 0,
    disturbance: Mapping[str, Any] | None = None,
    Bd: Any = None,
    W: Any = None,
    Cz: Any = None,
    Q: Any = None,
) -> System:
    """The linear Ginzburg-Landau equation, a small one-dimensional model of a wake.

    It is ``q' = -(2 + 0.4j) q_x + (1 - j) q_xx + (mu0 - 0.04 - 0.005 x^2) q`` on [-25, 25], with q
    = 0 at both ends. Disturbances act everywhere, and the cost is the integral of ``|q|^2``.

    Args:
        mu0: The growth parameter. The system is unstable above 0.3977.
        elements: The number of equal quadratic elements, from 2 to 1,000,000. There are
            ``2 * elements - 1`` unknowns.
        sensors: The sensors, one for each row of C. The default is a Gaussian of peak 1 and sigma
            0.4 at x = 1.
        actuators: The actuators, one for each column of B. The default is such a Gaussian at x =
            -1.
        refine: How often to halve every element.
        disturbance: Any of the keys ``length`` and ``time``. This and the following are as in
            ``flow``, with functions of x alone.
        Bd: Your own disturbances.
        W: Their covariance, in place of Bd.
        Cz: Your own output for the cost.
        Q: The weight on the state, in place of Cz.

    Returns:
        The system, which is complex.

    Raises:
        InputError: If an argument is invalid, or a device lies outside the domain or names
            components.
    """
    check_count("elements", elements, 2, MAX_ELEMENTS)
    check_count("refine", refine, 0, min(MOST_HALVINGS, int(np.log2(MAX_ELEMENTS / elements))))
    model, keys = LineModel(mu0, elements * 2**refine), Disturbance.of(disturbance)
    keys.refuse_snapshots("the Ginzburg-Landau equation")
    size = model.plant.unknowns
    own = own_weights({"Bd": Bd, "W": W, "Cz": Cz, "Q": Q}, size, size, model.weak_form)
    weighting = Weighting(length=keys.length, time=keys.time, own=own)
    return model.weighted(weighting).with_devices(sensors, actuators)
