"""Damaged files give a result or an InputError, and never another error, a warning or a crash."""

import gzip
import io
import random
import re
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from h2flow import InputError
from h2flow.io._case import parse_setting, read_case
from h2flow.io._formats import read_matrices
from h2flow.io._matrices import read_system
from support.matrix_files import petsc_bytes, save_v73

pytestmark = pytest.mark.filterwarnings("error", "ignore::h2flow.H2FlowWarning")

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.toml"))
DATA = Path(__file__).parent / "data"
MATRIX = -sparse.csr_array(np.array([[1.5, 0, -2], [0, 1, 3.25], [4, 0.125, 1]]))
WORDS = [b"-1", b"0", b"nan", b"inf", b"1e400", b"9" * 30, b"true", b'""', b"[]", b"{}", b"[[1]]"]
WORDS += [b"2020-01-01", b"[1, 'a']", b"{a = 1}", b'"\\u0000"', b"\xff\xff\xff\x7f", b"9" * 400]


def damaged(content, rng):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(data) + 1)
        words = list(re.finditer(rb'"[^"\n]*"|\[[^]\n]*\]|[\w.+-]+', data))
        match rng.randrange(8):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + rng.randrange(1, 9)]
            case 2:
                data[at:at] = rng.randbytes(rng.randrange(1, 9))
            case 3 | 4 if words:
                word = rng.choice(words)
                data[word.start() : word.end()] = rng.choice(WORDS)
            case _:
                data[at : at + 1] = [rng.choice([0, 1, 127, 128, 255, rng.randrange(256)])]
    return bytes(data)


def damaged_inside(content, rng):
    """An archive whose checksums are right, so that the damage reaches its arrays."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        victim = rng.choice(old.namelist())
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), rng) if name == victim else old.read(name))
    return buffer.getvalue()


WRITERS = {
    "A.mtx": lambda path: mmwrite(path, MATRIX),
    "hermitian.mtx": lambda path: mmwrite(path, (1j * (MATRIX - MATRIX.T)).toarray()),
    "symmetric.mtx": lambda path: mmwrite(path, MATRIX + MATRIX.T, symmetry="symmetric"),
    "32.petsc": lambda path: path.write_bytes(petsc_bytes(MATRIX)),
    "64.petsc": lambda path: path.write_bytes(petsc_bytes(1j * MATRIX, ">i8")),
    "A.txt": lambda path: np.savetxt(path, (1 + 2j) * MATRIX.toarray(), header="A"),
    "A.csv": lambda path: path.write_text('Title;;\n;u;v\na;1,5;"-2"\nb;1.234,5;3e-1\n'),
    "pandas.csv": lambda path: path.write_text(",0,1\n0,1.5,-2.0\n1,0.0,3.25\n"),
    "petsc.gz": lambda path: path.write_bytes(gzip.compress(petsc_bytes(MATRIX), mtime=0)),
    "A.npy": lambda path: np.save(path, MATRIX.toarray()),
    **{
        f"{form}.npz": lambda path, form=form: sparse.save_npz(path, MATRIX.asformat(form))
        for form in ("csr", "coo", "bsr", "dia")
    },
}
MAT_WRITERS = {
    "4.mat": lambda path: savemat(path, {"A": MATRIX}, format="4"),
    "5.mat": lambda path: savemat(path, {"A": MATRIX}),
    "7.mat": lambda path: savemat(path, {"A": MATRIX}, do_compression=True),
    "73.mat": lambda path: save_v73(path, {"A": MATRIX}),
}


def refusals(path, read, rounds):
    rng, clean, refused = random.Random(path.name), path.read_bytes(), rounds
    read(path)
    for _ in range(rounds):
        damage = rng.choice([damaged, damaged_inside]) if path.suffix == ".npz" else damaged
        path.write_bytes(damage(clean, rng))
        with suppress(InputError):
            read(path)
            refused -= 1
    return refused


@pytest.mark.parametrize("rounds", [100, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", WRITERS)
def test_damaged_matrix_files(tmp_path, name, rounds):
    WRITERS[name](tmp_path / name)
    assert refusals(tmp_path / name, lambda path: read_system(A=path), rounds) > rounds / 4


@pytest.mark.parametrize("rounds", [100, pytest.param(700, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["text.mat", "binary.mat", "sbaij2.petsc"])
def test_damaged_files_of_octave_and_petsc(tmp_path, name, rounds):
    (tmp_path / name).write_bytes((DATA / name).read_bytes())
    read = (lambda path: read_system(A=f"{path}:symmetric", A_sign=1)) if "petsc" in name else None
    assert refusals(tmp_path / name, read or read_matrices, rounds) > rounds / 4


@pytest.mark.slow
@pytest.mark.parametrize("name", MAT_WRITERS)
def test_damaged_mat_files(tmp_path, name):
    MAT_WRITERS[name](tmp_path / name)
    assert refusals(tmp_path / name, lambda path: read_system(A=path), 24) > 6


@pytest.mark.parametrize("rounds", [100, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_damaged_case_files(tmp_path, example, rounds):
    path = tmp_path / example.name
    path.write_bytes(re.sub(rb"#.*", b"", example.read_bytes()))
    assert refusals(path, lambda path: read_case(path).to_toml(tmp_path), rounds) > rounds / 4


def test_damaged_settings():
    rng, refused = random.Random(0), 0
    clean = [b"sensors[0].at=[1, 2]", b"design.frequencies=[0, 1]", b"backends.options.svd.a=1"]
    for _ in range(500):
        setting = damaged(rng.choice(clean), rng).decode(errors="surrogateescape")
        try:
            read_case(EXAMPLES[0].with_name("cylinder.toml"), dict([parse_setting(setting)]))
        except InputError:
            refused += 1
    assert refused > 100
