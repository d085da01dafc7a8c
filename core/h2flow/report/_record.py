"""The case, the versions and the timings: what it takes to repeat a run."""

import tomli_w

from h2flow.io import Result
from h2flow.report._section import Listing, Section, Table, spelt


def section(result: Result) -> Section:
    summary = result.summary
    timings = [
        (name.replace("_", " "), spelt(round(float(seconds), 2), 3))
        for name, seconds in summary.get("timings", {}).items()
        if name != "report"
    ]
    versions = ", ".join(f"{name} {number}" for name, number in summary["versions"].items())
    caption = "Wall time of each stage, when it was computed."
    return Section(
        "Case and timings",
        [
            Listing("The case, with every default filled in.", tomli_w.dumps(summary["case"])),
            Table(caption, ["Stage", "Seconds"], timings) if timings else None,
            f"Versions: {versions}.",
        ],
    )
