"""The jobs that against_release.py measures. It starts this file once for each.

Most must run with the release too, so they use only public names, and the store's counters.
"""

import pickle
import resource
import signal
import sys
import time
from collections import Counter
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np

import h2flow

LOOPS = ("oe", "fic", "ioc")
#: The nonlinear run: the jets' limit, as in their example, and a step that needs no dividing.
LIMIT, TIME_STEP = 2, 0.02


def save(path, value):
    Path(path).write_bytes(pickle.dumps(value))


def load(path):
    return pickle.loads(Path(path).read_bytes())


def counting():
    """A function that gives the counts of all the stores of factorisations made from now on."""
    store = import_module("h2flow.linalg._store").Store
    counters, create = [], store.__init__

    def counted(self, *arguments, **options):
        create(self, *arguments, **options)
        counters.append(self.statistics)

    store.__init__ = counted
    return lambda: sum(counters, Counter())


def timed(function, *arguments, **options):
    counts, start = counting(), time.perf_counter()
    value = function(*arguments, **options)
    return value, {"seconds": time.perf_counter() - start, "counts": counts()}


def compile_kernels(in_single_precision):
    """An installation has that behind it."""
    system = h2flow.cylinder(20, 6000)
    h2flow.resolvent(system, 1.0)
    if in_single_precision:
        analysis = h2flow.Backends().create("linear_solver").analyze(system.A - system.E)
        analysis.in_single_precision(system.A - 1j * system.E)


def command(*words):
    """It has no time of its own: that of the whole process counts."""
    from h2flow.cli import main

    status, cost = timed(main, [*map(str, words), "--quiet"])
    assert status in (0, 130)  # The second, if it was stopped.
    return {"counts": cost["counts"]}


def assemble(resolution, path):
    system = h2flow.cylinder(resolution=resolution)
    save(path, (system.A, system.E, system.B, system.C))


def gains(path, is_symmetric):
    """A change of every entry in its sixth digit leaves the same work, without the symmetry."""
    from h2flow.interfaces import Weight

    A, E, B, C = load(path)
    if not is_symmetric:
        A.data *= 1 + 1e-6 * np.random.default_rng(0).standard_normal(A.nnz)
    energy = Weight(E)
    design, cost = timed(h2flow.design_lqg, h2flow.System(A, E, B, C, energy, energy))
    assert design.ioc.abscissa < 0 and design.ioc.gap < 1e-3
    return cost | {"Kf": design.Kf, "Kr": design.Kr}


def placement(resolution):
    found, cost = timed(h2flow.place, h2flow.cylinder(resolution=resolution), problem="ioc")
    return cost | {"J": found.summary()["cost"]}


def shedding(folder, path):
    """A small controller for a finished run, and the developed shedding that it is to meet."""
    result = h2flow.load(folder)
    K = result.design.reduce()
    run = h2flow.simulate_nonlinear(result.system, None, start="shedding", duration=1, frames=0)
    save(path, ({name: getattr(K, name) for name in ("A", "B", "C", "D", "Baw")}, run.state))


def steps(folder, path, count):
    """Timed from the first report of progress to the last, which leaves out the preparation."""
    (matrices, start), counts, marks = load(path), counting(), []

    def progress(stage, message):
        if message.startswith("t = "):
            marks.append((time.perf_counter(), counts()))

    run = h2flow.simulate_nonlinear(
        h2flow.load(folder).system,
        h2flow.Controller(**matrices),
        start=start,
        time_step=TIME_STEP,
        duration=count * TIME_STEP,
        actuator_limit=LIMIT,
        frames=0,
        progress=progress,
    )
    (begun, before), (ended, after) = marks[0], marks[-1]
    record = {"energy": run.energy, "q": run.q}
    return {"seconds": ended - begun, "counts": after - before} | record


def distance(then, now):
    return np.linalg.norm(now - then) / np.linalg.norm(then)


def _in_errors(then, now, name):
    """The largest difference of a cost among the loops: relative, and in their joint error."""
    values, errors = (
        np.array([[getattr(getattr(each, loop), key) for loop in LOOPS] for each in (then, now)])
        for key in (name, f"{name}_error")
    )
    difference, error = np.abs(values[1] - values[0]), np.hypot(*errors)
    text = f"{np.max(difference / values[0]):.1e}"
    return f"{text} ({np.max(difference / error):.1f} errors)" if error.all() else text


def differences(*folders):
    """How far two runs differ. If their frequencies do, the second is sampled at the first's."""
    first, second = map(h2flow.load, folders)
    then, now = first.evaluation, second.evaluation
    gain = max(distance(getattr(first.design, K), getattr(second.design, K)) for K in ("Kf", "Kr"))
    texts = [f"gains {gain:.1e}", f"J {_in_errors(then, now, 'cost')}"]
    if then.frequencies is not None:
        texts.append(f"gamma^2 {_in_errors(then, now, 'gamma2')}")
        omega = then.frequencies
        if omega.shape != now.frequencies.shape or not np.allclose(omega, now.frequencies):
            texts[-1] += " on other frequencies"
            options = {"tolerance": 0.1, "maps": False, "modes": then.open_gains.shape[1]}
            now = h2flow.evaluate(second.design, frequencies=omega, **options)
        old, new = (
            np.array([each.open_gains, *(getattr(each, loop).gains for loop in LOOPS)])
            for each in (then, now)
        )
        errors = np.abs(new / old - 1)
        loop, row, mode = np.unravel_index(errors.argmax(), errors.shape)
        where = f"{('open', *LOOPS)[loop]}, omega {omega[row]:.3g}, mode {mode + 1}"
        texts.append(f"sigma^2 {errors.max():.1e} ({where})")
    return {"text": ", ".join(texts)}


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss starts from the parent's.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    name, arguments = load(sys.argv[1])
    module, _, function = name.rpartition(".")
    answer = {}
    with suppress(KeyboardInterrupt):  # It has run out of time.
        answer = getattr(import_module(module or "jobs"), function)(*arguments) or {}
    save(sys.argv[1], answer | {"bytes": peak_bytes()})
