"""Generated code: writing it for any controller, and running the C in a loop with a plant."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import h2flow
from h2flow._runtime import write
from h2flow.loops import to_continuous
from h2flow.models import signals_of
from h2flow.rig import Deployment, RigOptions

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler, cc")
STRICT = "-std=c99 -pedantic -Wall -Wextra -Wconversion -Wshadow -Wdouble-promotion -Werror -O1"
SANITIZED = "-fsanitize=address,undefined -fno-sanitize-recover=all"
#: Names that would end a comment, a string or a tag, or be expanded, in one of the languages.
HOSTILE = [
    '*/ #error "ran" /* ??/',
    '"; $HOME ${FOAM_CASE} #calc "1" #{ \\',
    "<a b='&amp;'>]]> {{ 7 * 7 }} %s%n",
    "圧力 Δp \u202e\U0001f600 // \\\\ \\n",
]
#: It reads the sizes, a plant and its state, and then what is added to each reading.
DRIVER = r"""
#include <stdio.h>
#include <stdlib.h>
#include "controller.h"

static double next(void)
{
    double value;
    if (fread(&value, sizeof value, 1, stdin) != 1) exit(3);
    return value;
}

int main(int count, char **arguments)
{
    enum { P = CONTROLLER_INPUTS, M = CONTROLLER_OUTPUTS, MOST = 256 };
    static double AB[MOST][MOST + M], C[P][MOST], x[MOST + M], ahead[MOST];
    controller_real y[P], q[M];
    controller_state state;
    int n, steps, i, j;
    (void)arguments;
    if (count > 1) {
        printf("%.17g\n", (double)controller_self_test());
        for (i = 0; i < P; ++i) puts(controller_input_names[i]);
        for (i = 0; i < M; ++i) puts(controller_output_names[i]);
        return 0;
    }
    n = (int)next(), steps = (int)next();
    for (i = 0; i < n; ++i) for (j = 0; j < n + M; ++j) AB[i][j] = next();
    for (i = 0; i < P; ++i) for (j = 0; j < n; ++j) C[i][j] = next();
    for (i = 0; i < n; ++i) x[i] = next();
    for (controller_reset(&state); steps > 0; --steps) {
        double sum;
        for (i = 0; i < P; ++i) {
            for (sum = next(), j = 0; j < n; ++j) sum += C[i][j] * x[j];
            y[i] = (controller_real)sum;
        }
        sum = (double)controller_step(&state, y, q);
        for (i = 0; i < M; ++i) x[n + i] = (double)q[i];
        fwrite(x + n, sizeof sum, M, stdout);
        fwrite(&sum, sizeof sum, 1, stdout);
        for (i = 0; i < n; ++i) {
            for (ahead[i] = 0, j = 0; j < n + M; ++j) ahead[i] += AB[i][j] * x[j];
        }
        for (i = 0; i < n; ++i) x[i] = ahead[i];
    }
    return 0;
}
"""


def deploy(folder, controller, system=None, title="A test", outputs=None, **options):
    """Write a sampled controller's files, as an export does. Returns the summary's entries."""
    drives, reads = controller.D.shape
    if system is None:
        size = max(reads, drives) + 1
        system = h2flow.System.from_matrices(
            -np.eye(size), B=np.eye(size, drives), C=np.eye(reads, size)
        )
    readings, inputs = signals_of(system)
    sides = readings, outputs or inputs
    deployment = Deployment(system, RigOptions(**options), *sides, "controller", title)
    summary, files = deployment.files(to_continuous(controller), controller)
    for name, content in files.items():
        write(Path(folder, name), content)
    return summary


class Program:
    """A folder's controller.c, compiled with warnings as errors and with sanitizers."""

    def __init__(self, folder, single=False, checks=SANITIZED):
        self.path = Path(folder, "single" if single else "double").resolve()
        Path(folder, "driver.c").write_text(DRIVER)
        flags = f"{STRICT} {checks}{' -DCONTROLLER_SINGLE' * single}".split()
        command = ["cc", *flags, "driver.c", "controller.c", "-o", self.path]
        subprocess.run(command, cwd=folder, check=True)

    def _run(self, *arguments, data=b""):
        # The leak checker needs ptrace, which containers withhold. Nothing is allocated.
        settings = {"ASAN_OPTIONS": "detect_leaks=0"}
        command = [self.path, *arguments]
        return subprocess.check_output(command, input=data, env=settings)

    def about(self):
        """The result of its self-test, and its names."""
        error, *names, _ = self._run("about").decode().split("\n")
        return float(error), names

    def follow(self, readings, plant=None, start=()):
        """Its outputs and statuses. A sampled ``plant`` adds its own to the readings."""
        parts = [] if plant is None else [np.hstack([plant.A, plant.B]), plant.C, start]
        numbers = np.concatenate([*map(np.ravel, ([len(start), len(readings)], *parts, readings))])
        rows = np.frombuffer(self._run(data=numbers.tobytes())).reshape(len(readings), -1)
        return rows[:, :-1], rows[:, -1]


def stepped(controller, readings, plant=None, start=()):
    """The same outputs from ``Controller.step``."""
    rows, state, x = [], None, start
    for reading in readings:
        q, state = controller.step(reading if plant is None else reading + plant.C @ x, state)
        x = x if plant is None else plant.A @ x + plant.B @ q
        rows.append(q)
    return np.array(rows)


def error_of(found, expected):
    """The largest, as a share of each output's peak."""
    return (np.abs(found - expected).max(axis=0) / np.abs(expected).max(axis=0)).max()
