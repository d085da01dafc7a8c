"""What disturbs a model, and what its cost weighs, as the user states them."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from attrs import Factory, field, frozen
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse, boolean, from_table
from h2flow.models._given_field import SeriesData
from h2flow.models._snapshots import Snapshots
from h2flow.system import Given, Weight, check_correlation, dense, given_weight, padded

#: Each weight, and its factor.
FACTORS = {"W": "Bd", "Q": "Cz"}
OWN_KEYS = (*FACTORS, *FACTORS.values())
_CSR = ("data", "indices", "indptr")


def _correlation(_: Any, attribute: Any, value: Any) -> None:
    check_correlation(attribute.name, value)


def _series_data(value: Any) -> SeriesData | None:
    return None if value is None else from_table(SeriesData, "data", value)


@frozen(kw_only=True)
class Disturbance:
    """The table ``[disturbance]``. With no key, the disturbances are white in space and in time.

    Attributes:
        length: They are ``(I - length^2 Laplacian)^-1 w``, with w white in space.
        time: They obey ``time d' = -d + w``.
        snapshots: A time series of velocities, to which they are fitted instead.
        data: How that series is read.
        mean: Whether a flow with no ``base_flow`` is linearised about the snapshots' mean.
    """

    length: float = field(default=0.0, validator=_correlation)
    time: float = field(default=0.0, validator=_correlation)
    snapshots: Any = None
    data: SeriesData | None = field(default=None, converter=_series_data)
    mean: bool = field(default=True, validator=boolean)

    def __attrs_post_init__(self) -> None:
        for key in ("length", "time") if self.snapshots is not None else ():
            if getattr(self, key):
                raise InputError.about(
                    key, "does not go with snapshots, to which the colour is fitted. Set it to 0."
                )
        for key, is_given in {"data": self.data is not None, "mean": not self.mean}.items():
            if is_given and self.snapshots is None:
                raise InputError.about(key, "needs snapshots, on which it acts.")

    @staticmethod
    def of(table: Any) -> Disturbance:
        return from_table(Disturbance, "disturbance", {} if table is None else table)

    def refuse_snapshots(self, what: str) -> None:
        if self.snapshots is not None:
            raise InputError.about(
                "disturbance.snapshots", f"needs the fields of a flow, and not {what}."
            )


@frozen(eq=False)
class Shaping:
    """A fitted filter ``f' = block f + ...``, which exerts the force ``coupling f`` on a flow.

    Attributes:
        noise: How white noise drives the flow's equations, and below them the filter's.
        convection: The nonlinear term at all nodes that goes with each state of the filter.
        mean_convection: The part of that term which goes with none.
        facts: How well it fits, as under ``disturbance.snapshots`` in summary.json.
    """

    coupling: Array
    block: Array
    noise: Array
    convection: Array
    mean_convection: Array
    facts: Mapping[str, Any]


_SHAPING = ("coupling", "block", "noise", "convection", "mean_convection")


@frozen(eq=False, kw_only=True)
class Weighting:
    """All that sets a model's W and Q apart from white noise and the energy.

    Attributes:
        own: The user's own "W" and "Q", where they are given.
        snapshots: Those that are yet to be fitted.
        shaping: The filter that was fitted to snapshots.
    """

    length: float = 0.0
    time: float = 0.0
    own: Mapping[str, Weight] = Factory(dict)
    snapshots: Snapshots | None = None
    shaping: Shaping | None = None

    def __attrs_post_init__(self) -> None:
        is_fitted = self.snapshots is not None or self.shaping is not None
        if "W" in self.own and (self.length or is_fitted):
            raise InputError.about(
                f"disturbance.{'length' if self.length else 'snapshots'}",
                "and your own W or Bd both say where the disturbances act: keep one.",
            )

    @property
    def is_white(self) -> bool:
        """Whether W is the energy in the disturbances' region."""
        return not (self.length or self.time or self.shaping or "W" in self.own)

    def summary(self) -> dict[str, Any]:
        """What summary.json says under ``disturbance``. It is empty for white noise."""
        if self.shaping is not None:
            return {"snapshots": self.shaping.facts}
        return {"length": self.length, "time": self.time} if self.length or self.time else {}

    def to_arrays(self) -> dict[str, Array]:
        arrays = {key: np.array(v) for key in ("length", "time") if (v := getattr(self, key))}
        for name, weight in self.own.items():
            held = weight.matrix if weight.factor is None else weight.factor
            key = name if weight.factor is None else FACTORS[name]
            if sparse.issparse(held):
                held = sparse.csr_array(held)
                arrays |= {f"{key}_{part}": getattr(held, part) for part in _CSR}
                arrays[f"{key}_shape"] = np.array(held.shape)
            else:
                arrays[key] = dense(held)
        if self.shaping is not None:
            arrays |= {name: getattr(self.shaping, name) for name in _SHAPING}
            arrays["facts"] = np.array(json.dumps(self.shaping.facts))
        return {f"weighting_{key}": value for key, value in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Weighting:
        prefix = "weighting_"
        held = {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
        for key in (key for key in OWN_KEYS if f"{key}_shape" in held):
            parts = tuple(held[f"{key}_{part}"] for part in _CSR)
            held[key] = sparse.csr_array(parts, shape=tuple(held[f"{key}_shape"]))
        own = {
            name: Weight(held.get(name), held.get(factor), name=name)
            for name, factor in FACTORS.items()
            if name in held or factor in held
        }
        shaping = None
        if "facts" in held:
            facts = json.loads(str(held["facts"]))
            shaping = Shaping(**{name: held[name] for name in _SHAPING}, facts=facts)
        length, time = (float(held.get(key, 0)) for key in ("length", "time"))
        return cls(length=length, time=time, own=own, shaping=shaping)


def own_weights(
    given: Mapping[str, Any], size: int, states: int, weak: Callable[[str, Any], Array]
) -> dict[str, Weight]:
    """The checked "W" and "Q" among the ``OWN_KEYS`` that are not None.

    A matrix covers all ``size`` unknowns, or only the first ``states``, which are no pressures. In
    place of a factor there may be functions of the coordinates, of which ``weak(key, function)``
    makes a column.
    """
    own = {}
    for name, factor in FACTORS.items():
        matrices = {key: given.get(key) for key in (name, factor) if given.get(key) is not None}
        functions = matrices.get(factor)
        if callable(functions) and not hasattr(functions, "shape"):
            functions = [functions]
        if isinstance(functions, list | tuple) and functions and all(map(callable, functions)):
            columns = np.column_stack([weak(factor, function) for function in functions])
            matrices[factor] = columns if name == "W" else columns.conj().T
        if matrices:
            own[name] = _checked(name, matrices, size, states)
    return own


def _checked(name: str, matrices: Mapping[str, Any], size: int, states: int) -> Weight:
    key, shape = next((key, getattr(m, "shape", None)) for key, m in matrices.items())
    if shape and not {size, states} & set(shape):
        without = f", of which the first {states:,} are no pressures" * (states < size)
        raise InputError.about(
            key,
            f"is {' x '.join(map(str, shape))}, but the model has {size:,} unknowns{without}. "
            "It must be made for this mesh and these boundary conditions.",
        )
    rows = states if shape and size not in shape else size
    read = Given.of(sparse.eye_array(rows), *[None] * 4, *map(matrices.get, ("W", "Q", "Bd", "Cz")))
    held: Array | Sparse = getattr(read, key)
    if abs(held[states:]).sum():
        raise InputError.about(key, "acts on the pressure: make those entries zero.")
    if not abs(held).sum():
        raise InputError.about(key, "is zero everywhere.")
    weight = given_weight(name, getattr(read, name), getattr(read, FACTORS[name]))
    assert weight is not None
    return padded(weight, size - rows)
