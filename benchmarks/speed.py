"""The speed table of docs/performance.md: ``python benchmarks/speed.py [ROW ...]``.

Each job runs in a process of its own, so that its peak memory is its own. Each checks its answer.
Use a machine that is otherwise idle. Start it with ``taskset -c 0`` for the times on one core, and
for what the critical path then says of more.
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from attrs import evolve
from critical_path import Seconds, clock, command, watch
from scipy.sparse.linalg import splu

import h2flow
from h2flow._runtime import Resources, machine_memory, serial_blas
from h2flow.analysis._eigen import open_loop_spectrum
from h2flow.analysis._frequencies import choose_frequencies
from h2flow.design._driver import sides_of
from h2flow.design._iterative import Algorithm
from h2flow.design._options import DesignOptions
from h2flow.interfaces import Weight
from h2flow.linalg import real_span
from h2flow.linalg._workspace import Workspace
from h2flow.loops._side import Side

#: For both sides of the comparison with pyMOR.
TOLERANCE = 1e-8
MILLION_BYTES = 20e9


def apart(job, *arguments):
    """The job's seconds, its process's peak GB, and its answer."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, job, arguments).result()


def _measured(job, arguments):
    watch()
    seconds, answer = job(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss starts from the parent's.
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / 1e9, answer


def timed(function):
    start = clock()
    answer = function()
    return Seconds.of(clock() - start), answer


def _matrices(resolution):
    system = h2flow.cylinder(resolution=resolution)
    return 0, (system.A, system.E, system.B, system.C)


@cache
def wake(resolution):
    """Its base flow is found apart too, so that this process leaves the memory to the jobs."""
    A, E, B, C = apart(_matrices, resolution)[2]
    energy = Weight(E)
    return h2flow.System(A, E, B, C, energy, energy)


def plain_lu(system):
    matrix = (system.A - 0.76j * system.E).tocsc()
    return timed(lambda: splu(matrix).nnz)


@cache
def unit(resolution):
    seconds = min(apart(plain_lu, wake(resolution))[0] for _ in range(2))
    print(f"| One plain LU, `{resolution}` | {seconds:.1f} s | | |", flush=True)
    return seconds


def direct(system):
    seconds, design = timed(lambda: h2flow.design_lqg(system))
    assert design.ioc.abscissa < 0 and design.ioc.gap < 1e-3
    counts = design._workspace.store.statistics
    return (
        seconds,
        f"{counts['real'] + counts['complex']} factorisations, {counts['solves']} solves",
    )


@cache
def direct_at(resolution):
    return apart(direct, wake(resolution))


def second_pass(system):
    """A pass like all but the first, whose basis is half the size and whose gain is far off."""
    options = DesignOptions(method="iterative", modes=3, max_frequency=6.0, max_iterations=2)
    workspace, marks = Workspace.create(system), {}

    class Stopwatch:
        def load(self, name):
            return None

        def save(self, name, arrays):
            marks[len(arrays.get("history", ()))] = clock()

    grid = choose_frequencies(workspace, open_loop_spectrum(workspace).values, 6.0)
    with serial_blas():
        tracks, _ = Algorithm(
            workspace, sides_of(workspace, options), grid, options, Stopwatch()
        ).run()
    assert all(t.history[1].gamma2 < t.history[0].gamma2 for t in tracks.values())
    return Seconds.of(marks[2] - marks[1]), (marks[1][0] - marks[0][0], len(grid.omega))


@cache
def factored(resolution, rank):
    """The wake with the paper's kind of weight: M times the leading POD modes of the forcing."""
    system = wake(resolution)
    modes = h2flow.resolvent(system, np.linspace(0.05, 3, 30), 1 + rank // 40)
    snapshots = [real_span(f * g**0.25) for f, g in zip(modes.forcing, modes.gains, strict=True)]
    basis = h2flow.Backends().create("basis").build(snapshots, system.W, 1e-13, rank)
    assert basis.rank == rank
    states = Workspace.create(system).dynamics.project(basis.vectors)
    return evolve(system, W=Weight(factor=system.E @ states))


def our_riccati(system):
    def solve():
        backends = h2flow.Backends(options={"riccati": {"tolerance": TOLERANCE}})
        workspace = Workspace.create(system, backends)
        side = Side.of("oe", workspace, 1.0)
        with serial_blas():
            return side.solve(workspace.riccati, side.problem, None).gain

    Workspace.create(system).dynamics.at(1j)(system.B)  # Imports stay off both sides' clocks.
    return timed(solve)


def pymor_riccati(system, with_our_factors):
    from pymor.core.logger import set_log_levels
    from pymor.solvers.interface import Solver
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver
    from scipy.sparse import csc_matrix

    set_log_levels({"pymor": "WARNING"})
    Resources.granted().claim_cores()
    factorize = h2flow.Backends().create("linear_solver").analyze(system.A - system.E)

    class OurFactors(Solver):
        def _solve(self, operator, V, mu, initial_guess):
            factors = factorize(operator.assemble(mu).matrix)
            with serial_blas():
                return operator.source.from_numpy(factors.solve(V.to_numpy())), {}

    class TooLarge(Exception):
        pass

    class Watched(RADIRiccatiSolver):
        """Notes its last step. A dense factorisation follows, which only X itself needs."""

        def hamiltonian_shifts(self, A, E, B, residual, K, Z):
            last.update(seconds=time.perf_counter() - start, gain=K.to_numpy(), columns=len(Z))
            last["converged"] = np.linalg.norm(residual.gramian(), 2) <= TOLERANCE * scale
            if last["converged"] and 8 * len(Z) * (4 * len(Z) + 2 * Z.dim) > machine_memory():
                raise TooLarge
            return super().hamiltonian_shifts(A, E, B, residual, K, Z)

    factor, last = system.W.factor, {}
    scale = np.linalg.norm(factor.T @ factor, 2)
    solver = Watched(
        radi_tol=TOLERANCE, shifted_system_solver=OurFactors() if with_our_factors else None
    )
    A, E = csc_matrix(system.A), csc_matrix(system.E)
    equation = RiccatiEquation.from_matrices(A, E, factor, system.C, trans=False)
    start, seconds = time.perf_counter(), None
    with suppress(TooLarge):
        equation.solve_lr(solver)
        seconds = time.perf_counter() - start
    assert last["converged"]  # pyMOR does not say so itself.
    return seconds, last


def row(job, seconds, gigabytes, ratio):
    memory = f"{gigabytes:.1f} GB" if gigabytes else ""
    spent = seconds if isinstance(seconds, Seconds) else f"{seconds:.1f} s"
    print(f"| {job} | {spent!s} | {memory} | {ratio} |", flush=True)


def row_direct(sizes):
    lu, (seconds, memory, _) = unit(sizes.large), direct_at(sizes.large)
    row(
        f"Exact OE and FIC gains, `{sizes.large}`", seconds, memory, f"{seconds / lu:.1f} plain LUs"
    )


def row_asymmetric(sizes):
    """Every entry changed in its sixth digit: the same work, without the mirror symmetry."""
    system = wake(sizes.large)
    A = system.A.copy()
    A.data *= 1 + 1e-6 * np.random.default_rng(0).standard_normal(A.nnz)
    lu, (seconds, memory, _) = unit(sizes.large), apart(direct, evolve(system, A=A))
    row("... without the mirror symmetry", seconds, memory, f"{seconds / lu:.1f} plain LUs")


def row_pass(sizes):
    lu = unit(sizes.large)
    seconds, memory, (first, count) = apart(second_pass, wake(sizes.large))
    ratio = f"{seconds / lu:.1f} plain LUs (the first pass: {first / lu:.1f})"
    row(f"One pass of case (b), {count} frequencies, `{sizes.large}`", seconds, memory, ratio)


def row_peer(sizes, rank, variants=(False, True)):
    system = factored(sizes.small, rank)
    tries = [apart(our_riccati, system) for _ in range(3)]  # So short a job's time scatters.
    ours, memory, gain = sorted(tries, key=lambda result: result[0])[1]
    row(f"One Riccati solve, rank {rank}, `{sizes.small}`", ours, memory, "")
    for plugged in variants:
        name = "the same with h2flow's factorisation" if plugged else "pyMOR's RADI"
        try:
            whole, memory, last = apart(pymor_riccati, system, plugged)
        except BrokenExecutor:  # As when the system kills it for its memory.
            print(f"| ... {name} | | | its process died |", flush=True)
            continue
        difference = np.linalg.norm(gain - last["gain"]) / np.linalg.norm(gain)
        assert difference < 1e-6, difference
        ratio = f"{last['seconds'] / ours:.0f} times as long; gains differ by {difference:.0e}"
        steps = last["columns"] // rank
        row(f"... {name}, to the last of its {steps} steps", last["seconds"], memory, ratio)
        if whole is None:
            print("| ... until it returns | | more than the machine's | |", flush=True)
        else:
            row("... until it returns", whole, memory, f"{whole / ours:.0f} times as long")


def row_growth(smaller, larger):
    first, second = direct_at(smaller), direct_at(larger)
    growth = np.log(wake(larger).unknowns / wake(smaller).unknowns)
    time_power, memory_power = np.log(np.divide(second[:2], first[:2])) / growth
    row(f"Exact gains, {wake(smaller).unknowns:,} unknowns", *first)
    ratio = f"time N^{time_power:.2f}, memory N^{memory_power:.2f}; {second[2]}"
    row(f"Exact gains, {wake(larger).unknowns:,} unknowns", *second[:2], ratio)


def row_million(sizes):
    if machine_memory() < MILLION_BYTES:
        print(f"| A million unknowns | | | needs {MILLION_BYTES / 1e9:.0f} GB |")
    else:
        row_growth(sizes.large, 1_000_000)


def with_devices(sensor, actuator):
    """The design on the mesh of the `jets` example, with the time to connect its devices."""
    model = h2flow.cylinder(100, 45000, wall_spacing=0.022, domain=[-10, 20, -10, 10]).model
    levels = {"sensor_noise": 0.1, "control_penalty": 1}
    seconds, design = timed(
        lambda: h2flow.design_lqg(model.with_devices(sensor, actuator), **levels)
    )
    assert design.ioc.abscissa < 0
    return seconds, None


def row_walls(sizes):
    slots = [h2flow.Slot((0, 0.5), 0.0873), h2flow.Slot((0, -0.5), 0.0873, -1)]
    jets = {"kind": "jet", "boundary": "cylinder", "slots": slots}
    probe = h2flow.Sensor((3, 0), "v")
    lift = h2flow.Sensor(kind="force", boundary="cylinder", components="lift")
    layouts = {
        "A body force and a velocity sensor": (probe, h2flow.Actuator((1, 0), "v")),
        "... jets instead": (probe, jets),
        "... jets with a lag, and the lift": (lift, jets | {"bandwidth": 20}),
    }
    tries = [{name: apart(with_devices, *both) for name, both in layouts.items()} for _ in range(3)]
    best = {name: min(each[name][:2] for each in tries) for name in layouts}
    body = next(iter(best.values()))[0]
    for name, (seconds, memory) in best.items():
        row(name, seconds, memory, f"{seconds / body:.2f} times the body force's")


def whole_run(resolution, method):
    """The demo's case, from the start of the process to the report; and its stages' times."""
    case = Path(__file__).parents[1] / "examples" / "cylinder.toml"
    with tempfile.TemporaryDirectory() as folder:
        settings = ["--set", f"model.resolution={resolution}", "--set", f"design.method={method}"]
        seconds = command("run", case, "--out", folder, *settings)
        return seconds, h2flow.load(folder).summary["timings"]


def row_run(sizes):
    lu, (seconds, timings) = unit(sizes.large), whole_run(sizes.large, "direct")
    shares = ", ".join(f"{name} {spent / seconds:.0%}" for name, spent in timings.items())
    ratio = f"{seconds / lu:.1f} plain LUs ({shares})"
    row(f"`h2flow run`, direct, `{sizes.large}`", seconds, 0, ratio)


def row_demo(sizes):
    seconds, timings = whole_run(sizes.small, "iterative")
    extra = timings["evaluation"] + timings.get("report", 0)
    row("The demo", seconds, 0, f"evaluation and report add {extra / (seconds - extra):.0%}")


ROWS = {
    "demo": row_demo,
    "run": row_run,
    "direct": row_direct,
    "asymmetric": row_asymmetric,
    "pass": row_pass,
    "growth": lambda sizes: row_growth(sizes.small, sizes.largest),
    "million": row_million,
    "walls": row_walls,
    "riccati": lambda sizes: row_peer(sizes, 40, ()),
    "peer40": lambda sizes: row_peer(sizes, 40, (False,)),
    "plugged40": lambda sizes: row_peer(sizes, 40, (True,)),
    "peer150": lambda sizes: row_peer(sizes, 150),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)} (default: all)")
    parser.add_argument("--small", default="coarse")
    parser.add_argument("--large", default="paper")
    parser.add_argument("--largest", default="fine")
    arguments = parser.parse_args()
    cores = Resources.granted().threads
    print(f"| Job ({cores} cores) | Time | Peak memory | Ratio |\n|---|---|---|---|")
    for name in arguments.rows or ROWS:
        ROWS[name](arguments)
