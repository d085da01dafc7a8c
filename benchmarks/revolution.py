"""Periodic and axisymmetric flows, beside published values.

    python benchmarks/revolution.py [channel] [pipe] [sphere]

It prints the rows of the table in docs/accuracy.md.
"""

import argparse
import runpy
import time
import tomllib
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import eigs

import h2flow

EXAMPLES = Path(__file__).parents[1] / "examples"
MESHES = runpy.run_path(str(EXAMPLES / "make_meshes.py"))
BACKENDS = h2flow.Backends(workers=1)
SIDES = {
    "left": {"type": "periodic", "with": "right"},
    "right": {"type": "periodic", "with": "left"},
    "wall": "wall",
}


def duct(cells, period, y, reynolds, **keys):
    """A channel or a pipe whose speed is 1 - y^2."""

    def name_of(x, height):
        if abs(height) > 1 - 1e-6 or height == y[0]:
            return "wall" if height else "axis"
        return "left" if x < period / 2 else "right"

    grid = np.add.outer(np.linspace(0, period, cells + 1), 1j * y)
    mesh = MESHES["triangulate"](MESHES["quadrilaterals"](grid), name_of)
    table, force = (SIDES, 2) if y[0] else (SIDES | {"axis": "axis"}, 4)
    return h2flow.flow(mesh, reynolds, table, body_force=[force / reynolds, 0], **keys)


def nearest(system, guess):
    return eigs(system.A.astype(complex), 1, system.E, guess, tol=1e-10)[0][0]


def channel():
    y = np.sin(np.linspace(-1.4, 1.4, 65)) / np.sin(1.4)
    system, orszag = duct(32, 2 * np.pi, y, 1e4), 0.00373967 + 0.23752649j
    yield "Channel, Re 10,000: eigenvalue", system, nearest(system, orszag), orszag
    system = duct(2, 0.1, np.linspace(-1, 1, 33), 1000, spanwise_wavenumber=2.04)
    found = h2flow.transient_growth(system, backends=BACKENDS)
    yield "Channel, Re 1000: growth in energy", system, found.peak, 196.17
    yield "Its time", system, found.peak_time, 76


def pipe():
    for m, value in enumerate([-0.05197311 + 0.94836022j, -0.04127564 + 0.91146557j]):
        system = duct(24, 2 * np.pi, np.linspace(0, 1, 49), 3000, azimuthal_wavenumber=m)
        yield f"Pipe, m = {m}: eigenvalue", system, nearest(system, value), value


def sphere():
    model = tomllib.loads((EXAMPLES / "sphere-axisymmetric.toml").read_text())["model"]
    given = EXAMPLES / model["mesh"], model["reynolds"], model["boundaries"]
    system, finer = (h2flow.flow(*given, azimuthal_wavenumber=1, refine=n) for n in (0, 1))
    rates = (h2flow.eigenvalue_sensitivity(each, 0.09).eigenvalue.real for each in (system, finer))
    yield f"Sphere: growth rate, and that with {finer.unknowns:,} unknowns", system, *rates
    yield "Sphere: onset", system, h2flow.onset(system, backends=BACKENDS).reynolds, 212.58


def main():
    cases = {case.__name__: case for case in (channel, pipe, sphere)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cases))
    for name in parser.parse_args().names:
        for what, system, value, reference in cases[name]():
            print(f"| {what} | {system.unknowns:,} | {value:.7g} | {reference:.7g} |", flush=True)
        print(f"{time.process_time():.0f} s of CPU so far")


if __name__ == "__main__":
    main()
