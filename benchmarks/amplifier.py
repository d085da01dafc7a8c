"""The reduction that an export predicts for a stable flow, beside that of runs against its noise.

h2flow init amplifier && h2flow run amplifier.toml --out amplifier
python benchmarks/amplifier.py amplifier [--linear]

It prints the rows of the table in docs/accuracy.md. The exports and runs stay in the folder.
"""

import argparse
import io
import json
import math
from contextlib import redirect_stdout
from pathlib import Path

from h2flow.cli import main as h2flow

#: The delay that a controller is designed for, that of its loop, and whether to run it nonlinearly.
ROWS = ((0, 0, True), (0, 0.5, False), (2, 2, True))


def command(folder, verb, *flags):
    """Its summary afterwards."""
    with redirect_stdout(io.StringIO()):
        status = h2flow([verb, str(folder), "--quiet", "--overwrite", *map(str, flags)])
    if status:
        raise SystemExit(status)
    return json.loads((folder / "summary.json").read_text())


def row(folder, designed, delay, is_nonlinear):
    export = f"for-{designed}"
    summary = command(
        folder, "export", "--name", export, "--delay", designed, "--no-reynolds-range"
    )
    kinds = {"linear": (), "nonlinear": ("--nonlinear", "--disturbance", "--frames", 0)}
    runs = []
    for kind in list(kinds)[: 1 + is_nonlinear]:
        name = f"{kind}-{designed}-{delay}".replace(".", "_")
        flags = "--export", export, "--delay", delay, "--name", name, *kinds[kind]
        runs.append(command(folder, "simulate", *flags)["simulations"][name])
    cost = summary["ioc"]["cost"] - summary["ioc"]["gap"] + runs[0]["gap"]
    predicted = 10 * math.log10(summary["open_loop"]["cost"] / cost)
    cells = [designed, summary["exports"][export]["controller"]["order"], delay]
    cells += [f"{cost:,.0f}", f"{predicted:.2f}"]
    cells += [f"{run['reduction']:.2f} ± {run['reduction_error']:.2f}" for run in runs]
    print(f"| {' | '.join(map(str, cells))} |" + " |" * (2 - len(runs)), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--linear", action="store_true", help="leave out the nonlinear runs")
    arguments = parser.parse_args()
    for designed, delay, is_nonlinear in ROWS:
        row(arguments.folder, designed, delay, is_nonlinear and not arguments.linear)


if __name__ == "__main__":
    main()
