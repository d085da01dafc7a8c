"""Where a folder keeps each export: its records, its files and its part of the summary.

An export is up to three results, so that one can be added to the others later: the controller, its
sampled form and its Reynolds range.
"""

from collections.abc import Mapping
from typing import Any

from attrs import frozen

from h2flow._runtime import InputError, suggestion
from h2flow.synthesis import BOUNDS, ExportOptions

_SECTIONS = ("controller", "robustness", "suppression", "margins", "reynolds_range")


@frozen
class Export:
    """An export of this name, or the one without a name."""

    name: str | None = None

    @property
    def record(self) -> str:
        """The name of its controller's record, and of its folder if it has one."""
        return "export" if self.name is None else f"export-{self.name}"

    @property
    def sampled_record(self) -> str:
        return f"{self.record}.sampled"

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
        others = {export.record for export in exports_in(summary) if export != self}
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
    settings = {key: getattr(options, key) for key in ("order", *BOUNDS, "actuator_limit")}
    settings["reynolds"] = options.reynolds and list(options.reynolds)
    settings["tolerance"] = options.tolerance if options.order is None or options.demands else None
    return settings | ({"sample_time": options.sample_time} if options.demands else {})


def exports_in(summary: Mapping[str, Any]) -> list[Export]:
    """Those that the folder holds, first the one without a name."""
    exports = map(Export, [None, *summary.get("exports", {})])
    return [export for export in exports if export.record in summary.get("provenance", {})]


def held_export(summary: Mapping[str, Any], name: str | None, key: str) -> Export:
    """The export that the argument ``key`` names. None stands for the one without a name."""
    names = [export.name for export in exports_in(summary) if export.name]
    if name is not None and name.lower() not in names:
        raise InputError(f"{key} = {name!r} names no export here. {suggestion(name, names)}")
    return Export(name and name.lower())
