"""Whether a launcher started this process, and how much of its node is this rank's."""

import os
import platform
from collections.abc import Iterator
from typing import Any

from attrs import frozen

from h2flow._runtime._cgroups import cpu_quota
from h2flow._runtime._errors import InputError
from h2flow._runtime._memory import machine_memory

#: Where Open MPI, MPICH with its relatives, and srun put the number of ranks.
_SIZES: tuple[str, ...] = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
#: Where launchers that may not tell that number put a rank's own: PMI's, PMIx's and Cray's.
_RANKS = ("PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")


@frozen
class Share:
    """A rank's resources. Each figure is the worst of any node, so all ranks decide alike.

    Attributes:
        neighbours: The number of ranks on a node.
        memory: The bytes of a node, which those ranks share.
        cores: The number of cores for one rank.
    """

    neighbours: int
    memory: int
    cores: int


def launched_world(*, optional: bool = False) -> Any:
    """MPI's world if it has several ranks, else None. Only then is mpi4py imported.

    ``optional`` is for work that does no harm if every rank repeats it, and is never refused.
    """
    size, least = _launched_size(optional), _least_size()
    if (size < 2 and least is None) or os.environ.get("H2FLOW_MPI") == "0":
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        fault = (
            f"mpi4py is not available ({error}). Run `make backends`, or `pip install '.[mpi]'` "
            "in h2flow's folder."
        )
    else:
        if MPI.COMM_WORLD.size > 1:
            return MPI.COMM_WORLD
        fault = (
            "MPI sees only one. Use the launcher of the MPI library that mpi4py has loaded, or "
            "`srun --mpi=pmix`."
        )
    if optional or max(size, least or 1) < 2:
        return None
    started = f"{size}" if size > 1 else f"At least {least}"
    raise InputError(
        f"{started} ranks were started, but {fault} If this process is meant to run a job of its "
        "own, set H2FLOW_MPI=0."
    )


def _launched_size(optional: bool) -> int:
    """The number of ranks. A shell that srun started hands srun's on to commands that are none."""
    environment, names = os.environ, _SIZES
    is_task = environment.get("SLURM_TASK_PID") == str(os.getpid())
    if "SLURM_STEP_NUM_TASKS" in environment and not is_task and (optional or _in_srun_terminal()):
        # An mpiexec in that shell does start ranks. MPICH's sets PMI_SIZE, as srun does.
        inherited = ["SLURM_STEP_NUM_TASKS"]
        inherited += [] if "MPI_LOCALNRANKS" in environment else ["PMI_SIZE"]
        names = tuple(name for name in _SIZES if name not in inherited)
    return next(_numbers(*names), 1)


def _least_size() -> int | None:
    """A bound on the number of ranks, under a launcher that leaves it to MPI to tell the number.

    With the bound 1 this is the first rank, and no other runs the job if MPI cannot join them.
    """
    if "PMI_PORT" in os.environ:  # MPICH's `mpiexec -pmi-port`, perhaps within a step of Slurm.
        return max(next(_numbers("PMI_ID"), 0) + 1, next(_numbers("MPI_LOCALNRANKS"), 1))
    # Open MPI leaves a rank's variables to the children of a process that no launcher started.
    if any(_numbers(*_SIZES)) or os.environ.get("OMPI_MCA_ess") == "singleton":  # noqa: SIM112
        return None
    return next((rank + 1 for rank in _numbers(*_RANKS)), None)


def _numbers(*names: str) -> Iterator[int]:
    texts = (os.environ.get(name, "") for name in names)
    return (int(text) for text in texts if text.isdecimal())


def _in_srun_terminal() -> bool:
    """Whether this runs under ``srun --pty``. Tasks of a later srun have no terminal."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _own_cores() -> frozenset[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def usable_cores(rivals: int = 1, neighbours: int = 1) -> int:
    """How many of those it can keep busy.

    It shares them among ``rivals`` processes, and its control group's quota among ``neighbours``.
    """
    cores, quota = len(_own_cores()) // rivals, cpu_quota()
    return max(cores if quota is None else min(cores, quota // neighbours), 1)


def share_of_node(comm: Any) -> Share:
    node, cores = platform.node(), _own_cores()
    everyone = comm.allgather((node, cores, machine_memory()))
    nodes = [name for name, _, _ in everyone]
    # A launcher may have bound each rank to cores of its own already.
    rivals = sum(name == node and not cores.isdisjoint(others) for name, others, _ in everyone)
    return Share(
        neighbours=max(map(nodes.count, set(nodes))),
        memory=min(memory for _, _, memory in everyone),
        cores=min(comm.allgather(usable_cores(rivals, nodes.count(node)))),
    )
