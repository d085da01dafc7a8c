"""The mesh errors that ``h2flow converge`` states, beside the true ones, as a Markdown table.

    python benchmarks/convergence.py square cylinder step cavity

The truth is the example on 16 times as many cells, graded at its corners, which takes 6 GB. Its
response comes from direct solves, at the frequencies where the finer mesh changes it most. Costs
are CPU times on one core, with 3 GB for factorisations. Each result is kept under --out.
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve

import h2flow
from h2flow._files import examples_folder
from h2flow._pipeline import converge_job
from h2flow.analysis import near
from h2flow.io import accuracy, open_folder, read_case, strict_json
from h2flow.linalg import Workspace, highest_peaks, spectral_norms
from h2flow.loops import plant_response
from h2flow.mesh import graded
from h2flow.models import linearize
from h2flow.study._tables import markdown_table

FLOWS = ("cylinder", "square", "cavity", "step")
HALVINGS, FREQUENCIES = 2, 3
RESOURCES = {"backends.workers": 1, "backends.memory": 3}
HEADER = [
    "flow",
    "unknowns",
    "true mesh",
    "eigenvalue: stated",
    "true",
    "response: stated",
    "true",
    "run (s)",
    "converge, in runs",
]


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        path.write_text(json.dumps(strict_json(compute())))
    return json.loads(path.read_text())


def cpu_time(task: Callable[[], Any]) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def converge(folder: Path) -> None:
    with open_folder(folder, adding=True) as opened:
        converge_job(opened)


def truth(name: str, result: h2flow.Result) -> dict[str, Any]:
    """The errors of the run's eigenvalue and response, and the true unstable eigenvalues."""
    changes = {"model.refine": HALVINGS, "disturbance.length": 0}
    case = read_case(examples_folder() / f"{name}.toml", changes)
    backends = result.case.backends
    problem = case.posed()
    mesh = graded(problem.mesh, problem.conditions)
    fine = linearize(evolve(problem, mesh=mesh), case.sensors, case.actuators, backends=backends)
    own, true = (Workspace.create(system, backends) for system in (result.system, fine))
    stage = result.stage("mesh_response")
    curves, poles = stage["curves"], stage["poles"][stage["poles"].imag >= 0]
    values = [near(true.dynamics, true.eigen, complex(pole), 1).values[0] for pole in poles]
    worst = highest_peaks(curves["change"] / curves["scale"], FREQUENCIES)
    omega, scales = curves["omega"][worst], curves["scale"][worst]
    errors = [plant_response(true, 1j * w)[0] - plant_response(own, 1j * w)[0] for w in omega]
    return {
        "unknowns": fine.unknowns,
        "eigenvalues": values,
        "eigenvalue": abs(max(values, key=np.real) - complex(*result.summary["eigenvalues"][0])),
        "response": np.max(spectral_norms(np.array(errors)) / scales),
    }


def row(name: str, out: Path) -> list[str]:
    folder, case = out / name, examples_folder() / f"{name}.toml"
    run = partial(h2flow.run, case, folder, overrides=RESOURCES)
    running = kept(out / f"{name}-run.json", partial(cpu_time, run))
    checking = kept(out / f"{name}-converge.json", partial(cpu_time, partial(converge, folder)))
    result = h2flow.load(folder)
    print(f"{name}: {accuracy(result.summary).verdict}", flush=True)
    stated = result.summary["convergence"]["mesh"]
    true = kept(out / f"{name}-truth.json", partial(truth, name, result))
    return [
        name,
        *(f"{each['unknowns']:,}" for each in (result.summary, true)),
        *(f"{each['eigenvalue']:.2g}" for each in (stated, true)),
        *(f"{each['response']:.1%}" for each in (stated, true)),
        f"{running:.0f}",
        f"{checking / running:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("flows", nargs="+", choices=FLOWS)
    parser.add_argument("--out", type=Path, default=Path("results/convergence"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    print(markdown_table(HEADER, [row(name, arguments.out) for name in arguments.flows]))


if __name__ == "__main__":
    main()
