"""How much memory and how many cores this process may use.

Besides the hardware, that depends on Linux's control groups, which containers, Slurm and systemd
set. This module must not load NumPy.
"""

import gc
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import psutil

from h2flow._runtime._errors import InputError
from h2flow._ulimit import limits, spare_address_space

LEFT_FREE = 0.2  # Of the machine's memory: what a process leaves, if it has the choice.
#: By the type of file system. A group above ``memory.high`` is not killed, but barely runs.
_MEMORY = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}
#: These hold the processor time that a group may use in each period, and that period.
_CPU = {"cgroup2": ("cpu.max",), "cgroup": ("cpu.cfs_quota_us", "cpu.cfs_period_us")}


def machine_memory() -> int:
    """The bytes that this process may hold: the least of the machine's, its groups' and its own."""
    known = [psutil.virtual_memory().total, *memory_limits(), *limits().values()]
    return int(min(limit for limit in known if limit > 0))


def headroom(ceiling: float) -> float:
    """The bytes that this process can add and stay below ``ceiling``, and leave others some room.

    It is negative if the process should give some back.
    """
    machine = psutil.virtual_memory()
    own = ceiling - psutil.Process().memory_info().rss
    return float(min(own, machine.available - LEFT_FREE * machine.total))


def check_memory(what: str, needed: float) -> None:
    total, spare = machine_memory(), max(spare_address_space(), 0)
    if needed > min(total, spare):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, but only "
            f"{min(total, spare) / 1e9:.3g} GB are available{' under ulimit' * (spare < total)}."
        )


@contextmanager
def collecting_by_hand() -> Iterator[None]:
    """Pause the garbage collector. The block calls ``gc.collect(0)`` when it has dropped much."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def own_cores() -> frozenset[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def usable_cores(rivals: int = 1, neighbours: int = 1) -> int:
    """How many of those it can keep busy.

    It shares them among ``rivals`` processes, and its control group's quota among ``neighbours``.
    """
    cores, quota = len(own_cores()) // rivals, cpu_quota()
    return max(cores if quota is None else min(cores, quota // neighbours), 1)


def memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """In bytes, those of this process's group and of every group above it, in either version."""
    for kind, folder in _folders(root, "memory"):
        values = [_text(folder / name).strip() for name in _MEMORY[kind]]
        if kind == "cgroup":  # This also covers groups above the top, which cannot be seen.
            stat = _text(folder / "memory.stat")
            values += re.findall(r"(?m)^hierarchical_memory_limit (\d+)", stat)
        yield from (int(value) for value in values if value.isdecimal())


def cpu_quota(root: Path = Path("/")) -> int | None:
    """How many cores the tightest quota of those groups keeps busy, rounded up, if there is one."""
    texts = (
        " ".join(_text(folder / name) for name in _CPU[kind])
        for kind, folder in _folders(root, "cpu")
    )
    quotas = (re.fullmatch(r"([1-9]\d*)\s+([1-9]\d*)\s*", text) for text in texts)
    return min((math.ceil(int(each[1]) / int(each[2])) for each in quotas if each), default=None)


def _folders(root: Path, controller: str) -> Iterator[tuple[str, Path]]:
    """Those of this process's group and of every group above it, with the type of file system."""
    groups = _own_groups(root, controller)
    usual = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", f"/sys/fs/cgroup/{controller}")]
    for kind, top, place in list(_mounts(root, controller)) or usual:
        group = groups.get(kind, PurePosixPath(top))
        # A container may be told its group's name on the host, and have that group as its top.
        is_below = group.is_relative_to(top) and ".." not in group.parts
        below = group.relative_to(top) if is_below else PurePosixPath()
        yield from ((kind, root / place.lstrip("/") / level) for level in (below, *below.parents))


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _own_groups(root: Path, controller: str) -> dict[str, PurePosixPath]:
    rows = re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _text(root / "proc/self/cgroup"))
    return {
        "cgroup" if controllers else "cgroup2": PurePosixPath(name)
        for controllers, name in rows
        if not controllers or controller in controllers.split(",")
    }


def _mounts(root: Path, controller: str) -> Iterator[tuple[str, str, str]]:
    """Each hierarchy that may have it: its type, the group at its top, and where it is."""
    pattern = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for top, place, kind, options in re.findall(pattern, _text(root / "proc/self/mountinfo")):
        if kind == "cgroup2" or controller in options.split(","):
            yield kind, _unescaped(top), _unescaped(place)


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)
