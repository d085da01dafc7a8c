"""The plant, with its disturbances and its cost. ``_noise.py`` adds the noise and the penalty."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np
from attrs import evolve, field, frozen
from scipy import sparse

from h2flow._plotting import Axes, report
from h2flow._runtime import Array, InputError, Sparse, is_number, short_repr, warn
from h2flow.system._blocks import adjoint, dense
from h2flow.system._composition import padded
from h2flow.system._dirichlet import as_statement
from h2flow.system._filters import Filter, check_correlation, first_order
from h2flow.system._given import Given, as_matrix, check_structure, constraint_masks, direct_term
from h2flow.system._recognise import recognised
from h2flow.system._state_space import (
    as_control,
    is_state_space,
    matrices_of,
    numbered,
    without_constraint,
)
from h2flow.system._weight import Weight, energy_of, weight_of


class SystemModel(Protocol):
    """What every ``system.model`` has. ``models.model_of`` and ``flow_of`` give its whole type."""

    kind: ClassVar[str]
    dimension: int

    @property
    def nodes(self) -> Array: ...

    def with_devices(self, sensors: Any = None, actuators: Any = None) -> System: ...

    def with_correlation(self, length: float, time: float) -> System: ...

    def to_arrays(self) -> dict[str, Array]: ...


@frozen(eq=False)
class System:
    """A linear plant with its weights. Build one with ``from_matrices`` or a model function.

    ```
    E x' = A x + B q + Bd d        W = Bd Bd^H
       y = C x + D q + Dd d
       z = Cz x + Dz q             Q = Cz^H Cz
    ```

    q is the control, d is white noise of unit intensity, and the cost is ``|z|^2``. A design adds
    noise to y and a penalty on q. Bd is ``W.root``, and Cz is the conjugate transpose of
    ``Q.root``. Below, N is the number of unknowns.
    A constraint, such as incompressibility, is held in saddle-point form: its equations are the
    zero rows of E, and its multipliers (the pressure) are the zero columns. An unknown with
    a zero row and column in E, and only a diagonal entry in A, is held at zero.

    Attributes:
        A: The dynamics, sparse and N x N.
        E: The mass matrix, sparse and N x N.
        B: The actuators, dense, with N rows and a column for each control signal.
        C: The sensors, dense, with N columns and a row for each measured signal.
        W: The covariance of the disturbances.
        Q: The weight on the state in the cost.
        D: The feedthrough from the actuators to the sensors, dense. None stands for zero, here and
            for Dz and Dd.
        Dz: The part of the cost's output that the actuators drive directly, dense.
        Dd: The part of the measurements that the disturbances drive directly, dense.
        model: The mesh, base flow and devices that the matrices came from, or None for a system of
            matrices. ``model.with_devices(sensors, actuators)`` gives the same plant with other
            devices.
        recognised: A sentence on the conventions that were found in the given matrices, such as
            Dirichlet rows, or None. The matrices here are then those of the clean problem, in the
            given size and ordering.
        filter_states: How many states give the disturbances their colour in time. They follow the
            first ``plant_unknowns``, and come before those of any actuators' lags.
    """

    A: Sparse
    E: Sparse
    B: Array
    C: Array
    W: Weight
    Q: Weight
    model: SystemModel | None = field(default=None, kw_only=True, repr=False)
    D: Array | None = field(default=None, kw_only=True)
    Dz: Array | None = field(default=None, kw_only=True, repr=False)
    Dd: Array | None = field(default=None, kw_only=True, repr=False)
    recognised: str | None = field(default=None, kw_only=True, repr=False)
    filter_states: int = field(default=0, kw_only=True, repr=False)
    #: If it is not 0, each filter state decays with this time constant, and acts on no other.
    correlation_time: float = field(default=0.0, kw_only=True, repr=False)
    #: The plant under white noise, without the states of a filter or lags. Only it is factorised.
    bare: System | None = field(default=None, kw_only=True, repr=False)

    __repr__ = short_repr(
        "unknowns", "model", inputs=lambda self: self.B.shape[1], outputs=lambda self: len(self.C)
    )

    @classmethod
    def from_matrices(
        cls,
        A: Any,
        E: Any = None,
        B: Any = None,
        C: Any = None,
        *,
        G: Any = None,
        W: Any = None,
        Q: Any = None,
        Bd: Any = None,
        Cz: Any = None,
        D: Any = None,
        Dz: Any = None,
        Dd: Any = None,
        recognise: bool = True,
        A_sign: int | None = None,
        dirichlet: Any = None,
    ) -> System:
        """Check dense or sparse matrices, real or complex, and make a system of copies of them.

        Args:
            A: The dynamics, n x n.
            E: The mass matrix, n x n. None is the identity. It may be singular only through the
                zero rows and columns of a constraint that A already holds, which are found without
                ``G``, and through Dirichlet rows.
            B: The actuators: n rows, and a column for each signal. None means no actuator. Here and
                for C, G, Bd and Cz, a single vector may be a row or a column.
            C: The sensors: n columns, and a row for each signal. None means no sensor.
            G: Adds the constraint ``G^H x = 0`` and its force ``G p``. It has n rows and a column
                for each multiplier. The multipliers p follow x among the system's unknowns. With
                n columns instead, it is taken for the divergence ``G^H``.
            W: The covariance of the disturbances: n x n, Hermitian and positive semidefinite,
                up to a file's rounding. Without ``W`` or ``Bd`` it is E or -E. If neither is such a
                matrix, the system serves only for eigenvalues.
            Q: The weight on the state, with the same requirements and default as ``W``.
            Bd: A factor with n rows, to give in place of ``W = Bd Bd^H``.
            Cz: A factor with n columns, to give in place of ``Q = Cz^H Cz``.
            D: The feedthrough in ``y = C x + D q``. None is zero, as for Dz and Dd.
            Dz: The direct term in the cost's output ``z = Cz x + Dz q``. It needs ``Cz``.
            Dd: The disturbances' direct term in ``y = C x + Dd d``. It needs ``Bd``.
            recognise: Whether to look for the conventions of finite-element codes. Those with one
                meaning are solved for what they stand for: penalty rows, massless rows and the
                pressure's constant. They are named in a warning, and in ``recognised``. Those with
                two are refused until ``A_sign`` or ``dirichlet`` settles them. False takes the
                matrices literally.
            A_sign: 1 if the equation is ``E x' = A x + B q``, and -1 if it is
                ``E x' + A x = B q``. None is 1, but refuses an A nearly all of whose modes grow.
            dirichlet: What the rows are that hold a diagonal entry alone in A and have a mass in
                E. True: boundary conditions. False: states, such as filters. Or the boundary rows
                among them, as a list counting from 0 or as a mask. None refuses such rows, unless
                E is the identity or they are plainly states.

        Returns:
            The system, in double precision and with no ``model``.

        Raises:
            InputError: If a matrix is not finite or has the wrong shape; if a weight is given
                twice or not semidefinite; if the zero rows and columns of E are not those of a
                constraint; if B, C, W or Q touches a constraint or its multiplier; if B drives
                a Dirichlet row; or if the matrices have two meanings, and no keyword says which.
        """
        if is_state_space(A):
            raise InputError.about(
                "A", "is a state-space model, not a matrix. Use System.from_control."
            )
        if not isinstance(recognise, bool | np.bool_):
            raise InputError.about("recognise", f"= {recognise!r} must be True or False.")
        if A_sign is not None and not (is_number(A_sign) and abs(A_sign) == 1):
            raise InputError.about("A_sign", f"= {A_sign!r} must be 1 or -1.")
        A = -as_matrix("A", A) if A_sign == -1 else A
        given, line = Given.of(A, E, B, C, G, W, Q, Bd, Cz), None
        stated = as_statement(dirichlet, given)
        has_stated_rows = stated is not None and bool(np.any(stated))
        if recognise:
            given, line = recognised(given, stated, A_sign)
        elif has_stated_rows:
            raise InputError.about(
                "dirichlet", "takes rows out, but recognise = false keeps all: drop one."
            )
        parts = given.A, given.E, given.B, np.ascontiguousarray(given.C.T)
        W, Q = _weights(given)
        check_structure(*parts, W, Q)
        sensors, actuators = (given.C.shape[1], "rows of C"), (given.B.shape[1], "columns of B")
        outputs = None if Cz is None else (Q.root.shape[1], "rows of Cz")
        disturbances = None if Bd is None else (W.root.shape[1], "columns of Bd")
        system = cls(
            *parts,
            W,
            Q,
            D=direct_term("D", D, sensors, actuators),
            Dz=direct_term("Dz", Dz, outputs, actuators),
            Dd=direct_term("Dd", Dd, sensors, disturbances),
            recognised=line,
        )
        if line is not None and not has_stated_rows:
            warn(f"{line} To take the matrices literally, set recognise to false.")
        return system

    @classmethod
    def from_control(
        cls,
        plant: Any,
        sensors: int | None = None,
        actuators: int | None = None,
        *,
        W: Any = None,
        Q: Any = None,
        Bd: Any = None,
        Cz: Any = None,
        Dz: Any = None,
        Dd: Any = None,
    ) -> System:
        """Make a system of a continuous-time ``StateSpace`` of python-control or SciPy.

        By default all its inputs are actuators and all its outputs are sensors, and the weights are
        given as for ``from_matrices``. A generalised plant is split as ``control.h2syn`` splits it.

        Args:
            plant: The model. Its D becomes the system's.
            sensors: How many of the last outputs are measured. Those before them are the cost's
                output z, and give Cz and Dz.
            actuators: How many of the last inputs are controlled. Those before them are the
                disturbances d, and give Bd and Dd.
            W: The covariance of the disturbances. Without it, Bd or disturbance inputs, it is I.
            Q: The weight on the state. Without it, Cz or cost outputs, it is I.
            Bd: A factor to give in place of ``W``.
            Cz: A factor to give in place of ``Q``.
            Dz: The direct term from the actuators to ``z = Cz x + Dz q``.
            Dd: The direct term from the disturbances to the sensors.

        Returns:
            The system. A design adds its own ``sensor_noise`` and ``control_penalty`` to whatever
            noise and penalty the plant holds, so make those small if it holds them all.

        Raises:
            InputError: If the plant is sampled, has a feedthrough from d to z, or holds a matrix
                that is also given as a keyword; and as ``from_matrices`` does.
        """
        found: dict[str, Any] = matrices_of(plant, sensors, actuators)
        for name, given in {"W": W, "Q": Q, "Bd": Bd, "Cz": Cz, "Dz": Dz, "Dd": Dd}.items():
            if given is not None and found.setdefault(name, given) is not given:
                raise InputError.about(name, "is given, but the plant holds one too: keep one.")
        return cls.from_matrices(**found, recognise=False)

    def to_control(self, *, weights: bool = False) -> Any:
        """A small system as a dense ``StateSpace`` of python-control, without E or a constraint.

        Args:
            weights: False gives the plant from q to y. True gives the generalised plant from
                ``[d, q]`` to ``[z, y]``, without a design's sensor noise and control penalty.

        Returns:
            The model. Its states are the system's own, unless a constraint had to be eliminated.
            A complex system comes in its real form, from ``[Re, Im]`` to ``[Re, Im]``.

        Raises:
            InputError: If the system has more than 5000 unknowns.
        """
        states, tests = without_constraint(self.A, self.E, constraint_masks(self.E))
        none = np.zeros((self.unknowns, 0))
        Bd, Cz = (dense(w.root) if weights else none for w in (self.W, self.Q))
        (d, z), (y, q) = (Bd.shape[1], Cz.shape[1]), (len(self.C), self.B.shape[1])
        D = np.zeros((z + y, d + q), float if self.is_real else complex)
        D[z:, d:] = 0 if self.D is None else self.D
        D[:z, d:] = 0 if self.Dz is None or not weights else self.Dz
        D[z:, :d] = 0 if self.Dd is None or not weights else self.Dd
        B, C = tests @ np.hstack([Bd, self.B]), np.vstack([adjoint(Cz), self.C]) @ states
        inputs, outputs = numbered("d", d) + numbered("q", q), numbered("z", z) + numbered("y", y)
        return as_control((tests @ (self.A @ states), B, C, D), inputs, outputs)

    @property
    def unknowns(self) -> int:
        """N, the length of a state, counting the multipliers of any constraint."""
        return int(self.A.shape[0])

    @property
    def plant_unknowns(self) -> int:
        """How many of the unknowns, the first, are the plant's own and no filter's or lag's."""
        return (self.bare or self).unknowns

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
        window: Sequence[float] | None = None,
        plane: str | tuple[str, float] | None = None,
    ) -> Axes:
        """Draw the model's base flow with its devices, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            kind: For a flow: "speed", which None stands for, "vorticity", "u", "v", "w",
                "eddy_viscosity" or "mesh". Ginzburg-Landau shows its local growth rate.
            window: As for ``NodalField.plot``.
            plane: As for ``NodalField.plot``.

        Raises:
            InputError: The system is one of matrices.
        """
        return report.plot_system(self, ax, kind, window, plane)

    def with_disturbance(self, *, length: float = 0.0, time: float = 0.0) -> System:
        """The same plant under disturbances that are correlated in space, in time, or in both.

        They replace any earlier correlation, and the two systems share their factorisations.

        Args:
            length: The disturbances are ``(I - length^2 Laplacian)^-1 w``, with w white in space.
                It needs a model with a mesh. 0 leaves them white in space.
            time: They obey ``time d' = -d + w``. That adds filter states, which the cost ignores.
                0 leaves them white in time.

        Raises:
            InputError: If a value is negative, or if there is a length but no mesh.
        """
        check_correlation("length", length)
        check_correlation("time", time)
        if self.model is not None:
            return self.model.with_correlation(length, time)
        if length:
            raise InputError.about(
                "length", "needs a mesh, which matrices lack. Give their covariance as W or Bd."
            )
        return with_correlation_time(self.bare or self, time)

    @property
    def is_real(self) -> bool:
        """Whether all of its matrices and weights are real."""
        matrices = (self.A, self.E, self.B, self.C, self.D, self.Dz, self.Dd)
        return (
            self.W.is_real
            and self.Q.is_real
            and all(m is None or m.dtype.kind != "c" for m in matrices)
        )

    def dual(self) -> System:
        """The system whose estimation problem is this one's control problem.

        Returns:
            A system with ``A^H``, ``E^H``, ``C^H`` as its B and ``B^H`` as its C, and with W and Q
            exchanged. Its D is ``D^H``, its Dd is ``Dz^H``, and its Dz is ``Dd^H``.
        """
        A, E, B, C = (adjoint(m) for m in (self.A, self.E, self.C, self.B))
        D, Dz, Dd = (None if m is None else adjoint(m) for m in (self.D, self.Dd, self.Dz))
        return System(A, E, B, C, self.Q, self.W, model=self.model, D=D, Dz=Dz, Dd=Dd)

    def require_weights(self) -> None:
        """Refuse a system that serves only for eigenvalues, before any long computation."""
        self.W._require()
        self.Q._require()

    def selected(self, rows: list[int] | slice, columns: list[int] | slice) -> System:
        """The same plant with only these rows of C and these columns of B."""
        white = self.bare
        if white is not None and self.correlation_time and self.model is None:
            white = white.selected(rows, columns)
        return evolve(
            self,
            bare=white,
            B=self.B[:, columns],
            C=self.C[rows],
            D=None if self.D is None else self.D[rows][:, columns],
            Dz=None if self.Dz is None else self.Dz[:, columns],
            Dd=None if self.Dd is None else self.Dd[rows],
        )


def with_filter(plant: System, filter: Filter) -> System:
    """The plant under the disturbances that come out of this filter."""
    count, readings = filter.block.shape[0], filter.readings
    blocks = [[plant.A, sparse.csr_array(filter.coupling)], [None, sparse.csr_array(filter.block)]]
    return evolve(
        plant,
        A=sparse.block_array(blocks, format="csr"),
        E=sparse.block_diag([plant.E, sparse.eye_array(count)], format="csr"),
        B=np.pad(plant.B, ((0, count), (0, 0))),
        C=np.hstack([plant.C, np.zeros((len(plant.C), count)) if readings is None else readings]),
        W=filter.W,
        Q=padded(plant.Q, count),
        Dd=None,
        bare=plant.bare or plant,
        filter_states=count,
    )


def with_correlation_time(plant: System, time: float) -> System:
    """The plant under disturbances with this correlation time, which may be 0."""
    if not time or not (plant.W.absence or plant.W.diagonal().any()):
        return plant
    filter = first_order(plant.E, plant.W, plant.Dd, time)
    return evolve(with_filter(plant, filter), correlation_time=float(time))


def given_weight(name: str, matrix: Sparse | None, factor: Array | Sparse | None) -> Weight | None:
    """The checked weight of a matrix or of a factor, or None if there is neither."""
    if matrix is not None:
        return weight_of(name, matrix)
    return None if factor is None else Weight(factor=factor, name=name)


def _weights(given: Given) -> Iterator[Weight]:
    """W and Q, each from its matrix, its factor, or else E."""
    sources = (("W", given.W, "Bd", given.Bd), ("Q", given.Q, "Cz", given.Cz))
    needs_default = any(matrix is None and factor is None for _, matrix, _, factor in sources)
    energy = energy_of(given.E) if needs_default else None
    for name, matrix, factor_name, factor in sources:
        if (own := given_weight(name, matrix, factor)) is not None:
            yield own
        else:
            absence = (
                f"{name} (or its factor {factor_name}) is required: E is not Hermitian and "
                "definite, so it cannot serve as the weight."
            )
            yield energy or Weight(sparse.csr_array(given.E.shape), name=name, absence=absence)
