"""The command line, with a fault on rank 1 alone. Arguments: where, which error, the command."""

import sys
from pkgutil import resolve_name

from mpi4py import MPI

import h2flow
from h2flow._runtime import _mpi
from h2flow.cli import main

ERRORS = {
    "computation": h2flow.ComputationError("The fault of rank 1."),
    "input": h2flow.InputError("The fault of rank 1."),
    "memory": MemoryError(),
    "bug": ZeroDivisionError("The fault of rank 1."),
}


def fail(*_, **__):
    raise ERRORS[sys.argv[2]]


_mpi.PATIENCE = 5.0
path, _, name = sys.argv[1].rpartition(".")
owner = resolve_name(path)  # On every rank, because importing PETSc is collective.
assert hasattr(owner, name)
if MPI.COMM_WORLD.rank == 1:
    setattr(owner, name, fail)
sys.exit(main(sys.argv[3:]))
