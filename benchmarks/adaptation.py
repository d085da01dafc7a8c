"""What ``accuracy`` gains, on the cylinder at Re 90 and on the open cavity at Re 7500.

    python benchmarks/adaptation.py [built-in] [cylinder] [cavity]

"built-in" gives the cylinder's eigenvalue on the built-in meshes, and extrapolates it from the two
finest. That takes 4 GB. The other two adapt a coarse mesh, with no devices, and list each pass.
"""

import sys
import time
from pathlib import Path

import h2flow
from h2flow.analysis import near
from h2flow.linalg import Workspace

BACKENDS = h2flow.Backends(workers=1, memory=1.0)
RESOLUTIONS = 20_000, 25_000, 30_000, 45_000, 60_000, 90_000, 120_000, 250_000, 500_000
LIMIT = 0.115387 + 0.759738j  # As "built-in" prints it.
CAVITY = Path(__file__).parents[1] / "examples" / "cavity.msh"
CONDITIONS = {
    "Inlet": {"type": "inflow", "velocity": [1, 0]},
    "Wall": "wall",
    "Slip": "slip",
    "Outlet": "outflow",
}


def eigenvalue(system, estimate):
    workspace = Workspace.create(system, BACKENDS)
    return near(workspace.dynamics, workspace.eigen, estimate, 1, 0).values[0]


def built_in():
    values = []
    for resolution in RESOLUTIONS:
        system = h2flow.cylinder(90, resolution, (), (), backends=BACKENDS)
        values.append(value := eigenvalue(system, LIMIT))
        print(f"{system.unknowns:>9,}  {value:.7f}  error {abs(value - LIMIT):.1e}", flush=True)
        del system
    # The polygons of the wall and the inlet leave an error that halves as the unknowns double.
    print(f"The limit is {2 * values[-1] - values[-2]:.6f}.")


def passes(system):
    for record in system.model.adaptation["passes"]:
        if record["errors"]:
            values = [complex(*value) for value in record["eigenvalues"]]
            yield f"{record['unknowns']:>9,}  estimate {record['errors']['eigenvalue']:.1e}", values


def cylinder():
    system = h2flow.cylinder(90, 5000, (), (), accuracy=1e-4, backends=BACKENDS)
    for line, (value,) in passes(system):
        print(f"{line}  {value:.7f}  error {abs(value - LIMIT):.1e}")


def cavity():
    def progress(stage, message):
        if stage == "mesh":
            print(f"{time.process_time():4.0f} s  {message}", flush=True)

    system = h2flow.flow(
        CAVITY, 7500, CONDITIONS, accuracy=1e-4, backends=BACKENDS, progress=progress
    )
    for line, values in passes(system):
        print(line, *(f"{value:.5f}" for value in sorted(values, key=abs)), sep="  ")


if __name__ == "__main__":
    jobs = {"built-in": built_in, "cylinder": cylinder, "cavity": cavity}
    for name in sys.argv[1:] or jobs:
        began = time.process_time()
        jobs[name]()
        print(f"{name}: {time.process_time() - began:.0f} s of CPU\n")
