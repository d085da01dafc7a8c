"""Which processes are MPI ranks, in Slurm and elsewhere. mpi4py is absent, so a rank is refused."""

import os
import subprocess
import sys

import pytest

import h2flow
from h2flow.cli import main

STEP = {"SLURM_STEP_NUM_TASKS": "3", "PMI_SIZE": "3", "SLURM_TASK_PID": "1"}


@pytest.fixture
def step(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    for name, value in STEP.items():
        monkeypatch.setenv(name, value)


@pytest.mark.parametrize("line", ["--version", "-h", "sweep --help"])
def test_help_is_given(line, step, capsys):
    with pytest.raises(SystemExit) as ended:
        main(line.split())
    assert ended.value.code == 0
    assert "h2flow" in capsys.readouterr().out


def test_only_commands_that_compute_are_refused(step, cli, monkeypatch):
    assert 'kind = "matrices"' in cli("init", "matrices").out
    assert "Did you mean 'run'" in cli("rnu", status=2).err
    assert "holds no results" in cli("report", ".", status=2).err
    assert "H2FLOW_MPI=0" in cli("modes", "matrices.toml", status=2).err
    monkeypatch.setenv("H2FLOW_MPI", "0")
    cli("modes", "matrices.toml")


PROGRAM = """
import os, sys
sys.modules["mpi4py"] = None
import h2flow

def joins(**variables):
    os.environ.update(variables)
    try:
        with h2flow.all_ranks():
            print("alone")
    except h2flow.InputError:
        print("rank")
    for name in variables:
        del os.environ[name]

joins()
terminal = os.open(os.ttyname(os.openpty()[1]), os.O_RDWR)  # It becomes the session's own.
joins()
joins(OMPI_COMM_WORLD_SIZE="2")
joins(MPI_LOCALNRANKS="3")
joins(SLURM_TASK_PID=str(os.getpid()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
def test_a_command_typed_in_the_terminal_of_a_step_is_no_rank():
    environment = os.environ | STEP | {"SLURM_PTY_PORT": "40123"}
    said = subprocess.check_output(
        [sys.executable, "-c", PROGRAM], env=environment, start_new_session=True, text=True
    )
    assert said.split() == ["rank", "alone", "rank", "rank", "rank"]


@pytest.mark.parametrize(
    ("variables", "least"),
    [
        ({"PMI_PORT": "node:1", "PMI_ID": "0", "MPI_LOCALNRANKS": "4"}, 4),
        ({"PMI_PORT": "node:1", "PMI_ID": "2", "SLURM_STEP_NUM_TASKS": "1"}, 3),
        ({"PMIX_RANK": "1"}, 2),
        ({"PALS_RANKID": "7"}, 8),
        ({"PMIX_RANK": "0"}, None),
        ({"PMI_PORT": "node:1", "PMI_ID": "0", "MPI_LOCALNRANKS": "1"}, None),
    ],
)
def test_a_launcher_that_tells_no_number_of_ranks(variables, least, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    if least:
        with pytest.raises(h2flow.InputError, match=f"At least {least} ranks"), h2flow.all_ranks():
            pass
        monkeypatch.setenv("H2FLOW_MPI", "0")
    with h2flow.all_ranks() as rank:
        assert rank == 0
