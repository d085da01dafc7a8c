"""The square's exported controller in OpenFOAM: how much of the shedding's energy it leaves.

Usage: python benchmarks/openfoam_square.py EXPORT [--out DIR], in OpenFOAM's environment.

EXPORT is the folder of an export of examples/square.toml, with a sample time that 0.025 divides.
The steps are those of docs/openfoam.md. The energy is that of the difference from the steady flow
that simpleFoam finds on the same mesh. The status is 1 unless under 1% is left.
"""

import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

CASE = Path(__file__).parents[1] / "examples" / "openfoam-square"
SWITCH_ON, GOAL = 60, 0.01
HEADER = "FoamFile { version 2.0; format ascii; class dictionary; object turbulenceProperties; }\n"
#: What turns the case into one for simpleFoam. A later entry replaces an earlier one.
STEADY = {
    "0/U": "internalField uniform (1 0 0);",  # A symmetric start stays so, and cannot shed.
    "constant/transportProperties": "transportModel Newtonian;",
    "constant/turbulenceProperties": HEADER + "simulationType laminar;",
    "system/controlDict": "deltaT 1; endTime 3000; writeInterval 3000;",
    "system/fvSchemes": "ddtSchemes { default steadyState; } "
    "divSchemes { div(phi,U) bounded Gauss linear; }",
    "system/fvSolution": "solvers { p { tolerance 1e-9; } U { tolerance 1e-9; relTol 0.1; } } "
    "SIMPLE { consistent yes; residualControl { p 1e-4; U 1e-5; } } "
    "relaxationFactors { equations { U 0.9; } }",
}


def run(case: Path, *command: str) -> str:
    done = subprocess.run(command, cwd=case, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{(done.stdout + done.stderr)[-2000:]}")
    return done.stdout


def cell_values(path: Path) -> np.ndarray:
    """A binary field's, with a row for each cell."""
    data = path.read_bytes()
    start = re.search(rb"internalField +nonuniform List<(\w+)>\s+(\d+)\s+\(", data)
    cells, width = int(start[2]), 3 if start[1] == b"vector" else 1
    return np.frombuffer(data, float, cells * width, start.end()).reshape(cells, width)


def times(case: Path) -> list[Path]:
    return sorted(case.glob("[1-9]*"), key=lambda folder: float(folder.name))


def steady_flow(case: Path, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The velocity, and the volumes of the cells."""
    shutil.copytree(case, folder)
    for name, entries in STEADY.items():
        with (folder / name).open("a") as stream:
            stream.write(entries + "\n")
    if "SIMPLE solution converged" not in run(folder, "simpleFoam", "-noFunctionObjects"):
        sys.exit("simpleFoam did not converge.")
    run(folder, "postProcess", "-func", "writeCellVolumes", "-latestTime")
    return cell_values(times(folder)[-1] / "U"), cell_values(times(folder)[-1] / "V")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("export", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results/openfoam-square"))
    arguments = parser.parse_args()
    case = shutil.copytree(CASE, arguments.out / "controlled")
    shutil.copytree(arguments.export / "openfoam", case / "h2flow")
    run(case, "sh", "h2flow/Allwmake")
    run(case, "blockMesh")
    steady, volumes = steady_flow(case, arguments.out / "steady")
    seconds = re.findall(r"ExecutionTime = (\S+)", run(case, "icoFoam"))[-1]
    energy = {
        float(folder.name): np.sum(volumes * (cell_values(folder / "U") - steady) ** 2) / 2
        for folder in times(case)
    }
    print(f"{len(volumes):,} cells; icoFoam took {float(seconds):.0f} CPU seconds")
    print("   t    energy  share of that at the switch")
    for time, value in energy.items():
        print(f"{time:4g}  {value:8.3g}  {value / energy[SWITCH_ON]:.3%}")
    table = case / "postProcessing/controller/0/history.csv"
    time, *_, q = np.loadtxt(table, delimiter=",", skiprows=1).T
    print(
        f"The largest input is {abs(q).max():.3g}; q^2 integrates to {np.trapezoid(q**2, time):.3g}"
    )
    return int(energy[max(energy)] >= GOAL * energy[SWITCH_ON])


if __name__ == "__main__":
    sys.exit(main())
