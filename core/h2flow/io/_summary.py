"""What commands and the report read in summary.json: exports, verdicts and a sweep's rows."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from h2flow._runtime import InputError, suggestion
from h2flow.analysis import Spectrum
from h2flow.io._benefit import in_decibels, is_amplifier
from h2flow.loops import SIGNALS
from h2flow.synthesis import BOUNDS, ExportOptions, described_conditions

_SECTIONS = (
    "controller",
    "estimator",
    "robustness",
    "suppression",
    "margins",
    "reynolds_range",
    "rig",
)


@frozen
class Export:
    """Where a folder keeps the export of this name, or the one without a name.

    An export is up to four results, so that one can be added to the others later: the controller,
    its sampled form, its files for a rig, and its Reynolds range. Each has a record, files and a
    part of the summary.
    """

    name: str | None = None

    @classmethod
    def all_in(cls, summary: Mapping[str, Any]) -> list[Export]:
        """Those that the folder holds, first the one without a name."""
        exports = map(cls, [None, *summary.get("exports", {})])
        return [export for export in exports if export.record in summary.get("provenance", {})]

    @classmethod
    def named(cls, summary: Mapping[str, Any], name: str | None, key: str) -> Export:
        """The export that the argument ``key`` names. None stands for the one without a name."""
        names = [export.name for export in cls.all_in(summary) if export.name]
        if name is not None and name.lower() not in names:
            raise InputError.about(
                key, f"= {name!r} names no export here. {suggestion(name, names)}"
            )
        return cls(name and name.lower())

    @property
    def record(self) -> str:
        """The name of its controller's record, and of its folder if it has one."""
        return "export" if self.name is None else f"export-{self.name}"

    @property
    def sampled_record(self) -> str:
        return f"{self.record}.sampled"

    @property
    def rig_record(self) -> str:
        return f"{self.record}.rig"

    @property
    def range_record(self) -> str:
        return f"{self.record}.reynolds_range"

    @property
    def within(self) -> tuple[str, ...]:
        """The keys that lead to its part of the summary."""
        return () if self.name is None else ("exports", self.name)

    @property
    def flag(self) -> str:
        """What ``h2flow export`` needs to write it."""
        return "" if self.name is None else f" --name {self.name}"

    def file(self, name: str) -> str:
        return name if self.name is None else f"{self.record}/{name}"

    def inputs(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Its settings, under keys that no other export has."""
        prefix = ".".join(self.within) or "export"
        return {f"{prefix}.{key}": value for key, value in settings.items()}

    def view(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """The summary with this export's keys at the top, and no other's results."""
        others = {export.record for export in Export.all_in(summary) if export != self}
        records = summary.get("provenance", {})
        records = {name: r for name, r in records.items() if name.split(".")[0] not in others}
        runs = summary.get("simulations", {})
        runs = {name: run for name, run in runs.items() if run.get("export") == self.name}
        view = dict(summary)
        if self.name is not None:
            own = summary["exports"][self.name]
            view = {key: value for key, value in view.items() if key not in _SECTIONS} | own
        return view | {"simulations": runs, "provenance": records}


def controller_settings(options: ExportOptions) -> dict[str, Any]:
    """The options that the continuous controller depends on, in JSON's types."""
    settings = {
        key: getattr(options, key) for key in ("order", *BOUNDS, "actuator_limit", "suppress")
    }
    settings["reynolds"] = options.reynolds and list(options.reynolds)
    settings["sensor_noise"] = np.array(options.sensor_noise).tolist() or None
    settings["delay"] = options.delay or None
    settings["tolerance"] = (
        options.tolerance if options.order is None or options.specifications else None
    )
    return settings | ({"sample_time": options.sample_time} if options.specifications else {})


# What the results show that the feedback loop tolerates, in words.

THIN = 0.25  # A disk margin below this, about 14 degrees or 2 dB, is thin.
SUPPRESSED = 1e-2  # Control counts as a success if at most this share of the energy is left.
CREST = 3  # Noise often reaches this many times its rms.


@frozen(kw_only=True)
class Tolerance:
    """Whole sentences, for the report's first lines and a command's last.

    Attributes:
        margins: The margins, or that they have not been measured.
        advice: What to do about thin margins; empty if they are not thin.
        size: The size of perturbation for which the loop was shown to work.
        is_exported: Whether the margins are an export's, and not the optimal controller's.
    """

    margins: str
    advice: str = ""
    size: str
    is_measured: bool
    is_exported: bool = False

    @property
    def is_thin(self) -> bool:
        return bool(self.advice)


def tolerance(summary: Mapping[str, Any]) -> Tolerance | None:
    """That of the first export, or else of the optimum. None without feedback from the sensors."""
    if "ioc" not in summary:
        return None
    export = next(iter(Export.all_in(summary)), Export())
    summary = export.view(summary)
    which = "the exported controller" if export.name is None else f'the export "{export.name}"'
    is_exported = "margins" in summary
    which = which if is_exported else "the optimal controller"
    if (margins := summary.get("margins") or summary["ioc"].get("margins")) is None:
        why = summary["ioc"].get("no_margins", "This run did not look for them.")
        unknown = f"The optimum's margins are not known. {why} An export measures its own."
        return Tolerance(margins=unknown, size=_size(summary), is_measured=False)
    loops = [loop for side in SIGNALS for loop in margins[side]["loops"]]

    def least(key: str, unit: str = "") -> str:
        values = [loop[key]["value"] for loop in loops if loop[key]["value"] is not None]
        return f"{min(values):.3g}{unit}" if values else "any size"

    peak = max(margins[side]["sensitivity"]["value"] for side in SIGNALS)
    disk = min(loop["disk"]["value"] for loop in loops)
    further = "further " * bool(is_exported and summary["controller"].get("delay"))
    limits = (
        f"each signal tolerates a phase shift of {least('phase', ' degrees')} or a {further}delay "
        f"of {least('delay')}"
    )
    if all(loop[key]["value"] is None for loop in loops for key in ("phase", "delay")):
        limits = "no phase shift or delay of a signal makes the loop unstable"
    text = f"With {which}, {limits}, and the sensitivity peaks at {peak:.3g}."
    # An amplifier's sensor should lead its actuator, so closer is not better there.
    closer = ", or bring a sensor and an actuator closer together" * (not is_amplifier(summary))
    advice = (
        f"The loop is fragile: its smallest disk margin is {disk:.2g}. Export with a lower "
        f"--max-sensitivity{closer}."
    )
    return Tolerance(
        margins=text,
        advice=advice * (disk < THIN),
        size=_size(summary),
        is_measured=True,
        is_exported=is_exported,
    )


def is_suppressed(run: Mapping[str, Any]) -> bool:
    """Whether a nonlinear run's controller took away nearly all of the energy."""
    is_controlled = run["completed"] and run["controller"] != "none"
    return bool(is_controlled and run["energy"]["final"] < SUPPRESSED * run["energy"]["initial"])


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
        if others := found.get("conditions", ())[1:]:
            text += f" It stopped the shedding {described_conditions(others)} too."
        if gain := found.get("noise_gain"):
            noise = found["actuator_limit"] / CREST / gain
            text += f" A sensor noise above {noise:.1g} would keep driving an input to that limit."
        failed = [name for name, run in runs.items() if not is_suppressed(run)]
        return text + "".join(f' The run "{name}" did not get so far.' for name in failed[:1])
    for name, run in runs.items():
        if is_suppressed(run):
            return f'In the nonlinear run "{name}" it stopped developed shedding.'
    small = "Stability is shown for small perturbations only"
    for name in runs:
        return f'{small}: the nonlinear run "{name}" did not stop developed shedding.'
    return f"{small}."


# What the searches for the rightmost eigenvalues have left unsure, in words.

_LOOPS = {"oe": "the estimator", "fic": "the controller"}


def unsure(summary: Mapping[str, Any]) -> str | None:
    """Two sentences, or None if every eigenvalue in the summary is confirmed."""
    loops = {"the open loop": summary} | {word: summary.get(n, {}) for n, word in _LOOPS.items()}
    doubts = [
        _doubt(word, len(loop.get("eigenvalues", ())), loop.get("eigenvalues_confirmed"))
        for word, loop in loops.items()
    ]
    rows = summary.get("sweep", {}).get("rows", ())
    parts = ([row, *(row.get(name, {}) for name in _LOOPS)] for row in rows)
    if cases := sum(any("unsure" in part for part in each) for each in parts):
        doubts.append(f"in {cases} of the sweep's cases (see the columns named unsure)")
    return _worded(*doubts)


def unsure_of(open_loop: Spectrum) -> str | None:
    return _worded(_doubt("the open loop", len(open_loop.values), open_loop.confirmed))


def _doubt(loop: str, count: int, confirmed: int | None) -> str:
    if confirmed is None or confirmed >= count:
        return ""
    return f"of {loop}" + f" after the first {confirmed}" * (confirmed > 0)


def _worded(*doubts: str) -> str | None:
    if not (listed := " and ".join(filter(None, doubts))):
        return None
    return (
        f"The search is unsure of the rightmost eigenvalues {listed}: they are too crowded or too "
        "sensitive to rounding, so a decay rate may be off, or a slower one be missing. "
        "That no unstable mode is missing is established separately."
    )


# The rows of a sweep.

PROBLEMS = ("oe", "fic", "ioc")


def spelt(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


@frozen
class SweepTable:
    """What the terminal and the page show of a sweep's rows.

    Attributes:
        modal: The keys of the leading eigenvalue, unless costs are all that sets the rows apart.
        problems: Those that have costs.
        reduced: The problem whose reduction is shown, if any row has one.
        cells: For each row the varied values, those of ``modal``, each cost with its error, and
            that reduction.
    """

    modal: list[str]
    problems: list[str]
    reduced: list[str]
    cells: list[list[Any]]

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, Any]]) -> SweepTable:
        problems = [name for name in PROBLEMS if any(name in row for row in rows)]
        rates = {row["growth_rate"] for row in rows if "growth_rate" in row}
        modal = ["growth_rate", "frequency"] if len(rates) > bool(problems) else []
        reduced = [n for n in problems[-1:] if any("reduction" in r.get(n, {}) for r in rows)]
        cells = [
            [*map(spelt, row["values"].values()), *map(row.get, modal)]
            + [row.get(name, {}).get(key) for name in problems for key in ("cost", "cost_error")]
            + [_reduction(row.get(name, {})) for name in reduced]
            for row in rows
        ]
        return cls(modal, problems, reduced, cells)


def _reduction(problem: Mapping[str, Any]) -> str | None:
    return in_decibels(problem["reduction"]) if "reduction" in problem else None
