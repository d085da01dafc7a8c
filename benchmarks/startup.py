"""How soon the commands that compute nothing answer: ``python benchmarks/startup.py``.

Each is a new process, timed against one that only imports NumPy. The rounds take turns, so that a
busy machine slows all alike.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time

BUDGET = 3
UNIT = "-c", "import numpy"
COMMANDS = ("--help", "--version", "run --help", "export --help", "init cylinder")


def seconds(arguments, folder):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    rounds = parser.parse_args().rounds
    jobs = [UNIT, *(("-m", "h2flow", *command.split()) for command in COMMANDS)]
    with tempfile.TemporaryDirectory() as folder:
        # The first round fills the caches of bytecode and of the disk.
        _, *times = ([seconds(job, folder) for job in jobs] for _ in range(rounds + 1))
    unit, *medians = map(statistics.median, zip(*times, strict=True))
    print(f"Medians of {rounds} rounds. Python starts and imports NumPy in {unit:.3f} s.")
    for command, median in zip(COMMANDS, medians, strict=True):
        print(f"h2flow {command:<14} {median:.3f} s, {median / unit:.2f} times that")
    assert max(medians) < BUDGET * unit


if __name__ == "__main__":
    main()
