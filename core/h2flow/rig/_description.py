"""What a rig must know of a controller, as plain data. Every generated file is made from it."""

import math
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, TypeAlias

import numpy as np
from attrs import evolve

from h2flow._runtime import Array
from h2flow.loops import CONTROLLER_FORMAT, Controller
from h2flow.models import Actuator, Signal
from h2flow.rig._units import SCALES, RigOptions
from h2flow.system import System, real_form

Table: TypeAlias = dict[str, Any]

TEST_SAMPLES, TEST_PERIOD = 100, 30  # The test vector's length, and its longest wave, in samples.
TEST_GROWTH = 100  # An unstable controller's test ends before it has amplified rounding this much.
TEST_EXCESS = 3  # Without their limits, the outputs of the test would reach this many times those.
EQUATIONS = (
    "y = readings - steady",
    "wish = C z + D y",
    "q = clip(wish, -limit, limit)",
    "z = A z + B y + Baw (q - wish)",
)


def described_signals(
    system: System,
    options: RigOptions,
    controller: Controller,
    inputs: Sequence[Signal],
    outputs: Sequence[Signal],
) -> Table:
    """The units and the signals of a controller that is in the rig's units."""
    steady = np.zeros(len(inputs)) if controller.steady is None else controller.steady
    limits = np.broadcast_to(np.array(controller.limit, object), len(outputs))
    sides = {
        "inputs": [
            _signal(system, options, signal) | {"steady": value if math.isfinite(value) else None}
            for signal, value in zip(inputs, steady.tolist(), strict=True)
        ],
        "outputs": [
            _signal(system, options, signal) | {"limit": limit}
            for signal, limit in zip(outputs, limits.tolist(), strict=True)
        ],
    }
    scales = {key: getattr(options, key) for key in SCALES}
    return {
        "units": controller.units,
        "scales": scales | {"time": options.time} if options.is_si else None,
        "viscosity": options.viscosity(system),
        "sample_time": controller.sample_time,
        "delay": controller.delay,
        **{key: side if controller.is_real else _in_parts(side) for key, side in sides.items()},
    }


def _signal(system: System, options: RigOptions, signal: Signal) -> Table:
    entry: Table = {"label": signal.label, "name": signal.name, "kind": signal.kind}
    entry["unit"] = options.unit(system, signal)
    if (device := signal.device) is None:
        return entry

    def placed(part: Any) -> Table:
        length = options.length or 1.0
        at = part.at and [length * coordinate for coordinate in part.at]
        return {"at": at, "width": part.width and length * part.width}

    keys = {"component": signal.component, "boundary": device.boundary} | placed(device)
    if isinstance(device, Actuator):
        keys["slots"] = device.slots and [placed(s) | {"sign": s.sign} for s in device.slots]
        keys |= {"profile": device.profile, "axis": device.axis}
        keys["bandwidth"] = device.bandwidth and device.bandwidth / options.time
    return entry | {key: value for key, value in keys.items() if value is not None}


def _in_parts(entries: list[Table]) -> list[Table]:
    return [
        entry | {key: f"{entry[key]}_{part}" for key in ("label", "name")}
        for part in ("re", "im")
        for entry in entries
    ]


def in_real_form(controller: Controller) -> Controller:
    """If it is complex, the controller from ``[Re y, Im y]`` to ``[Re q, Im q]``."""
    if controller.is_real:
        return controller
    steady, limit = controller.steady, controller.limit
    matrices: Table = {name: real_form(matrix) for name, matrix in controller.matrices.items()}
    return evolve(
        controller,
        **matrices,
        steady=None if steady is None else np.append(steady, 0 * steady),
        limit=np.tile(limit, 2) if isinstance(limit, np.ndarray) else limit,
    )


def description(title: str, signals: Table, controller: Controller, sizes: Array) -> Table:
    """The contents of the JSON file, for a real controller in discrete time.

    ``sizes`` are the model's units of the inputs, which give the test vector its proportions.
    """
    is_known = controller.steady is None or np.isfinite(controller.steady).all()
    return {
        "format": CONTROLLER_FORMAT,
        "h2flow": version("h2flow"),
        "title": title,
        **signals,
        "equations": EQUATIONS,
        "order": controller.order,
        "Baw": None,
        **{name: matrix.tolist() for name, matrix in controller.matrices.items()},
        "test": _test_vector(controller, sizes) if is_known else None,
    }


def _test_vector(controller: Controller, sizes: Array) -> Table:
    """Waves that swell from the steady readings, until they drive the outputs to their limits."""
    growth = math.log(max(np.abs(np.linalg.eigvals(controller.A)).max(), 1 + 1e-9))
    count = int(np.clip(math.log(TEST_GROWTH) / growth, 2, TEST_SAMPLES))
    samples, channels = np.arange(1, count + 1)[:, None], np.arange(len(sizes))
    phases = 2 * np.pi * samples / TEST_PERIOD * (1 + channels / len(sizes)) + channels
    waves = sizes * samples / count * np.cos(phases)
    if controller.limit is not None:
        free = _outputs(evolve(controller, limit=None, steady=None), waves)
        waves *= TEST_EXCESS / (np.abs(free / controller.limit).max() or TEST_EXCESS)
    readings = waves + (0 if controller.steady is None else controller.steady)
    return {"inputs": readings.tolist(), "outputs": _outputs(controller, readings).tolist()}


def _outputs(controller: Controller, readings: Array) -> Array:
    rows, state = [], None
    for row in readings:
        q, state = controller.step(row, state)
        rows.append(q)
    return np.array(rows)


def described_rig(entries: Table) -> str:
    """Sentences on the units, from the entries of summary.json."""
    if (scales := entries["scales"]) is None:
        return "They are in the model's units."
    text = (
        f"They are in SI units, in which the model's unit of time is {scales['time']:.4g} s, and "
        f"its Reynolds number needs a viscosity of {entries['viscosity']:.3g} m^2/s."
    )
    step = entries["sample_time"]
    return text if step is None else f"{text} Sample every {step:.6g} s, at {1 / step:.6g} Hz."
