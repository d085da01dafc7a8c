"""What more cores would give, from the times of the tasks in a run on one core.

It times every set of independent tasks, and every level of the kernel's subtrees, and schedules
them on more cores. All else stays serial. Cores are taken not to slow each other, which they do
through the memory and the GIL. So the results are optimistic, as a run on two cores shows.
"""

import heapq
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CORES = (2, 16)
#: For the whole run, and for its present task: the seconds that 1, 2, ... cores would have saved.
_saved = [np.zeros(max(CORES))]


def clock():
    """The time so far on the cores at hand, and what it would be on each of ``CORES``."""
    return time.perf_counter() - np.append(0, _saved[0][np.subtract(CORES, 1)])


class Seconds(float):
    """A difference of two readings of ``clock``. ``estimates`` words what more cores would give."""

    @classmethod
    def of(cls, times):
        seconds, pairs = cls(times[0]), zip(CORES, times[1:], strict=True)
        text = ", ".join(f"{spent:.1f} s on {cores} cores" for cores, spent in pairs)
        seconds.estimates = f" (at best {text})" if times[0] > times[1] else ""
        return seconds

    def __str__(self):
        return f"{self:.1f} s{self.estimates}"


def command(*words, cwd=None):
    """The ``Seconds`` of ``h2flow WORDS...``, from the start of its process."""
    with tempfile.TemporaryDirectory() as folder:
        saved, start = Path(folder, "times"), time.perf_counter()
        line = [sys.executable, Path(__file__).absolute(), saved, *words, "--quiet"]
        subprocess.run(line, check=True, cwd=cwd, stdout=subprocess.DEVNULL)
        spent, times = time.perf_counter() - start, np.loadtxt(saved)
    return Seconds.of(times - times[0] + spent)


def _finish(durations, cores):
    """When the last task ends, if each goes to the first free core."""
    ends = [0.0] * cores
    for duration in durations:
        heapq.heapreplace(ends, ends[0] + duration)
    return max(ends)


def watch():
    """Start counting, if this process has one core."""
    from h2flow._runtime import Resources, Team

    if Resources.granted().threads > 1:
        return
    from h2flow_linsolvers._multifrontal._kernel import Kernel, KernelFactors

    run_here, in_shares, counts = Team._here, Kernel.in_shares, range(1, max(CORES) + 1)
    substitute, shares = KernelFactors._substitute, {}

    def tasks(team, task, items):
        if len(_saved) > 1 or not items:  # Within a task, others run one after another.
            return run_here(team, task, items)
        spent, savings = [], []

        def timed(item):
            _saved.append(np.zeros(max(CORES)))
            start = time.perf_counter()
            try:
                return task(item)
            finally:
                spent.append(time.perf_counter() - start)
                savings.append(_saved.pop())

        results = run_here(team, timed, items)
        for cores in CORES:
            shortened = np.array(spent) - np.array(savings)[:, max(cores // len(items), 1) - 1]
            _saved[0][cores - 1] += sum(spent) - _finish(shortened, cores)
        return results

    def spread(schedule, numbers, work):
        start = time.perf_counter()
        work()
        spent = time.perf_counter() - start
        if (schedule, numbers) not in shares:  # A subtree's time is taken to follow its size.
            levels = [
                np.sort(schedule.entries[schedule.levels[number]])[::-1] for number in numbers
            ]
            ends = sum(np.array([_finish(sizes, n) for n in counts]) for sizes in levels)
            shares[schedule, numbers] = ends / ends[0]
        _saved[-1] += spent * (1 - shares[schedule, numbers])

    def level(kernel, number, work):
        spread(kernel.schedule, (number,), lambda: in_shares(kernel, number, work))

    def solve(factors, job):  # On one core it takes all levels at once.
        schedule = factors._kernel.schedule
        spread(schedule, range(len(schedule.levels)), lambda: substitute(factors, job))

    Team._here, Kernel.in_shares, KernelFactors._substitute = tasks, level, solve


if __name__ == "__main__":
    begun = clock()
    from h2flow.cli import main

    watch()
    status = main(sys.argv[2:])
    np.savetxt(sys.argv[1], clock() - begun)
    sys.exit(status)
