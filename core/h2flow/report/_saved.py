"""What figures and fields.vtu read from a folder of results, beside the design."""

from collections.abc import Iterator

import numpy as np

from h2flow._runtime import Array
from h2flow.analysis import Spectrum
from h2flow.design import LoopDesign
from h2flow.evaluation import Evaluation, Peak
from h2flow.io import Result
from h2flow.models import Actuator, Sensor, model_of
from h2flow.system import System


def spectrum(result: Result) -> Spectrum | None:
    return result.spectrum


def resolvent(result: Result) -> tuple[Array, Array]:
    """The frequencies of ``h2flow resolvent``, and the gains at each. An infinite one is NaN."""
    found = result.summary["resolvent"]
    return np.array(found["frequencies"], float), np.array(found["gains"], float)


def evaluation(result: Result) -> Evaluation:
    """The folder's evaluation, or an empty one if it has none."""
    return result.evaluation or Evaluation()


def peaks(found: Evaluation) -> dict[str, Peak]:
    """Under "open", and under the name of each closed loop."""
    every = {"open": found.open_peak} | {name: loop.peak for name, loop in found.loops.items()}
    return {name: peak for name, peak in every.items() if peak is not None}


def sides(result: Result) -> dict[str, LoopDesign]:
    return {} if result.design is None else result.design.parts


def channels(system: System, side: str) -> Iterator[tuple[str, Sensor | Actuator | None, str]]:
    """For each row of C (side "oe") or column of B: its device's name, that, and any component."""
    word, count = ("sensor", system.C.shape[0]) if side == "oe" else ("actuator", system.B.shape[1])
    devices = [None] * count if system.model is None else model_of(system).devices[f"{word}s"]
    for number, device in enumerate(devices, 1):
        for component in (device and device.components) or [""]:
            yield f"{word} {number}", device, component
