"""The limits of Linux's control groups, which containers, Slurm and systemd set."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

#: By the type of file system. A group above ``memory.high`` is not killed, but barely runs.
_MEMORY = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}
#: These hold the processor time that a group may use in each period, and that period.
_CPU = {"cgroup2": ("cpu.max",), "cgroup": ("cpu.cfs_quota_us", "cpu.cfs_period_us")}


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
