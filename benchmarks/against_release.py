"""Today's commands against an earlier commit's: ``python benchmarks/against_release.py [COMMIT]``.

Both run the demo, then its export, nonlinear steps, and a search for the best
sensor and actuator. Use an idle machine. With ``none`` for the commit, only today's are run: start
that with ``taskset -c 0`` for the times on one core, and for what the critical path says of more.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from critical_path import Seconds, command

ROOT = Path(__file__).parents[1]
RELEASE = "dc005e9"
#: The difference of two runs leaves out what they share: the factorisations.
STEPS = """
start, seconds = h2flow.eigenvalues(system).vectors[:, 0].real, []
for steps in (10, 200, 1200):
    begun = clock()
    options = {"start": start, "time_step": 0.05, "duration": 0.05 * steps, "frames": 0}
    h2flow.simulate_nonlinear(system, None, **options)
    seconds.append(clock() - begun)
print(*seconds[2] - seconds[1])
"""
PLACEMENT = """
begun = clock()
found = h2flow.place(system, problem="ioc")
print(*clock() - begun)
"""
COMPILE = "import h2flow; s = h2flow.cylinder(20, 6000); h2flow.resolvent(s, 1.0)"
SINGLE = "; h2flow.Backends().create('linear_solver').analyze(s.A - s.E)"
SINGLE += ".in_single_precision(s.A - 1j * s.E)"
PREAMBLE = f"""
import sys, h2flow
sys.path.append({str(ROOT / "benchmarks")!r})
from critical_path import clock, watch
system = h2flow.load("out").system
"""


def installed(commit, folder):
    """The environment in which Python imports that commit."""
    archive, site = folder / "h2flow.tar.gz", folder / "site"
    subprocess.run(
        ["git", "archive", "--prefix=h2flow/", "-o", archive, commit], cwd=ROOT, check=True
    )
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site]
    subprocess.run([*pip, archive], check=True)
    return os.environ | {"PYTHONPATH": str(site)}


def measured(folder, environment=None):
    """Each job's time, with today's code unless an environment is given."""

    def python(*words):
        how = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
        return subprocess.run([sys.executable, *words], check=True, **how).stdout

    def h2flow(*words):
        if environment is None:
            return command(*words, cwd=folder)
        start = time.perf_counter()
        python("-m", "h2flow", *words, "--quiet")
        return time.perf_counter() - start

    def script(text):
        printed = python("-c", PREAMBLE + ("watch()" if environment is None else "") + text)
        return Seconds.of(np.array(printed.split(), float))

    folder.mkdir()
    python("-m", "h2flow", "init", "cylinder")
    python("-c", COMPILE + (SINGLE if environment is None else ""))
    return {
        "The demo": h2flow("run", "cylinder.toml", "--out", "out"),
        "Its export": h2flow("export", "out"),
        "1,000 nonlinear steps": script(STEPS),
        "The IOC placement": script(PLACEMENT),
    }


def main(commit=RELEASE):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        then = {} if commit == "none" else measured(folder / "then", installed(commit, folder))
        now = measured(folder / "now")
    print(f"| Job | {commit} | Today | Ratio |\n|---|--:|--:|--:|")
    for job, seconds in now.items():
        before, ratio = (f"{then[job]:.1f} s", f"{seconds / then[job]:.2f}") if then else ("", "")
        print(f"| {job} | {before} | {seconds!s} | {ratio} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
