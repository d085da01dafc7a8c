"""The 3D design of docs/performance.md: ``python benchmarks/volume.py [UNKNOWNS]``.

It times an exact design for the sphere's wake, and one plain LU of the same system. Each runs in a
process of its own, so that its peak memory is its own. Use a machine that is otherwise idle.
"""

import argparse
import multiprocessing
import time

import psutil
from speed import apart, plain_lu, timed

import h2flow
from h2flow.interfaces import Weight

REYNOLDS, LEVEL = 260, 0.1  # As in examples/sphere.toml.


def base_flow(unknowns):
    seconds, system = timed(lambda: h2flow.sphere(REYNOLDS, unknowns))
    energy = Weight(system.E)
    return seconds, h2flow.System(system.A, system.E, system.B, system.C, energy, energy)


def design(system, backends):
    def progress(stage, message):
        print(f"{time.process_time():6.0f} CPU s  {message}", flush=True)

    levels = {"sensor_noise": LEVEL, "control_penalty": LEVEL}
    seconds, found = timed(
        lambda: h2flow.design_lqg(system, **levels, backends=backends, progress=progress)
    )
    assert found.ioc.abscissa < 0 and found.ioc.gap < 1e-3
    counts = found._workspace.store.statistics
    return seconds, (
        f"{time.process_time():.0f} CPU s; {counts['real']} real and {counts['complex']} complex "
        f"factorisations, {counts['solves']} solves; gap {found.ioc.gap:.1g}"
    )


def bounded_lu(system, most_seconds, most_bytes):
    """The CPU seconds and the peak GB of a plain LU, and whether it ended within the bounds."""
    job = multiprocessing.get_context("spawn").Process(target=plain_lu, args=(system,))
    job.start()
    watched, seconds, peak = psutil.Process(job.pid), 0.0, 0
    while job.is_alive() and seconds < most_seconds and peak < most_bytes:
        seconds, peak = sum(watched.cpu_times()[:2]), max(peak, watched.memory_info().rss)
        job.join(0.5)
    has_ended = job.exitcode == 0
    job.kill()
    return seconds, peak / 1e9, has_ended


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("unknowns", nargs="?", type=int, default=100_000)
    parser.add_argument("--memory", type=float, default=6.5, help="GB for stored factors")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--lu-seconds", type=float, default=3600, help="stop the plain LU then")
    parser.add_argument("--lu-memory", type=float, default=11, help="or at so many GB")
    given = parser.parse_args()

    seconds, peak, system = apart(base_flow, given.unknowns)
    size = f"{system.unknowns:,}"
    print(f"| Base flow | {size} | {seconds:.0f} s | {peak:.1f} GB | |", flush=True)
    backends = h2flow.Backends(workers=given.workers, memory=given.memory)
    seconds, peak, counts = apart(design, system, backends)
    print(
        f"| Exact OE and FIC gains | {size} | {seconds:.0f} s | {peak:.1f} GB | {counts} |",
        flush=True,
    )
    unit, peak, has_ended = bounded_lu(system, given.lu_seconds, 1e9 * given.lu_memory)
    over, under = ("", "") if has_ended else ("stopped at ", "less than ")
    ratio = f"The design takes {under}{seconds / unit:.2g} plain LUs"
    print(f"| One plain LU | {size} | {over}{unit:.0f} s | {over}{peak:.1f} GB | {ratio} |")


if __name__ == "__main__":
    main()
