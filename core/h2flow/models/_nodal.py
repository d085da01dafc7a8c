"""Fields as users hold them, with a row for each node: from a state or a gain, and back."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from attrs import field, fields, frozen
from scipy import sparse
from scipy.sparse.linalg import cg

from h2flow._plotting import Axes, report
from h2flow._runtime import Array, ConvergenceError, InputError, check_word, short_repr
from h2flow.models._kinds import model_of
from h2flow.system import System


@frozen(eq=False, repr=False)
class OfSystem:
    """A result that holds states, and so needs its system to show them as fields.

    The public function that returns it, or ``load``, fills that in. It is neither saved nor
    pickled: a system is large, and may hold factorisations.
    """

    system: System | None = field(default=None, kw_only=True)

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {f.alias: getattr(self, f.name) for f in fields(type(self)) if f.name != "system"}
        return partial(type(self), **kept), ()


def system_of(result: Any) -> System:
    if result.system is None:
        raise InputError(
            f"This {type(result).__name__} was pickled or copied without its system, so it has no "
            "fields. Give it one with attrs.evolve(result, system=system)."
        )
    return result.system


@frozen(eq=False)
class NodalField:
    """Values at the nodes of a system's mesh. ``to_field`` makes one of a state.

    Make one yourself to plot any array with a row for each node, or a function of the coordinates.

    Attributes:
        system: The system on whose nodes it lies.
        values: A row for each of ``points``, real or complex. It has one column for a scalar. For a
            flow's velocity they are u and v, and w if the perturbations have it.
        title: The title of its plot.
        label: The label of the colour bar, or on a line of the vertical axis.
        is_mode: Whether its size and phase mean nothing. Its plot is then scaled to a peak of 1.

    Raises:
        InputError: If the values are not finite numbers, with a row for each node.
    """

    system: System
    values: Array = field()
    title: str = ""
    label: str = field(default="", kw_only=True)
    is_mode: bool = field(default=False, kw_only=True)

    __repr__ = short_repr("values", title=lambda self: self.title or None)

    def __attrs_post_init__(self) -> None:
        _check_system(self.system)
        object.__setattr__(self, "values", _at_points(self.points, self.values))

    @property
    def points(self) -> Array:
        """The nodes' coordinates, a row for each. For matrices, the numbers of the unknowns."""
        model = self.system.model
        return np.arange(self.system.unknowns)[:, None] if model is None else model.nodes

    def plot(
        self,
        ax: Axes | None = None,
        *,
        component: str | None = None,
        window: Sequence[float] | None = None,
        plane: str | tuple[str, float] | None = None,
    ) -> Axes:
        """Draw it on the mesh, with the walls and the devices, and return the axes.

        Of complex values, a flow shows the real part, and a line all three curves.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            component: Of a flow's velocity: "u", "v", "w", "magnitude" or "vorticity". None is v,
                unless another is three times as strong.
            window: A flow's ``[xmin, xmax, ymin, ymax]``, in the axes of the picture. None holds
                the base flow's vorticity, the devices and the field.
            plane: The slice through tetrahedra: the axis across it, as in "y", or that axis and
                its value, as in ``("z", 0.5)``. None is across z, where the field is.
        """
        return report.plot_field(self, ax, component, window, plane)


def to_field(
    system: System,
    state: Array,
    inputs: Array | None = None,
    *,
    kind: Literal["state", "gain", "forcing"] = "state",
) -> NodalField:
    """A vector of the system's unknowns, as values at the nodes. The pressure is left out.

    Args:
        system: The plant. One of matrices has no nodes, so its field is the vector itself.
        state: The vector, real or complex.
        inputs: The q that goes with a state. Walls move with it, or with their lags' states.
        kind: "state" is a perturbation, such as an eigenmode, a response or a frame of a run.
            "gain" is a column of Kf, of Kr^H, of B or of C^H: E is divided out, so that the mesh
            does not show. "forcing" is a forcing mode, and gives the force that it stands for.

    Returns:
        The field, with its ``points``, its ``values`` and a ``plot``.

    Raises:
        InputError: If the vector or the inputs do not fit the system.
    """
    _check_system(system)
    check_word("kind", kind, ("state", "gain", "forcing"))
    state = _vector("state", state, system.plant_unknowns, system.unknowns)
    count = system.B.shape[1]
    if inputs is not None and kind != "state":
        raise InputError.about("inputs", f"go only with a state: a {kind} moves no wall.")
    inputs = np.zeros(count) if inputs is None else _vector("inputs", inputs, count, count)
    if system.model is None:
        return NodalField(system, state)
    model, size = model_of(system), system.plant_unknowns
    if kind == "state":
        return NodalField(system, model.nodal_values(state, inputs))
    if kind == "gain":
        state = _without_mass(model.plant, state[:size])
    elif not model.weighting.is_white:  # Under white noise, a forcing mode is its own field.
        force = system.W.apply(state[:, None])[:, 0]
        force = system.A @ force if system.correlation_time else force
        state = _without_mass(model.plant, force[:size])
    return NodalField(system, model.nodal_values(state[:size]))


def to_state(
    system: System, values: Array | NodalField | Callable[..., Any], *, project: bool = True
) -> Array:
    """A perturbation at the nodes, as a vector of the system's unknowns: ``to_field`` undone.

    Values on boundaries whose velocity is prescribed are dropped, except that the motion of a jet
    or a turning wall gives its lag's state. The pressure and all other states are zero.

    Args:
        system: The plant.
        values: The perturbation of the base flow, real or complex: an array with a row for each of
            ``system.model.nodes``, a field, or a function such as ``f(x, y)`` that returns
            ``(u, v)``.
        project: Whether to take a flow's nearest velocity, in energy, that has no divergence, as
            every state of the flow has none.

    Returns:
        The state, for ``start`` of a run, say.

    Raises:
        InputError: If the values do not fit the nodes, or include the base flow.
    """
    given = NodalField(system, values.values if isinstance(values, NodalField) else values)  # type: ignore[arg-type]
    count = 1 if system.model is None else len(model_of(system).components)
    if given.values.shape[1] != count:
        raise InputError.about(
            "values", f"has {given.values.shape[1]} components at each node, and not {count}."
        )
    if system.model is None:
        return given.values[:, 0]
    model = model_of(system)
    own, actual = model.from_nodal_values(given.values, project)
    return np.concatenate([own, np.zeros(system.filter_states), actual[model.bandwidths > 0]])


def _check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise InputError(f"system must be an h2flow.System, not {type(system).__name__}.")


def _numbers(given: Any) -> Array:
    """A copy in double precision. It is empty unless all are finite numbers."""
    try:
        values = np.asarray(given)
    except ValueError:  # Rows of different lengths.
        return np.zeros(0)
    if values.dtype.kind not in "biufc" or not np.isfinite(values).all():
        return np.zeros(0)
    return values.astype(np.result_type(values, float))


def _vector(name: str, given: Any, least: int, size: int) -> Array:
    values = np.atleast_1d(_numbers(given).squeeze())
    if values.ndim > 1 or not least <= len(values) <= size:
        found = f", but has the shape {values.shape}" if values.size else ""
        raise InputError.about(name, f"must be one vector of {size:,} finite numbers{found}.")
    return np.pad(values, (0, size - len(values)))


def _at_points(points: Array, given: Any) -> Array:
    if callable(given):
        given = given(*points.T)
        if isinstance(given, tuple | list):  # A component may be one number.
            given = [np.full(len(points), part) if np.ndim(part) == 0 else part for part in given]
        values = _numbers(given).T
    else:
        values = _numbers(given)
    if values.ndim not in (1, 2) or len(values) != len(points) or not values.size:
        found = f", but has the shape {values.shape}" if values.size else ""
        raise InputError.about(
            "values", f"must have a row of finite numbers for each of {len(points):,} nodes{found}."
        )
    return values.reshape(len(points), -1)


def _without_mass(plant: System, column: Array) -> Array:
    """The state f with ``E f = column``. It holds no pressure."""
    diagonal = plant.E.diagonal().real
    jacobi = sparse.diags_array(np.divide(1, diagonal, where=diagonal > 0, out=0 * diagonal))
    state, failed = cg(plant.E, column * (diagonal > 0), rtol=1e-10, M=jacobi)
    if failed:
        raise ConvergenceError("The mass matrix could not be inverted to give a gain as a field.")
    return state
