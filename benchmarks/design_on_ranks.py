"""The table of docs/mpi.md: ``python benchmarks/design_on_ranks.py [UNKNOWNS]``.

It times an exact design for the sphere's wake on one rank and on several, each of one thread, and
compares their gains. Every job is a process of its own, which loads the assembled matrices, so
that its peak memory is the design's. Use a machine that is otherwise idle.

A layout ``RxG`` is R ranks, of which each G share their factorisations.
"""

import argparse
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import h2flow
from h2flow.interfaces import Weight

REYNOLDS, LEVEL = 260, 0.1  # As in examples/sphere.toml.
WARM_UP = 6000  # A design of this many unknowns has all the kernels compiled before any is timed.


def assemble(unknowns, path):
    system = h2flow.sphere(REYNOLDS, unknowns)
    path.write_bytes(pickle.dumps((system.A, system.E, system.B, system.C)))


def design(path, solver, sharing, memory, out):
    A, E, B, C = pickle.loads(path.read_bytes())
    energy = Weight(E)
    system = h2flow.System(A, E, B, C, energy, energy)
    del A, E
    options = {"linear_solver": {"ranks": sharing}} if sharing > 1 else {}
    backends = h2flow.Backends(linear_solver=solver, options=options, workers=1, memory=memory)
    with h2flow.all_ranks() as rank:
        start, used = time.perf_counter(), time.process_time()
        found = h2flow.design_lqg(
            system, sensor_noise=LEVEL, control_penalty=LEVEL, backends=backends
        )
        seconds, used = time.perf_counter() - start, time.process_time() - used
    np.savez(
        out / f"{rank}.npz",
        gains=[found.Kf, found.Kr.T],
        seconds=seconds,
        cpu=used,
        gigabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        **{name: found._workspace.store.statistics[name] for name in ("real", "complex", "solves")},
    )


def warm_up(sharing):
    backends = h2flow.Backends(options={"linear_solver": {"ranks": sharing}})
    with h2flow.all_ranks():
        h2flow.eigenvalues(h2flow.cylinder(60, WARM_UP, backends=backends), 1, backends=backends)


def apart(ranks, job, *arguments):
    command = [sys.executable, __file__, "--job", pickle.dumps((job.__name__, arguments)).hex()]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    subprocess.run([*launcher, *command], check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})


def row(layout, ranks, first):
    def each(name, form):
        return ", ".join(format(rank[name], form) for rank in ranks)

    seconds, peak = (max(rank[name] for rank in ranks) for name in ("seconds", "gigabytes"))
    error = max(
        np.linalg.norm(found - expected) / np.linalg.norm(expected)
        for found, expected in zip(ranks[0]["gains"], first["gains"], strict=True)
    )
    assert error < 1e-5, error
    factorisations = ", ".join(f"{rank['real']} + {rank['complex']}" for rank in ranks)
    return (
        f"| {layout} | {seconds:.0f} s | {first['seconds'] / seconds:.2f} | {peak:.2f} GB | "
        f"{peak / first['gigabytes']:.0%} | {each('cpu', '.0f')} | {factorisations} | "
        f"{each('solves', 'd')} | {error:.0e} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("unknowns", nargs="?", type=int, default=100_000)
    parser.add_argument("--layouts", nargs="+", default=["2x2"], help="to compare with one rank")
    parser.add_argument("--memory", type=float, default=11, help="GB for all ranks' factors")
    parser.add_argument("--solver", default="multifrontal")
    parser.add_argument("--system", type=Path, help="a file that keeps the matrices between runs")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        name, arguments = pickle.loads(bytes.fromhex(given.job))
        return globals()[name](*arguments)

    with tempfile.TemporaryDirectory() as scratch:
        system = given.system or Path(scratch, "system")
        if not system.exists():
            apart(1, assemble, given.unknowns, system)
        apart(2, warm_up, 2)
        print(f"{len(pickle.loads(system.read_bytes())[2]):,} unknowns")
        print(
            "| Layout | Time | Speed-up | Peak of a rank | Share | CPU seconds | "
            "Real + complex LUs | Solves | Gains differ by |"
        )
        first = None
        for layout in ("1x1", *given.layouts):
            ranks, sharing = map(int, layout.split("x"))
            apart(ranks, design, system, given.solver, sharing, given.memory, Path(scratch))
            found = [dict(np.load(Path(scratch, f"{rank}.npz"))) for rank in range(ranks)]
            first = first or found[0]
            print(row(layout, found, first), flush=True)
    return None


if __name__ == "__main__":
    main()
