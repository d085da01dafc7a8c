"""fields.vtu: every field of the report on the model's quadratic cells, for ParaView."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from h2flow._runtime import Array
from h2flow.io import Result, write_vtu
from h2flow.models import model_of
from h2flow.report import _saved
from h2flow.report._modes import Mode, peak_modes
from h2flow.report._stability import stability_fields
from h2flow.stability import distinct

LIMIT = 16  # The most modes, or columns of a gain, of each kind.


def write_fields(path: Path, result: Result) -> None:
    model = model_of(result.system)
    fields = {mode.title: mode.nodal_values(result.system) for mode in _modes(result)}
    fields |= stability_fields(result)
    for name, loop in _saved.evaluation(result).loops.items():
        if (maps := loop.maps) is not None:
            kinds = {"": maps.full, "_modes": maps.modes, "_difference": maps.difference}
            fields |= {f"epsilon_{name}{k}": v for k, v in kinds.items() if v is not None}
    # The base flow keeps all its digits, so that it can be supplied again.
    arrays = {f"base_{name}": values for name, values in model.base_fields().items()}
    for name, values in fields.items():
        is_complex = np.iscomplexobj(values)
        parts = {"_real": values.real, "_imag": values.imag} if is_complex else {"": values}
        arrays |= {name + suffix: part.astype(np.float32) for suffix, part in parts.items()}
    write_vtu(path, model, arrays)


def _numbered(name: str, states: Array, *, is_force: bool = False) -> Iterator[Mode]:
    for number, state in enumerate(states.T[:LIMIT], 1):
        yield Mode(f"{name}_{number}", state, is_force=is_force)


def _modes(result: Result) -> Iterator[Mode]:
    system = result.system
    if (spectrum := _saved.spectrum(result)) is not None:
        vectors = spectrum.vectors[:, distinct(spectrum.values, system.is_real)]
        yield from _numbered("eigenmode", vectors.astype(complex))
    if "resolvent" in result.summary and (resolvent := result.stage("resolvent")):
        at = resolvent.gains[:, 0].argmax()
        yield from _numbered("resolvent_forcing", resolvent.forcing[at], is_force=True)
        yield from _numbered("resolvent_response", resolvent.response[at])
    for name, peak in _saved.peaks(_saved.evaluation(result)).items():
        yield from peak_modes(peak, f"{{}}_{name}")
    for name, side in _saved.sides(result).items():
        columns = side.gain.T[:LIMIT]
        for (device, _, part), state in zip(_saved.channels(system, name), columns, strict=False):
            title = ("Kf_" if name == "oe" else "Kr_") + "_".join(f"{device} {part}".split())
            yield Mode(title, state, is_gain=True)
        if side.basis_modes is not None:
            yield from _numbered(f"pod_{name}", side.basis_modes, is_force=name == "oe")
