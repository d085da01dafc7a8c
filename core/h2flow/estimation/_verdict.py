"""What the innovations say of an estimate, and its summary in words."""

from collections.abc import Mapping
from typing import Any

from h2flow.estimation._innovations import Innovations
from h2flow.models import Ability, can
from h2flow.system import System

#: A misfit counts if it could make an error of this share of the estimate's energy. A periodic wake
#: never gives white innovations, however well it is estimated.
TOO_WRONG = 0.5
SPIKE = 0.25  # One sample with this share of the innovations' power is named as their cause.
NOTABLE = 3.0  # An amplitude that is fitted within this factor of the model's is not worth a word.

_LEAD = "The estimate is no good:"
_UNITS = "readings and times are in the case's units"


def failure_of(
    system: System, found: Innovations, cost: float, noise: float, energy: float
) -> str | None:
    """``cost`` is the filter's J, ``noise`` the sensors' part, and ``energy`` the estimate's."""
    (low, high), (time, share) = found.peak_band, found.largest
    is_offset, heard = found.excess > 0 and low == 0, found.sensor_noise or 0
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
    if found.is_too_strong or found.excess**2 * cost > TOO_WRONG * energy:
        where = "a steady offset" if is_offset else f"a peak at omega = {low:.3g} to {high:.3g}"
        advice = f"Check that {_UNITS}, and that the sensors' zero is the model's (see --steady)."
        if can(system, Ability.BASE_FLOW):
            advice += (
                " If the flow has left the base flow, as developed shedding does, model it about "
                "its mean flow, with disturbances fitted to disturbance.snapshots."
            )
        return f"{_LEAD} its innovations should be white, but they have {where}. {advice}"
    if found.is_noisy and heard**2 * noise > TOO_WRONG * energy:
        return (
            f"{_LEAD} it is mostly the sensors' noise. The record fits "
            f"{_multiples(found.disturbances, heard)}, so design with a larger design.sensor_noise."
        )
    return None


def _multiples(disturbances: float, sensor_noise: float | None) -> str:
    text = f"{disturbances:.3g} times the model's disturbances"
    return f"{text} and {sensor_noise:.3g} times its sensor noise" if sensor_noise else text


def described(found: Mapping[str, Any]) -> list[str]:
    """Paragraphs on an entry of ``estimates`` in summary.json."""
    record = (
        f"{'Smoothed' if found['smooth'] else 'Filtered'} {found['samples']:,} samples, from "
        f"t = {found['start']:.12g} to {found['end']:.12g}."
    )
    if found["dropouts"]:
        record += f" Missing values, bridged by straight lines: {found['dropouts']:,}."
    if found["actuators"] and not found["inputs"]:
        record += " The record has no q, so the actuators are at rest."
    if found["centred"]:
        record += " The readings' mean stands for those of the base flow."
    test = found["innovations"]
    error = (
        f"The estimate's mean energy is {found['energy']:.4g}. Under the model's noise, its "
        f"error's would be {found['expected_error']:.4g}."
    )
    if test["passed"] and not 1 / NOTABLE < test["disturbances"] < NOTABLE:
        error += (
            f" But the record fits {_multiples(test['disturbances'], test['sensor_noise'])}, if "
            "it is in the case's units."
        )
    if (truth := found.get("truth")) is None:
        return [record, error]
    true = (
        f"Against the truth, from t = {truth['from']:.12g} on, the error has {truth['error']:.4g}"
    )
    if truth["relative"] is not None:
        true += f": {truth['relative']:.3g} of the fluctuation's energy"
    return [record, error, f"{true}."]
