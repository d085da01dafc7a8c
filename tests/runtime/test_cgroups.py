"""Memory limits and CPU quotas, read from made-up copies of /proc and /sys."""

import pytest

from h2flow._runtime import Resources, _machine
from h2flow._runtime._machine import cpu_quota, memory_limits

V2 = "35 24 0:30 / /sys/fs/cgroup rw,nosuid shared:9 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "41 32 0:36 {} /sys/fs/cgroup/memory rw master:4 - cgroup cgroup rw,memory\n"
CPU = "42 32 0:37 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
UNLIMITED = 2**63 - 4096

#: /proc/self/cgroup, /proc/self/mountinfo, the files under /sys/fs, and the limit that holds.
MACHINES = {
    "the least of the ancestors, and not a sibling": (
        "0::/user.slice/a/b",
        V2,
        {
            "cgroup/user.slice/memory.max": 7000,
            "cgroup/user.slice/a/memory.max": 9000,
            "cgroup/user.slice/a/b/memory.max": "max",
            "cgroup/user.slice/c/memory.max": 10,
        },
        7000,
    ),
    "throttled": ("0::/a", V2, {"cgroup/a/memory.max": 900, "cgroup/a/memory.high": 800}, 800),
    "both versions mounted": (
        "7:cpu,cpuacct:/other\n5:memory:/pbs/12:3\n0::/other",
        V2.replace("fs/cgroup ", "fs/cgroup/unified ") + CPU + V1.format("/"),
        {
            "cgroup/memory/memory.limit_in_bytes": UNLIMITED,
            "cgroup/memory/pbs/12:3/memory.limit_in_bytes": 600,
            "cgroup/memory/other/memory.limit_in_bytes": 10,
        },
        600,
    ),
    "a container with the host's names": (
        "5:memory:/docker/f00/inner",
        V1.format("/docker/f00"),
        {"cgroup/memory/inner/memory.limit_in_bytes": 500},
        500,
    ),
    "an ancestor out of sight": (
        "5:memory:/pod/f00",
        V1.format("/pod/f00"),
        {"cgroup/memory/memory.stat": "cache 1\nhierarchical_memory_limit 400\nrss 2"},
        400,
    ),
    "mounted elsewhere": (
        "0::/job",
        V2.replace("fs/cgroup ", "fs/my\\040groups "),
        {"my groups/job/memory.max": 300},
        300,
    ),
    "outside its namespace": (
        "0::/../x",
        V2,
        {"cgroup/memory.max": 200, "x/memory.max": 10},
        200,
    ),
    "no /proc": ("", "", {"cgroup/memory.max": 100}, 100),
    "no limit": ("0::/a", V2, {"cgroup/a/memory.max": "max"}, None),
}


def lay_out(root, groups, mounts, files):
    texts = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for path, text in (texts | {f"sys/fs/{path}": text for path, text in files.items()}).items():
        if text:
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            (root / path).write_text(f"{text}\n")


@pytest.mark.parametrize("name", MACHINES)
def test_the_limit_that_holds_is_found(name, tmp_path, monkeypatch):
    *machine, expected = MACHINES[name]
    lay_out(tmp_path, *machine)
    assert min(memory_limits(tmp_path), default=None) == expected
    if expected:
        monkeypatch.setattr(_machine, "memory_limits", lambda: memory_limits(tmp_path))
        assert _machine.machine_memory() == expected


def quota_v1(group, quota, period):
    folder = f"cgroup/cpu/{group}"
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": period}


#: The same, with the threads that a machine of 64 cores then runs.
QUOTAS = {
    "the tightest ancestor, and not a sibling": (
        "0::/pods/a/b",
        V2,
        {
            "cgroup/pods/cpu.max": "250000 100000",
            "cgroup/pods/a/cpu.max": "80000 10000",
            "cgroup/pods/a/b/cpu.max": "max 100000",
            "cgroup/pods/c/cpu.max": "100000 100000",
        },
        3,
    ),
    "version 1, in another group than for memory": (
        "7:cpu,cpuacct:/job/step\n6:cpuset:/other\n5:memory:/other",
        CPU + V1.format("/"),
        quota_v1("job", 200000, 50000) | quota_v1("job/step", -1, 9) | quota_v1("other", 1, 1),
        4,
    ),
    "less than a core": ("0::/", V2, {"cgroup/cpu.max": "10000 100000"}, 1),
    "more than the machine": ("0::/", V2, {"cgroup/cpu.max": "9900000 100000"}, 64),
    "none": ("7:cpu,cpuacct:/a", CPU, quota_v1("a", -1, 100000), 64),
}


@pytest.mark.parametrize("name", QUOTAS)
def test_the_threads_keep_to_the_cpu_quota(name, tmp_path, monkeypatch):
    *machine, expected = QUOTAS[name]
    lay_out(tmp_path, *machine)
    monkeypatch.setattr(_machine, "cpu_quota", lambda: cpu_quota(tmp_path))
    monkeypatch.setattr(_machine, "own_cores", lambda: frozenset(range(64)))
    assert Resources.granted("auto").threads == expected
    assert _machine.usable_cores(rivals=2, neighbours=2) == max(expected // 2, 1)
    assert Resources.granted(5).threads == 5
