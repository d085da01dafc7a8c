"""The wavemaker, the onset and the optimal growth, beside published values.

    python benchmarks/stability.py [wavemaker] [onset] [growth] [--density D]

It prints the rows of the table in docs/accuracy.md. A density of 2 halves the meshes' spacings.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np

import h2flow

MESHES = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "make_meshes.py"))
BACKENDS = h2flow.Backends(workers=1)
INFLOW = {"type": "inflow", "velocity": [1, 0]}


def cylinder(domain, unknowns):
    return h2flow.cylinder(50, unknowns, (), (), domain=domain, backends=BACKENDS)


def wavemaker(density):
    """nekStab's example. The peak is that of its stored modes."""
    system = cylinder([-16, 50, -16, 16], 40_000 * density**2)
    found = h2flow.eigenvalue_sensitivity(system, 0.75j, backends=BACKENDS)
    x, y = system.model.nodes[found.wavemaker.argmax()]
    rows = {"peak": (found.wavemaker.max(), 0.207), "its x": (x, 2.46), "its |y|": (abs(y), 0.49)}
    return system, rows | {"frequency": (abs(found.eigenvalue.imag), 0.75653)}


def onset(density):
    """StabFem's tests. Their sides are free of stress, and their derivative is by -1 / Re."""
    mesh = cylinder([-40, 80, -40, 40], 60_000 * density**2).model.mesh
    conditions = {"inlet": INFLOW, "cylinder": "wall", "sides": "outflow", "outlet": "outflow"}
    system = h2flow.flow(mesh, 50, conditions, backends=BACKENDS)
    found = h2flow.onset(system, backends=BACKENDS)
    derivative = found.derivative * found.reynolds**2
    return system, {
        "Re": (found.reynolds, 46.78),
        "frequency": (found.frequency, 0.7333),
        "derivative, real part": (derivative.real, 9.13),
        "derivative, imaginary part": (derivative.imag, 3.32),
    }


def growth(density):
    """The step of Blackburn, Barkley and Sherwin (2008), at Re 500."""
    graded = MESHES["graded"]
    x = graded([-10, -2, 0, 1, 30, 50], [1.5, 0.3, 0.03, 0.2, 0.3, 1.0], density)
    y = graded([-1, -0.5, 0, 0.5, 1], [0.07, 0.14, 0.03, 0.14, 0.07], density)
    quads = MESHES["quadrilaterals"](np.add.outer(x, 1j * y))
    middle = quads.mean(axis=1)
    mesh = MESHES["triangulate"](
        quads[(middle.real > 0) | (middle.imag > 0)],
        lambda x, y: "inlet" if x < -10 + 1e-9 else "outlet" if x > 50 - 1e-9 else "walls",
    )
    conditions = {"inlet": INFLOW | {"profile": "parabolic"}, "walls": "wall", "outlet": "outflow"}
    system = h2flow.flow(mesh, 500, conditions, backends=BACKENDS)
    found = h2flow.transient_growth(system, backends=BACKENDS)
    earlier = h2flow.transient_growth(system, 39.8, backends=BACKENDS)
    return system, {
        "peak": (found.peak, 63_152),
        "its time": (found.peak_time, 57.9),
        "at t = 39.8": (earlier.peak, 32_250),
    }


def main():
    cases = {case.__name__: case for case in (wavemaker, onset, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cases))
    parser.add_argument("--density", type=float, default=1.0)
    arguments = parser.parse_args()
    for name in arguments.names:
        start = time.process_time()
        system, rows = cases[name](arguments.density)
        print(f"{name}: {system.unknowns:,} unknowns, {time.process_time() - start:.0f} s of CPU")
        for what, (value, published) in rows.items():
            print(f"| {what} | {published:g} | {value:.5g} | {value / published - 1:+.2%} |")


if __name__ == "__main__":
    main()
