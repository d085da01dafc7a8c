"""What the tests of the readers of grids share."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from h2flow.mesh._readers import read_field, read_frames
from h2flow.mesh._readers._names import VELOCITY, Wanted
from h2flow.mesh._simplex import normals


@pytest.fixture
def in_process(monkeypatch):
    """Runs VTK and SciPy here. A process, as for a file that may be damaged, takes a second."""
    for module in ("mesh._readers._grids", "mesh._readers._files", "io._formats._matlab"):
        name = f"h2flow.{module}.isolated"
        monkeypatch.setattr(name, lambda read, *arguments, **_: read(*arguments))


def mutated(content, rng):
    start = int(rng.integers(len(content)))
    choice = rng.integers(4)
    if choice == 0:
        return content[:start] + rng.bytes(1) + content[start + 1 :]
    if choice == 1:
        return content[:start] + content[start + int(rng.integers(1, 60)) :]
    if choice == 2:
        return content[:start] + rng.choice([b"\xff", b"\x7f", b"\1"]) * 4 + content[start + 4 :]
    numbers = list(re.finditer(rb"\d+", content))
    # Squaring favours the front, where the counts are.
    number = numbers[int(rng.random() ** 2 * len(numbers))]
    other = rng.choice([b"0", b"-1", b"3", b"1e400", b"nan", b"1.5", b"4000000", b"9" * 25])
    return content[: number.start()] + other + content[number.end() :]


def plane(points):
    """A linear field, which every kind of cell must give exactly."""
    x, y = np.transpose(points)[:2]
    return np.column_stack([1 + 2 * x - y, 0.5 * x + 3 * y])


def velocity_in(path, name=None, time=None, dimension=2):
    wanted = Wanted(name, (2, 3)[dimension - 2 :], VELOCITY, dimension, time=time, is_scaled=True)
    return read_field(path, wanted)


def times_in(path):
    wanted = Wanted(None, (2, 3), VELOCITY, time="mean")
    return tuple(field.times[0] for field in read_frames(path, wanted))


def sizes_of(mesh):
    """The length or the area of each named boundary."""
    return {
        name: np.linalg.norm(normals(mesh.points[facets]), axis=1).sum()
        for name, facets in mesh.boundaries.items()
    }


@pytest.fixture(scope="session")
def solvers(tmp_path_factory):
    """The folder of the files that tests/mesh/data/write_solvers.py describes."""
    folder = tmp_path_factory.mktemp("solvers")
    shutil.unpack_archive(Path(__file__).parents[1] / "mesh/data/solvers.zip", folder)
    return folder
