"""Today's commands against an earlier commit's: ``python benchmarks/against_release.py [COMMIT]``.

Both run the demo on the same mesh, then its export, and then nonlinear steps. Use an idle machine.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "1e1b733"
#: The difference of two runs leaves out what they share: the factorisations.
STEPS = """
import time, h2flow
system = h2flow.load("out").system
start, seconds = h2flow.eigenvalues(system).vectors[:, 0].real, []
for steps in (10, 200, 1200):
    begun = time.perf_counter()
    options = {"start": start, "time_step": 0.05, "duration": 0.05 * steps, "frames": 0}
    h2flow.simulate_nonlinear(system, None, **options)
    seconds.append(time.perf_counter() - begun)
print(seconds[2] - seconds[1])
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


def measured(folder, environment, *settings):
    def python(*words):
        start = time.perf_counter()
        how = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
        printed = subprocess.run([sys.executable, *words], check=True, **how).stdout
        return time.perf_counter() - start, printed

    folder.mkdir()
    python("-c", "import h2flow; h2flow.resolvent(h2flow.cylinder(20, 6000), 1.0)")  # Compiles.
    python("-m", "h2flow", "init", "cylinder")
    case = "cylinder.toml"
    return {
        "The demo": python("-m", "h2flow", "run", case, "--out", "out", "--quiet", *settings)[0],
        "Its export": python("-m", "h2flow", "export", "out", "--quiet")[0],
        "1,000 nonlinear steps": float(python("-c", STEPS)[1]),
    }


def main(commit=RELEASE):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        then = measured(folder / "then", installed(commit, folder))
        same_mesh = ("--set", "model.mesh_version=1") if commit == RELEASE else ()
        now = measured(folder / "now", os.environ, *same_mesh)
    print(f"| Job | {commit} | Today | Ratio |\n|---|--:|--:|--:|")
    for job, seconds in now.items():
        print(f"| {job} | {then[job]:.1f} s | {seconds:.1f} s | {seconds / then[job]:.2f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
