"""Archive folders of results, with the numbers that the release which wrote them reads from them.

Run it with the release's own Python: ``python make_folders.py /case data/dc005e9-folders.tar.xz``.
The scratch folder must not exist. Its path is recorded in the results, so choose a neutral one.
A later release gets an archive of its own; never make an old one again with newer code. Each
archive lists the commands that made it, in commands.json.
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import attrs
import numpy as np
from scipy import sparse

import h2flow

NOISES = "[design]\nsensor_noise = 0.1\ncontrol_penalty = 0.1\n"
BRIEF = "[evaluation]\nspectra = false\nmaps = false\neigenvalues = 0\ntolerance = 0.1\n"
WAKE = '[model]\nkind = "cylinder"\nresolution = 800\n'
CASES = {
    "line.toml": '[model]\nkind = "ginzburg-landau"\nelements = 12\n'
    f"[placement]\nmap = 3\ntolerance = 1e-2\n{NOISES}",
    "bounded.toml": f'[model]\nkind = "matrices"\nfile = "plant.npz"\n{NOISES}'
    "[export]\nmax_sensitivity = 2\nmin_delay = 0.01\n",
    "flow.toml": f"{WAKE}reynolds = 40\n{NOISES}{BRIEF}"
    "[placement]\nsensor_region = [3, 4, 0.5, 0.5]\ntolerance = 0.1\n",
    "walls.toml": f'{WAKE}reynolds = 20\n[[sensors]]\nkind = "force"\nboundary = "cylinder"\n'
    'components = ["lift"]\n[[actuators]]\nkind = "rotation"\nboundary = "cylinder"\n'
    f"bandwidth = 5\n{NOISES}{BRIEF}",
    "mean.toml": f'{WAKE}reynolds = 40\nbase_flow = "mean.vtu:U"\neddy_viscosity = 0.01\n'
    "spanwise_wavenumber = 1\n",
    "sphere.toml": '[model]\nkind = "sphere"\nresolution = 1500\nreynolds = 20\n',
    "shedding.toml": '[model]\nkind = "cylinder"\nreynolds = 65\nresolution = 2500\n'
    '[[sensors]]\nat = [2.5, 0]\ncomponents = ["v"]\n'
    '[[actuators]]\nat = [1.2, 0]\ncomponents = ["v"]\nwidth = 0.4\n'
    f"[design]\nsensor_noise = 0.1\ncontrol_penalty = 1\n{BRIEF}"
    "[export]\nmax_sensitivity = 4\nsuppress = true\nactuator_limit = 0.2\n",
}
PLANT = {"A": [[0.1, 1], [0, -1]], "B": [0, 1], "C": [1, 0], "D": [[0.1]]}
ITERATIVE = "--set design.method=iterative --set design.tolerance=0.1"
NONLINEAR = "--nonlinear --duration 1 --frames 2 --snapshots 0"
#: The commands that make each folder, in order. Only ``report`` draws.
COMMANDS = {
    "matrices-direct": [
        "run matrices.toml --out matrices-direct --set backends.linear_solver=superlu",
        "export matrices-direct --order 4 --sample-time 0.001",
        "simulate matrices-direct --duration 2 --ensemble 4",
    ],
    "matrices-bounded": [
        "run bounded.toml --out matrices-bounded",
        "export matrices-bounded --sample-time 0.001",
    ],
    "matrices-open": [
        "modes matrices.toml --out matrices-open",
        "report matrices-open",
        "assemble matrices.toml --out matrices-open",
    ],
    "resolvent": ["resolvent matrices.toml --out resolvent --omega 1 2"],
    "matrices-placement": ["place bounded.toml --out matrices-placement --max-sensitivity 2"],
    "line-iterative": [f"run line.toml --out line-iterative {ITERATIVE}"],
    "flow-direct": [
        "run flow.toml --out flow-direct",
        "export flow-direct --sample-time 0.01",
        f"simulate flow-direct {NONLINEAR} --controller sampled",
    ],
    "flow-walls": ["run walls.toml --out flow-walls", f"simulate flow-walls {NONLINEAR}"],
    "flow-mean": ["resolvent mean.toml --out flow-mean --omega 1 --modes 1"],
    "flow-shedding": [
        "run shedding.toml --out flow-shedding",
        "export flow-shedding --no-reynolds-range",
    ],
    "sphere": ["resolvent sphere.toml --out sphere --omega 1 --modes 1"],
    "placement": ["place flow.toml --out placement --set design.problem=oe"],
    "sweep": ["sweep flow.toml --out sweep --vary re=30,40 --no-design"],
    "sweep-meshes": [
        "sweep flow.toml --out sweep-meshes --vary model.mesh_version=1,2 --no-design"
    ],
    "study": [
        "study --resolution 800 --cases a --out study --set design.frequencies=4"
        " --set design.tolerance=0.5 --set evaluation.tolerance=0.1"
    ],
}


def fingerprint(array):
    """The shape, the norm, and a sum that depends on where each entry is."""
    flat = np.nan_to_num(np.ravel(array).astype(complex), posinf=0, neginf=0)
    mixed = flat @ np.cos(np.arange(flat.size))
    return {
        "shape": list(np.shape(array)),
        "sums": [float(np.linalg.norm(flat)), float(mixed.real), float(mixed.imag)],
    }


def _is_described(kind, name):
    """Whether the reference has it: under the class's Attributes, or by its own docstring."""
    member = getattr(kind, name, None)
    has_own = isinstance(member, property) and member.__doc__
    return not name.startswith("_") and (has_own or f" {name}: " in (kind.__doc__ or ""))


def numbers(value, path=""):
    """Every value that public attributes lead to, as pairs of its path and something for JSON."""
    if sparse.issparse(value):
        yield path, fingerprint(value.toarray())
    elif isinstance(value, np.ndarray | complex):
        yield path, fingerprint(value)
    elif attrs.has(type(value)):
        kind = type(value)
        names = [field.name for field in attrs.fields(kind)]
        names += [name for name in dir(kind) if isinstance(getattr(kind, name), property)]
        for name in names:
            if name not in ("system", "model", "case") and _is_described(kind, name):
                try:
                    part = getattr(value, name)
                except h2flow.H2FlowError:  # Such as the Kr of an estimator.
                    continue
                yield from numbers(part, f"{path}.{name}")
    elif isinstance(value, tuple | list | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from numbers(item, f"{path}[{key}]")
    elif isinstance(value, np.generic):
        yield path, value.item()
    elif isinstance(value, int | float | str | None):
        yield path, value


def loaded(folder):
    result = h2flow.load(folder)
    parts = ("system", "design", "evaluation")
    return dict(pair for part in parts for pair in numbers(getattr(result, part), part))


def h2flow_command(line):
    environment = os.environ | {"H2FLOW_NO_REPORT": "1", "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-m", "h2flow", *line.split()], check=True, env=environment)


def anonymous(entry):
    entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
    return entry


def main(scratch, archive):
    scratch.mkdir()
    os.chdir(scratch)
    h2flow_command("init matrices")
    np.savez("plant.npz", **PLANT)
    for name, text in CASES.items():
        Path(name).write_text(text)
    for folder, lines in COMMANDS.items():
        if folder == "flow-mean":
            shutil.copy("flow-direct/simulation-sampled/mean.vtu", "mean.vtu")
        for line in lines:
            h2flow_command(f"{line} --quiet")
    Path("commands.json").write_text(json.dumps(COMMANDS, indent=1))
    found = {name: loaded(name) for name in COMMANDS}
    Path("numbers.json").write_text(json.dumps(found, indent=1))
    with tarfile.open(archive, "w:xz") as packed:
        for path in sorted(Path().iterdir()):
            packed.add(path, filter=anonymous)
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
