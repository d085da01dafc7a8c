"""The true flow at some times, and an estimate's error against it."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from attrs import field, frozen
from scipy import sparse

from h2flow._runtime import Array, InputError, short_repr
from h2flow.estimation._record import Record, Rows
from h2flow.models import flow_of, model_of, on_cells
from h2flow.system import System

SAME_TIME = 1e-3  # In typical steps: a frame this far beyond the record's end lies on it.


@frozen(eq=False, kw_only=True)
class Comparison:
    """An estimate against the truth. Energies are as in J: in the cost's region, with no 1/2.

    The means are over the later half of the truth's times, since the estimate starts from the base
    flow whatever the truth is.

    Attributes:
        time: The truth's times within the record.
        errors: The error's energy at each.
        error: Its mean.
        fluctuation: The mean energy of the truth's departure from its own mean.
    """

    time: Array = field(repr=False)
    errors: Array = field(repr=False)
    error: float
    fluctuation: float
    #: The truth and the estimate at the middle time of the later half, as ``Truth`` holds them.
    example: tuple[float, Array, Array] = field(repr=False)

    __repr__ = short_repr("error", "relative")

    @property
    def relative(self) -> float | None:
        """``error / fluctuation``, which is 1 for a guess of the mean. None without fluctuation."""
        return self.error / self.fluctuation if self.fluctuation else None

    def summary(self) -> dict[str, Any]:
        """The single numbers, for summary.json."""
        figures = {key: getattr(self, key) for key in ("error", "fluctuation", "relative")}
        return figures | {"frames": len(self.time), "from": self.time[len(self.time) // 2]}


class Truth:
    """The frames within a record. Refusals continue a sentence that begins with their name.

    Args:
        frames: Each time with a state. Or ``at_nodes``, with a flow's whole velocity at its nodes,
            which is NaN in any gaps.
    """

    def __init__(
        self,
        system: System,
        frames: Iterable[tuple[float, Array]],
        record: Record,
        *,
        at_nodes: bool,
    ) -> None:
        self._system, self._at_nodes = system, at_nodes
        base = flow_of(system).base_velocity if at_nodes else np.zeros(system.unknowns)
        self._rows, self._shape = Rows(base.size, float if system.is_real else complex), base.shape
        slack, digest = SAME_TIME * record.typical_step, hashlib.sha256()
        times, every = list[float](), list[float]()
        for time, values in frames:
            every.append(time)
            if record.start - slack <= time <= record.end + slack:
                self._rows.write(len(times), (values - base).reshape(1, -1))
                digest.update(np.append(time, values).tobytes())
                times.append(time)
        if not times:
            span = f": its times run from {min(every):g} to {max(every):g}" if every else ""
            raise InputError(
                f"has no frame within the record, from {record.start:g} to {record.end:g}{span}."
            )
        self._order = np.argsort(times, kind="stable")
        self.time = np.clip(np.array(times)[self._order], record.start, record.end)
        self.digest = f"sha256:{digest.hexdigest()}"
        if at_nodes:
            model = flow_of(system)
            nodes, region = (
                sparse.eye_array(len(base), format="csr"),
                model.problem.cells_of("cost_region"),
            )
            self._sampling = on_cells(model.mesh, nodes, region).sampling

    def _energy(self, values: Array) -> float:
        if self._at_nodes:
            return float(np.nansum((self._sampling @ values) ** 2))  # Without the cells with gaps.
        return float(self._system.Q.energy(values[:, None])[0])

    def _frame(self, index: int) -> Array:
        return self._rows.read(int(self._order[index]), 1).reshape(self._shape)

    def compared(self, estimates: Iterable[tuple[Array, Array]]) -> Comparison:
        """``estimates`` are the state and the inputs at each of ``time``."""
        later = range(len(self.time) // 2, len(self.time))
        total, count = np.zeros(self._shape), np.zeros(self._shape)
        for true in map(self._frame, later):
            total, count = total + np.nan_to_num(true), count + ~np.isnan(true)
        mean, errors = total / np.maximum(count, 1), []
        for index, (state, inputs) in enumerate(estimates):
            true = self._frame(index)
            own = state
            if self._at_nodes:
                own = model_of(self._system).nodal_values(state, inputs)[:, : self._shape[1]]
            errors.append(self._energy(true - own))
            if index == later[len(later) // 2]:
                example = float(self.time[index]), true, own
        return Comparison(
            time=self.time,
            errors=np.array(errors),
            error=float(np.mean(errors[later.start :])),
            fluctuation=float(np.mean([self._energy(self._frame(i) - mean) for i in later])),
            example=example,
        )
