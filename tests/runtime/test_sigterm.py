"""A scheduler's SIGTERM ends the command in good order, whatever library is running."""

import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows sends no SIGTERM")

AS_THE_COMMAND = "import os, signal, sys, time; sys.argv[0] = 'bin/h2flow'; import h2flow.cli\n"
GRAPH = """
import os, signal, subprocess
from scipy import sparse
from h2flow_linsolvers._ordering import adjacency, nested_dissection

line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(150, 150))
graph = adjacency(sparse.csr_array(sparse.kronsum(line, line)))
first = nested_dissection(graph)

def terminate_soon():
    subprocess.Popen(["sh", "-c", f"sleep 0.1; kill {os.getpid()}"])
"""
ORDERING = """
from h2flow._runtime import Team
from h2flow.cli._main import COMMANDS

def order(item):
    if not item:
        terminate_soon()
    for _ in range(1000):
        nested_dissection(graph)
        h2flow._runtime.check_cancelled()

COMMANDS["plugins"] = (lambda _: Team(int(sys.argv[1])).map(order, range(2))), None
sys.exit(h2flow.cli.main(["plugins"]))
"""


def run(program, *arguments):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=200)


@pytest.mark.parametrize("workers", ["1", "2"])
def test_while_metis_orders(workers):
    pytest.importorskip("pymetis")
    done = run(AS_THE_COMMAND + GRAPH + ORDERING, workers)
    (message,) = done.stderr.splitlines()
    assert done.returncode == 130 and "Interrupted" in message


def test_without_a_handler_it_still_ends_a_process_that_waits():
    done = run(AS_THE_COMMAND + "os.kill(os.getpid(), signal.SIGTERM); time.sleep(1000)")
    assert (done.returncode, done.stderr) == (-signal.SIGTERM, "")


OWN_HANDLER = """
heard = []
signal.signal(signal.SIGTERM, lambda *_: heard.append("stop"))
terminate_soon()
while not heard:
    assert (nested_dissection(graph) == first).all()
print(heard, signal.pthread_sigmask(signal.SIG_BLOCK, ()))
"""


@pytest.mark.slow
def test_a_program_gets_the_signal_that_metis_has_caught():
    pytest.importorskip("pymetis")
    done = run(GRAPH + OWN_HANDLER)
    assert (done.stdout, done.stderr) == ("['stop'] set()\n", "")
