"""Every rank checks how tasks are divided. Arguments: a scratch folder, and a group's size."""

import logging
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import h2flow
from h2flow._runtime import Team, check_cancelled
from h2flow.io._stages import Stages
from h2flow.linalg._workspace import Workspace

folder, ranks, size = Path(sys.argv[1]), int(sys.argv[2]), MPI.COMM_WORLD.size


def dividing(team):
    def task(item):
        return item, rank // ranks, team.map(lambda _: rank // ranks, range(3)), np.full(3, item)

    results = team.map(task, range(7))
    owners = [item % (size // ranks) for item in range(7)]
    assert [r[:3] for r in results] == [(i, owner, [owner] * 3) for i, owner in enumerate(owners)]
    assert all(r[3].flags.writeable and r[3][0] == r[0] for r in results)
    assert team.map(str, []) == []


def a_failure_stops_the_other_tasks(team):
    def task(_):
        if rank == size - 1:
            raise h2flow.ConvergenceError("Only here.", result=lambda: "cannot be pickled")
        while True:
            check_cancelled()
            time.sleep(0.01)

    with pytest.raises(h2flow.ConvergenceError, match=r"^Only here\.$"):
        team.map(task, range(8))


def warnings_and_checkpoints_reach_the_first_rank(team):
    def compute(checkpoint):
        def task(item):
            logging.getLogger("h2flow").warning("item %d, 100%%", item)
            checkpoint.save(f"item-{item}", {"value": np.array(item)})

        team.map(task, range(4))
        return [int(checkpoint.load(f"item-{item}")["value"]) for item in range(4)]

    heard, handler = [], logging.Handler()
    handler.emit = lambda record: heard.append(record.getMessage())
    logging.getLogger("h2flow").addHandler(handler)
    stages = Stages(Path(f"stages-{team.workers}"))
    for make in (compute, None):
        found = stages.run("a", {}, make, lambda v: {"v": v}, lambda arrays: list(arrays["v"]))
        assert found == [0, 1, 2, 3]
    assert stages.folder.exists() == (rank == 0)
    assert rank or sorted(heard) == [f"item {item}, 100%" for item in range(4)]


def a_node_is_shared_out():
    workspace = Workspace.create(h2flow.ginzburg_landau(), h2flow.Backends(workers=8, memory=4))
    assert (workspace.team.workers, workspace.store.budget) == (8 // size, 4e9 / size)


with h2flow.all_ranks() as rank:
    # A folder each shows who writes, and that no shared file system is needed.
    (folder / str(rank)).mkdir()
    os.chdir(folder / str(rank))
    for team in (Team(1, ranks), Team(2, ranks))[: 3 - ranks]:
        dividing(team)
        a_failure_stops_the_other_tasks(team)
        dividing(team)
        warnings_and_checkpoints_reach_the_first_rank(team)
    a_node_is_shared_out()

with pytest.raises(h2flow.ComputationError, match="out of step"), h2flow.all_ranks():
    Team().map(str, range(3 + rank))

with pytest.raises(ZeroDivisionError), h2flow.all_ranks():
    Team().map(str, range(3 // rank))
sys.stdout.write("done\n")
