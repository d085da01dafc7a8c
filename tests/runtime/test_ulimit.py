"""Under ulimit a command succeeds, or ends with one message."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limits")


def limited(limit, *arguments, cwd=None):
    command = ["sh", "-c", f'ulimit {limit}; exec "$@"', "sh", sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("limit", ["-v 150000", "-v 300000", "-d 90000"])
def test_too_little_to_load_the_libraries(limit):
    done = limited(limit, "-m", "h2flow", "plugins")
    (message,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert message.startswith("h2flow: Too little memory to start") and f"ulimit {limit}" in message


def modes(limit, elements, examples, folder):
    case, size = examples / "ginzburg-landau.toml", f"--set=model.elements={elements}"
    return limited(limit, "-m", "h2flow", "modes", case, size, "--quiet", cwd=folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "elements"),
    [("-v 420000", 2600), ("-v 600000", 300_000), ("-d 260000", 2600), ("-d 400000", 300_000)],
)
def test_too_little_for_the_job(limit, elements, examples, tmp_path):
    done = modes(limit, elements, examples, tmp_path)
    (message,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (1, "")
    assert message.startswith("h2flow: Out of memory") and f"ulimit {limit}" in message


def test_a_job_that_fits_gets_its_result(examples, tmp_path, summary):
    done = modes("-v 500000", 120, examples, tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    # The leading eigenvalue on the whole line, in closed form.
    gamma, nu = 1 - 1j, 2 + 0.4j
    exact = 0.37 - nu**2 / (4 * gamma) - (0.005 * gamma) ** 0.5
    found = complex(*summary(tmp_path / "results/ginzburg-landau")["eigenvalues"][0])
    assert found == pytest.approx(exact, abs=1e-3)


FACTORISING = """
import resource, numpy as np, psutil
from scipy import sparse
import h2flow

line = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(120, 120))
matrix = sparse.csr_array(sparse.kronsum(line, line))
factorize = h2flow.Backends(options={"linear_solver": {"kernel": False}}).create("linear_solver")
factorize = factorize.analyze(matrix)
factorize(matrix)
for megabytes in range(4, 140, 8):
    used = psutil.Process().memory_info().vms
    resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 10**6, -1))
    try:
        x = factorize(matrix).solve(matrix @ np.ones((120**2, 1)))
        print("right" if np.allclose(x, 1) else "wrong")
    except MemoryError:
        print("refused")
"""


@pytest.mark.slow
def test_superlu_is_never_left_to_fail():
    done = limited("-S -v 64000000", "-c", FACTORISING)
    assert (done.returncode, done.stderr) == (0, "")
    assert set(done.stdout.splitlines()) == {"refused", "right"}


@pytest.mark.parametrize("crash", ["ctypes.string_at(0)", "ctypes.CDLL(None).abort()"])
def test_a_crash_of_the_command_becomes_a_message(crash):
    program = f"import ctypes, sys; sys.argv[0] = 'bin/h2flow'; import h2flow; {crash}"
    done = limited("-v 900000", "-c", program)
    (message,) = done.stderr.splitlines()
    assert done.returncode == 1 and "crashed" in message and "ulimit -v 900000" in message
    assert "Out of memory" not in message


def test_a_crash_close_to_the_limit_is_put_down_to_it():
    program = (
        "import ctypes, mmap, sys; sys.argv[0] = 'bin/h2flow'; import h2flow; "
        "taken = mmap.mmap(-1, 800_000_000); ctypes.string_at(0)"
    )
    done = limited("-v 900000", "-c", program)
    assert done.returncode == 1 and done.stderr.startswith("h2flow: Out of memory")
