"""What a correlation length does for the convergence of J, and what colour costs in time.

    python benchmarks/coloured_noise.py [UNKNOWNS ...]

For the cylinder with Gaussian devices on each mesh, it prints the CPU seconds of a design under
white noise and under a length and a time, and J under the length alone.
"""

import argparse
import time

import h2flow

LENGTH, TIME, WIDTH = 1.0, 2.0, 0.3
BACKENDS = h2flow.Backends(workers=1)


def timed(white: h2flow.System, **colour: float) -> tuple[h2flow.Design, float]:
    """The design, and its seconds with those of the smoothing's factorisation."""
    began = time.process_time()
    design = h2flow.design_lqg(white.with_disturbance(**colour), backends=BACKENDS)
    return design, time.process_time() - began


def costs(design: h2flow.Design, tolerance: float) -> str:
    found = h2flow.evaluate(design, spectra=False, maps=False, eigenvalues=0, tolerance=tolerance)
    loops = found.loops.items()
    return ", ".join(f"{name} {loop.cost:.6g} +- {loop.cost_error:.2g}" for name, loop in loops)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("unknowns", nargs="*", type=int, default=[60_000, 250_000])
    parser.add_argument("--tolerance", type=float, default=2e-3, help="of each J")
    arguments = parser.parse_args()
    h2flow.design_lqg(h2flow.cylinder(resolution="tiny"), backends=BACKENDS)  # Loads the kernels.
    devices = {
        "sensors": [h2flow.Sensor((7.7, 0.73), width=WIDTH)],
        "actuators": [h2flow.Actuator((2.56, 1.18), width=WIDTH)],
    }
    for unknowns in arguments.unknowns:
        white = h2flow.cylinder(resolution=unknowns, backends=BACKENDS, **devices)
        plain, both = timed(white)[1], timed(white, length=LENGTH, time=TIME)[1]
        design, smooth = timed(white, length=LENGTH)
        print(f"{white.unknowns:,} unknowns\n  J: {costs(design, arguments.tolerance)}")
        del design
        print(
            f"  design: {plain:.1f} s white, {smooth:.1f} s with a length, {both:.1f} s with both "
            f"({both / plain:.2f} times)",
            flush=True,
        )


if __name__ == "__main__":
    main()
