"""What the innovations say of an estimate, and its summary in words."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from h2flow.estimation._innovations import Innovations
from h2flow.linalg import multiply
from h2flow.loops import ClosedLoop
from h2flow.models import Ability, can, model_of
from h2flow.system import System

#: A misfit counts if it could make an error of this share of the estimate's energy. A periodic wake
#: never gives white innovations, however well it is estimated.
TOO_WRONG = 0.25
#: The estimate's energy over that of the snapshots. An estimate holds only what the sensors see.
LIKE_SNAPSHOTS = 1e-2, 9.0
PROBES = 16  # Random forces that measure the error's spectrum at one frequency.
SPIKE = 0.25  # One sample with this share of the innovations' power is named as their cause.
FEWEST_SAMPLES = 2.5  # In a period. Straight lines between them then miss TOO_WRONG of a wave.
NOTABLE = 3.0  # An amplitude that is fitted within this factor of the model's is not worth a word.

_LEAD = "The estimate is no good:"
_UNITS = "readings and times are in the case's units"


def sampling_failure(samples_per_period: float, step: float) -> str | None:
    """The innovations cannot show this: they are white at any rate, and the estimate is aliased."""
    if samples_per_period >= FEWEST_SAMPLES:
        return None
    return (
        f"{_LEAD} the samples are {step:.3g} apart, but the model's readings oscillate with a "
        f"period of {samples_per_period * step:.3g}. Check that {_UNITS}. If they are, take ten "
        "samples or more in each period."
    )


def failure_of(
    loop: ClosedLoop, found: Innovations, cost: float, noise: float, energy: float
) -> str | None:
    """``cost`` is the filter's J, ``noise`` the sensors' part, and ``energy`` the estimate's."""
    (low, high), (time, share) = found.peak_band, found.largest
    shares, heard = found.power * np.diff(found.edges), found.sensor_noise or 0
    is_offset = (
        low == 0 if found.excess else not found.strongest[0] and shares[0] > shares.sum() / 2
    )
    if found.is_too_strong and share > SPIKE:
        return (
            f"{_LEAD} the readings jump at the time {time:.12g}, by far more than the model can "
            "explain. If that sample is a dropout, leave it empty or write NaN."
        )
    if found.is_too_strong and not is_offset:
        return (
            f"{_LEAD} the readings are too large for the model, which would need "
            f"{_multiples(found.disturbances, heard)}. Check that {_UNITS}. If they are, raise "
            "the model's noise."
        )
    if found.is_too_strong or (found.excess and _implies(loop, found, cost, TOO_WRONG * energy)):
        where = "a steady offset" if is_offset else f"a peak at omega = {low:.3g} to {high:.3g}"
        advice = f"Check that {_UNITS}, and that the sensors' zero is the model's (see --steady)."
        if can(loop.side.workspace.system, Ability.BASE_FLOW):
            advice += (
                " If the flow has left the base flow, as developed shedding does, model it about "
                "its mean flow, with disturbances fitted to disturbance.snapshots."
            )
        return f"{_LEAD} its innovations should be white, but they have {where}. {advice}"
    known = _snapshots_energy(loop.side.workspace.system)
    if known and not LIKE_SNAPSHOTS[0] < energy / known < LIKE_SNAPSHOTS[1]:
        return (
            f"{_LEAD} it has {energy / known:.3g} times the energy of the snapshots that the model "
            f"was fitted to. Check that {_UNITS}."
        )
    if found.is_noisy and heard**2 * noise > energy / 2:
        return (
            f"{_LEAD} it is mostly the sensors' noise. The record fits "
            f"{_multiples(found.disturbances, heard)}, so design with a larger design.sensor_noise."
        )
    return None


def _snapshots_energy(system: System) -> float | None:
    shaping = None if system.model is None else model_of(system).weighting.shaping
    return None if shaping is None else shaping.facts.get("energy")


def _implies(loop: ClosedLoop, found: Innovations, cost: float, allowed: float) -> bool:
    """Whether noise with the innovations' spectrum would leave an error of more than this.

    Each band adds its power times its part of J, which takes a factorisation. So the strongest come
    first, and the rest of J bounds what the others can add.
    """
    system, rng, error = loop.side.workspace.system, np.random.default_rng(0), 0.0
    forces, noise = loop.side.noise.draw(rng, PROBES, real=system.is_real)
    forces, widths = forces - multiply(loop.gain, noise), np.diff(found.edges)
    powers = found.power * np.isfinite(found.bound)
    for band in np.argsort(-powers):
        if error > allowed or error + powers[band] * cost <= allowed:
            break
        states = loop.dynamics.at(1j * found.strongest[band])(forces)
        part = min(float(system.Q.energy(states).mean()) * widths[band] / np.pi, cost)
        error, cost = error + powers[band] * part, cost - part
    return error > allowed


def _multiples(disturbances: float, sensor_noise: float | None) -> str:
    text = f"{disturbances:.3g} times the model's disturbances"
    return f"{text} and {sensor_noise:.3g} times its sensor noise" if sensor_noise else text


def verdict(test: Mapping[str, Any]) -> tuple[str, Literal["good", "warning", "bad"]]:
    """A sentence on ``innovations`` in summary.json, and its tone."""
    if not test["passed"]:
        return test["failure"], "bad"
    if 1 / NOTABLE < test["disturbances"] < NOTABLE:
        return "The record passes the test of its innovations.", "good"
    return (
        "The innovations show no fault in the record's spectrum, but they do not confirm its size: "
        f"it fits {_multiples(test['disturbances'], test['sensor_noise'])}. That is a weaker or a "
        "stronger flow, or readings in other units."
    ), "warning"


def described(found: Mapping[str, Any]) -> list[str]:
    """Paragraphs on an entry of ``estimates`` in summary.json."""
    record = (
        f"{'Smoothed' if found['smooth'] else 'Filtered'} {found['samples']:,} samples, from "
        f"t = {found['start']:.12g} to {found['end']:.12g}."
    )
    if found["time_unit"] != 1:
        record += f" Times are the model's: the record's, divided by {found['time_unit']:.12g}."
    if found["dropouts"]:
        record += f" Missing values, bridged by straight lines: {found['dropouts']:,}."
    if found["actuators"] and not found["inputs"]:
        record += " The record has no q, so the actuators are at rest."
    if found["centred"]:
        record += " The readings' mean stands for those of the base flow."
    scatter = f" +- {found['cost_error']:.2g}" if found["cost_error"] else ""
    error = (
        f"The estimate's mean energy is {found['energy']:.4g}. Under the model's noise, its "
        f"error's would be {found['expected_error']:.4g}{scatter}."
    )
    if (truth := found.get("truth")) is None:
        return [record, error]
    true = (
        f"Against the truth, from t = {truth['from']:.12g} on, the error has {truth['error']:.4g}"
    )
    if truth["relative"] is not None:
        true += f": {truth['relative']:.3g} of the fluctuation's energy"
        if truth["relative"] > 1:
            true += (
                ". That is worse than guessing the mean, so check that the truth is of this "
                "record, in the model's units and times, and for a flow its whole velocity"
            )
    return [record, error, f"{true}."]
