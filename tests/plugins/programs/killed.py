"""The command line, whose last rank is killed once Algorithm 1 has saved its first pass."""

import os
import signal
import sys

from mpi4py import MPI

from h2flow.cli import main
from h2flow.design._iterative import Algorithm


def closed_loop_modes(self, iterates, own=Algorithm._closed_loop_modes):
    is_last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
    if is_last and all(iterate.history for iterate in iterates.values()):
        os.kill(os.getpid(), signal.SIGKILL)
    return own(self, iterates)


Algorithm._closed_loop_modes = closed_loop_modes
sys.exit(main(sys.argv[1:]))
