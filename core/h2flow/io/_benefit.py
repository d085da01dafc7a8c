"""What control gains and what latency takes away, in the words of the terminal and the page."""

from collections.abc import Mapping
from typing import Any

from h2flow._runtime import percent
from h2flow.loops import AFFORDABLE

NO_OPEN_COST = "Without control there is no finite J, since the plant is not stable."


def is_amplifier(summary: Mapping[str, Any]) -> bool:
    """Whether the plant is known to be stable, so that control has only noise to act against."""
    return summary.get("open_loop", {}).get("cost") is not None


def in_decibels(reduction: float) -> str:
    return f"{round(reduction, 1) + 0.0:.1f}"


def controller_verdict(summary: Mapping[str, Any], cost: str) -> str:
    """What follows the export's order in a sentence. ``cost`` is its J, spelt."""
    controller = summary["controller"]
    excess = percent(controller["gap"] / (controller["optimal_cost"] or 1))
    does = "keeps the full plant stable" if is_amplifier(summary) else "stabilises the full plant"
    delay, optimum = "", "the optimum"
    if controller.get("delay"):
        delay, optimum = f" with a delay of {controller['delay']:g}", "the least at that delay"
    text = f"{does}{delay}: J = {cost}, {excess} above {optimum}"
    if (reduction := controller.get("reduction")) is None:
        return text
    side = "below" if reduction >= 0 else "above"
    return f"{text}, and {in_decibels(abs(reduction))} dB {side} J without control"


def latency_verdict(controller: Mapping[str, Any]) -> str | None:
    """Two sentences, or None for an export of a version that did not measure it."""
    if (found := controller.get("latency")) is None:
        return None
    rise, end = f"{AFFORDABLE:.0%}", found["optimal_cost"][-1][0]
    own, least = found["affordable"], found["affordable_by_design"]
    first = f"rises by {rise} at a delay of {own:.3g}" if own else ""
    first = first or f"rises by less than {rise} up to a delay of {found['cost'][-1][0]:.3g}"
    second = f"rises by {rise} at {least:.3g}" if least else ""
    second = second or f"rises by less than {rise} up to {end:.3g}"
    return (
        f"Latency: this controller's J {first}. The least J, of a controller designed for its "
        f"delay, {second}."
    )
