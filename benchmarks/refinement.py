"""How the exact gains' costs depend on the cylinder's mesh, as a Markdown table.

    python benchmarks/refinement.py 10000 coarse medium paper

Each resolution's stages are saved under --out, so a repeated or a longer list reuses them.
"""

from __future__ import annotations

import argparse
import sys
from functools import partial
from pathlib import Path

from attrs import evolve

from h2flow import H2FlowError
from h2flow._pipeline._job import Job
from h2flow._pipeline._study import study_case
from h2flow._runtime import Checkpoint
from h2flow.cli._common import progress_from
from h2flow.io._case import parse_setting, parse_value
from h2flow.io._folder import open_folder
from h2flow.io._stages import pack, unpack
from h2flow.study._results import optimal_costs
from h2flow.study._spectra import Surveyor, label
from h2flow.study._tables import EXACT, PROBLEMS, PUBLISHED, SIDES, markdown_table

HEADER = [
    "unknowns",
    "J_OE",
    "J_FIC",
    "J_IOC - J_FIC",
    *(f"gamma^2 {name.upper()}" for name in PROBLEMS),
]


def measure(job: Job, checkpoint: Checkpoint) -> dict[str, float]:
    design, poles, options = job.design, job.spectrum.values, job.case.evaluation
    optimum = optimal_costs(job.workspace, design, options, poles, {})
    surveyor = Surveyor(job.workspace, {EXACT: design.gains()}, options.tolerance, (), {}, ("a",))
    integrals = surveyor.run(poles, checkpoint).integrals
    found: dict[str, float] = {"unknowns": job.system.unknowns}
    for name, cost in optimum.items():
        gamma2 = integrals[label((EXACT, name))]["a"][0] + cost.parts.get("z2", 0.0)
        found |= {name: cost.value, f"{name}_error": cost.error, f"{name}_gamma2": gamma2}
    return found


def row(job: Job) -> list[str]:
    stages = job.folder.stages
    found = stages.run("refinement", job.inputs.evaluation, partial(measure, job), pack, unpack)
    return [
        f"{found['unknowns']:,}",
        *(f"{found[side]:.0f} +- {found[f'{side}_error']:.0f}" for side in SIDES),
        f"{found['ioc'] - found['fic']:.0f}",
        *(f"{found[f'{name}_gamma2']:.0f}" for name in PROBLEMS),
    ]


def published() -> list[str]:
    """The paper's best J, of its case (d), and its gamma^2 of case (a)."""
    oe, fic, ioc = (PUBLISHED[name]["d"][2] for name in PROBLEMS)
    values = [oe, fic, ioc - fic, *(PUBLISHED[name]["a"][1] for name in PROBLEMS)]
    return ["Jin et al.", *(f"{value:.0f}" for value in values)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("resolutions", nargs="+", type=parse_value, metavar="RESOLUTION")
    parser.add_argument("--out", type=Path, default=Path("results/refinement"), metavar="DIR")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    arguments = parser.parse_args()
    overrides, rows = dict(map(parse_setting, arguments.set)), []
    cases = [study_case(resolution, overrides) for resolution in arguments.resolutions]
    with progress_from(arguments) as shown, open_folder(arguments.out, progress=shown) as folder:
        for case in cases:
            direct = evolve(case.design, method="direct", refine=True)
            rows.append(row(Job(evolve(case, design=direct), folder)))
            folder.stages.progress("refinement", " | ".join(rows[-1]))
    print(markdown_table(HEADER, [*rows, published()]), end="")


if __name__ == "__main__":
    try:
        main()
    except H2FlowError as error:
        sys.exit(str(error))
