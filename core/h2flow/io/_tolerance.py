"""What a folder's results show that its feedback loop tolerates, in words."""

from collections.abc import Mapping
from typing import Any

from attrs import frozen

from h2flow.io._exports import Export, exports_in
from h2flow.loops import SIGNALS

THIN = 0.25  # A disk margin below this, about 14 degrees or 2 dB, is thin.
CALMED = 1e-2  # Control counts as a success if at most this share of the energy is left.
CREST = 3  # Noise often reaches this many times its rms.


@frozen(kw_only=True)
class Tolerance:
    """Whole sentences, for the report's first lines and a command's last.

    Attributes:
        margins: The margins, or that they have not been measured.
        advice: What to do about thin margins; empty if they are not thin.
        size: The size of perturbation for which the loop was shown to work.
    """

    margins: str
    advice: str = ""
    size: str
    is_measured: bool

    @property
    def is_thin(self) -> bool:
        return bool(self.advice)


def tolerance(summary: Mapping[str, Any]) -> Tolerance | None:
    """That of the folder's first export. None if it holds no feedback from the sensors."""
    if "ioc" not in summary:
        return None
    export = next(iter(exports_in(summary)), Export())
    summary = export.view(summary)
    which = "the exported controller" if export.name is None else f'the export "{export.name}"'
    if (margins := summary.get("margins")) is None:
        unknown = "The loop's margins may be very thin: h2flow export measures them."
        return Tolerance(margins=unknown, size=_size(summary), is_measured=False)
    loops = [loop for side in SIGNALS for loop in margins[side]["loops"]]

    def least(key: str, unit: str = "") -> str:
        values = [loop[key]["value"] for loop in loops if loop[key]["value"] is not None]
        return f"{min(values):.3g}{unit}" if values else "any size"

    peak = max(margins[side]["sensitivity"]["value"] for side in SIGNALS)
    disk = min(loop["disk"]["value"] for loop in loops)
    text = (
        f"With {which}, each signal tolerates a phase shift of "
        f"{least('phase', ' degrees')} or a delay of {least('delay')}, and the sensitivity peaks "
        f"at {peak:.3g}."
    )
    advice = (
        f"The loop is fragile: its smallest disk margin is {disk:.2g}. Export with a lower "
        "--max-sensitivity, or bring a sensor and an actuator closer together."
    )
    return Tolerance(
        margins=text, advice=advice * (disk < THIN), size=_size(summary), is_measured=True
    )


def is_calmed(run: Mapping[str, Any]) -> bool:
    """Whether a nonlinear run's controller took away nearly all of the energy."""
    is_controlled = run["completed"] and run["controller"] != "none"
    return bool(is_controlled and run["energy"]["final"] < CALMED * run["energy"]["initial"])


def _size(summary: Mapping[str, Any]) -> str:
    own = ("reduced", "sampled") if "margins" in summary else ("full",)
    runs = {
        name: run
        for name, run in summary.get("simulations", {}).items()
        if run.get("controller") in own and run.get("from_shedding")
    }
    if found := summary.get("suppression"):
        text = (
            f"In one run from developed shedding, on this mesh, at this Re and with inputs up to "
            f"{found['actuator_limit']:g}, it brought the perturbation's energy from "
            f"{found['energy']['initial']:.3g} to {found['energy']['final']:.2g} by "
            f"t = {found['duration']:.3g}."
        )
        if gain := found.get("noise_gain"):
            noise = found["actuator_limit"] / CREST / gain
            text += f" A sensor noise above {noise:.1g} would keep driving an input to that limit."
        failed = [name for name, run in runs.items() if not is_calmed(run)]
        return text + "".join(f' The run "{name}" did not get so far.' for name in failed[:1])
    for name, run in runs.items():
        if is_calmed(run):
            return f'In the nonlinear run "{name}" it stopped developed shedding.'
    small = "Stability is shown for small perturbations only"
    for name in runs:
        return f'{small}: the nonlinear run "{name}" did not stop developed shedding.'
    return f"{small}."
