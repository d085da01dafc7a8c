import bz2
import gzip
import io
import lzma
import struct
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.io import mmwrite, savemat

from h2flow import InputError, read_system
from h2flow.io._formats import read_matrices
from h2flow.linalg import dense
from support.matrix_files import petsc_bytes, save_v73

DATA = Path(__file__).parent / "data"
REAL = np.array([[1.5, 0, -2], [0, 0, 3.25], [4, 0.125, 0], [0, 7, 0]])
COMPLEX = REAL + 1j * REAL[::-1]
HEADER = "%%MatrixMarket matrix coordinate real general\n"


def single(path):
    (matrix,) = read_matrices(path).matrices.values()
    return dense(matrix)


def market(matrix, **options):
    buffer = io.BytesIO()
    mmwrite(buffer, matrix, **options)
    return buffer.getvalue()


def saved(save, value, **options):
    buffer = io.BytesIO()
    save(buffer, value, **options)
    return buffer.getvalue()


ENCODERS = {
    "market array": market,
    "market coordinate": lambda m: market(sparse.coo_array(m)),
    "market gzip": lambda m: gzip.compress(market(sparse.coo_array(m))),
    "market bzip2": lambda m: bz2.compress(market(m)),
    "market crlf": lambda m: market(sparse.coo_array(m)).replace(b"\n", b"\r\n"),
    "market utf-16": lambda m: market(m).decode().encode("utf-16"),
    "market bom, upper case": lambda m: market(m).decode().upper().encode("utf-8-sig"),
    "market remark": lambda m: market(m).replace(b"general", "general 表".encode("cp932")),
    "market under a remark": lambda m: b"% mine\n" + market(m),
    "savetxt": lambda m: saved(np.savetxt, m, header="1 2 3"),
    "savetxt commas, gzip": lambda m: gzip.compress(saved(np.savetxt, m, delimiter=",")),
    "npy xz": lambda m: lzma.compress(saved(np.save, m)),
    "npy": lambda m: saved(np.save, m),
    "npy fortran": lambda m: saved(np.save, np.asfortranarray(m)),
    "npz": lambda m: saved(np.savez_compressed, m),
    "petsc 32": lambda m: petsc_bytes(sparse.csr_array(m)),
    "petsc 64": lambda m: petsc_bytes(sparse.csr_array(m), ">i8"),
    "petsc dense": petsc_bytes,
    **{
        f"scipy {form}": lambda m, form=form: saved(
            sparse.save_npz, sparse.coo_array(m).asformat(form)
        )
        for form in ("csr", "csc", "coo", "bsr", "dia")
    },
}


@pytest.mark.parametrize("matrix", [REAL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("form", ENCODERS)
def test_every_format_gives_the_same_matrix_whatever_its_name(tmp_path, form, matrix):
    (tmp_path / "matrix").write_bytes(ENCODERS[form](matrix))
    np.testing.assert_array_equal(single(tmp_path / "matrix"), matrix)


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(
    ("symmetry", "mirror"),
    [
        ("symmetric", np.transpose),
        ("skew-symmetric", lambda m: -m.T),
        ("hermitian", lambda m: m.conj().T),
    ],
)
def test_matrix_market_fills_in_the_other_triangle(tmp_path, layout, symmetry, mirror):
    matrix = COMPLEX[:3] + mirror(COMPLEX[:3])
    (tmp_path / "A.mtx").write_bytes(market(layout(matrix), symmetry=symmetry))
    np.testing.assert_array_equal(single(tmp_path / "A.mtx"), matrix)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (HEADER + "% note\n\n1 2 2\n1 1 1.5D-03\n\n1\t2  +2.d0", [[1.5e-3, 2]]),
        (HEADER + "1 1 2\n1 1 1\n1 1 2\n", [[3]]),
        (HEADER + "1 2 0\n", [[0, 0]]),
        (HEADER.replace("real", "pattern") + "1 2 1\n1 2\n", [[0, 1]]),
    ],
)
def test_matrix_market_as_other_programs_write_it(tmp_path, text, expected):
    (tmp_path / "A.mtx").write_text(text)
    np.testing.assert_array_equal(single(tmp_path / "A.mtx"), expected)


@pytest.mark.parametrize("save", [savemat, save_v73], ids=["v5", "v7.3"])
def test_mat_files_keep_every_kind_of_storage(tmp_path, save):
    variables = {
        "real": REAL,
        "complex": COMPLEX,
        "sparse": sparse.csc_array(REAL),
        "sparse_complex": sparse.csc_array(COMPLEX),
        "zeros": sparse.csc_array((4, 3)),
        "small": (REAL > 0).astype(np.uint8),
        "logical": REAL > 0,
    }
    save(tmp_path / "all.mat", variables)
    found = read_matrices(tmp_path / "all.mat").matrices
    assert set(found) == set(variables)
    for name, matrix in variables.items():
        np.testing.assert_array_equal(dense(found[name]), dense(matrix))


@pytest.mark.parametrize("how", ["link", "storage"])
def test_a_mat_file_does_not_lead_to_another_file(tmp_path, how):
    save_v73(tmp_path / "other.mat", {"A": REAL})
    save_v73(tmp_path / "all.mat", {"B": REAL})
    with h5py.File(tmp_path / "all.mat", "r+") as file:
        if how == "link":
            file["A"] = h5py.ExternalLink(tmp_path / "other.mat", "A")
        else:
            file.create_dataset("A", (2, 2), "f8", external=[(tmp_path / "other.mat", 0, 32)])
    with pytest.raises(InputError, match="'A' refers to another file"):
        read_matrices(tmp_path / "all.mat")


def test_a_matlab_object_does_not_hide_the_matrices_beside_it(tmp_path):
    def element(kind, data):
        return struct.pack("<2i", kind, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, name) for name in (b"label", b"MCOS", b"string"))
    handle = saved(savemat, {"x": np.ones((1, 1), np.uint32)})[128:]
    opaque = element(14, element(6, struct.pack("<2i", 17, 0)) + names + handle)
    plain = saved(savemat, {"A": REAL})
    (tmp_path / "workspace.mat").write_bytes(plain[:128] + opaque + plain[128:])
    np.testing.assert_array_equal(single(tmp_path / "workspace.mat"), REAL)


def test_mat_version_4(tmp_path):
    savemat(tmp_path / "old.mat", {"A": sparse.csc_array(REAL)}, format="4")
    np.testing.assert_array_equal(single(tmp_path / "old.mat"), REAL)


def test_files_that_matlab_and_petsc_wrote(reference_data):
    found = read_matrices(reference_data / "formats/sparse_v73.mat").matrices
    expected = np.array([[0, 6, 0], [8, 0, 1], [0, 0, 9]])
    np.testing.assert_array_equal(dense(found["sparse_random"]), expected)
    np.testing.assert_array_equal(dense(found["sparse_complex"]), expected * (1 + 1j))
    np.testing.assert_array_equal(dense(found["sparse_logical"]), np.eye(5))
    np.testing.assert_array_equal(dense(found["sparse_zeros"]), np.zeros((20, 20)))
    values = linalg.eigvals(*(single(reference_data / f"formats/bfw62{k}.petsc") for k in "ab"))
    assert abs(values - (-243874.97870 + 6999.66927j)).min() < 1e-4


@pytest.mark.parametrize("name", ["text", "binary", "float-binary-z", "v6-z", "v7"])
def test_files_that_octave_wrote(name):
    expected = dict.fromkeys(["A", "sparse_", "single_"], REAL)
    expected |= dict.fromkeys(["complex_", "sparse_complex"], COMPLEX)
    expected |= dict.fromkeys(["full_logical", "sparse_logical"], REAL != 0)
    expected |= {"sparse_zeros": 0 * REAL, "integers": 8 * REAL, "empty": np.zeros((0, 0))}
    expected |= {"identity": np.eye(3), "diagonal": np.diag([1j, 2]), "truth": [[1]]}
    expected |= {"permutation": np.eye(3)[:, [1, 2, 0]], "scalar": [[-2.5]]}
    found = dict(read_matrices(DATA / f"{name}.mat").matrices)
    np.testing.assert_allclose(found.pop("steps"), [[0, 0.1, 0.2, 0.3]], rtol=1e-15)
    for variable, matrix in expected.items():
        np.testing.assert_array_equal(dense(found.pop(variable)), matrix, variable)
    assert found == dict.fromkeys(["notes", "label", "cube"])


@pytest.mark.parametrize("block", [1, 2])
def test_a_triangle_that_petsc_wrote_is_made_whole_or_asked_about(block):
    mass = 5 * np.eye(6) + sum(np.eye(6, k=k) / abs(k) for k in (-3, -1, 1, 3))
    path = DATA / f"sbaij{block}.petsc"
    system = read_system(A=f"{path}:symmetric:negated", E=f"{path}:hermitian", W=path, Q=path)
    for matrix in (-system.A, system.E, system.W.matrix, system.Q.matrix):
        np.testing.assert_array_equal(dense(matrix), mass)
    for key in ("A", "E", "Cz"):
        with pytest.raises(InputError, match=rf"^{key}: .*petsc:symmetric.*petsc:triangular"):
            read_system(**{"A": f"{path}:symmetric", key: path}, recognise=False)
    stored = mass * np.kron(np.triu(np.ones((6 // block,) * 2)), np.ones((block, block)))
    np.testing.assert_array_equal(dense(read_system(A=f"{path}:triangular", A_sign=1).A), stored)


@pytest.mark.parametrize(
    "matrix",
    [
        np.eye(4, k=-1) - np.eye(4),
        np.diag([1.0, 2, 3]),
        np.array([[4.0, 1, 1, 0], [1, 4, 0, 0], [0, 0, 4, 1], [0, 0, 1, 4]]),
    ],
    ids=["upwind", "diagonal", "one-way coupling"],
)
def test_a_petsc_matrix_that_cannot_be_such_a_triangle_is_left_alone(tmp_path, matrix):
    (tmp_path / "M.bin").write_bytes(petsc_bytes(sparse.csr_array(matrix)))
    np.testing.assert_array_equal(dense(read_system(A=tmp_path / "M.bin", A_sign=1).A), matrix)


def npy_claiming(shape):
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue() + bytes(64)


def mat_claiming(rows):
    content = saved(savemat, {"A": sparse.csc_array(REAL)})
    return content.replace(struct.pack("<4i", 5, 8, 4, 3), struct.pack("<4i", 5, 8, rows, 3))


def scipy_with(**changes):
    arrays = dict(np.load(io.BytesIO(ENCODERS["scipy csr"](REAL))))
    buffer = io.BytesIO()
    np.savez(buffer, **arrays | changes)
    return buffer.getvalue()


def zipped(name):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(name, "")
    return buffer.getvalue()


OCTAVE = "# name: A\n# type: sparse matrix\n"
REFUSED = {
    "1e12 rows": (HEADER + "1000000000000 1000000000000 1\n1 1 1\n", "the limit is"),
    "1e12 entries": (HEADER + "9 9 1000000000000\n1 1 1\n", "GB of memory"),
    "huge array": (HEADER.replace("coordinate", "array") + "9999999 9999999\n1\n", "GB of memory"),
    "huge npy": (npy_claiming((10**12, 3)), "wrongly claims"),
    "huge petsc": (np.array([1211216, 10**12, 3, 5], ">i8").tobytes(), "the limit is"),
    "huge scipy": (scipy_with(shape=np.array([10**12, 3])), "the limit is"),
    "huge mat": (mat_claiming(2**31 - 1), "the limit is"),
    "mat index": (mat_claiming(2), "damaged"),
    "scipy index": (scipy_with(indices=np.arange(6) * 99), "outside the matrix"),
    "decimal comma": (HEADER + "1 1 1\n1 1 2,5\n", "'1 1 2,5'"),
    "index from 0": (HEADER + "2 2 1\n0 0 1\n", "Indices start at 1"),
    "too few": (HEADER + "2 2 2\n1 1 1\n", "1 of its 2"),
    "too many": (HEADER + "2 2 1\n1 1 1\n2 2 1\n", "more than"),
    "both triangles": (HEADER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both"),
    "cut gzip": (ENCODERS["market gzip"](REAL)[:-12], "cut short"),
    "cut petsc": (ENCODERS["petsc 32"](REAL)[:-3], "cut short"),
    "two petsc": (2 * ENCODERS["petsc 32"](REAL), "more than one"),
    "pickle": (saved(np.save, np.array([{}])), "never loads"),
    "two symmetries": (HEADER.replace("general", "general symmetric") + "1 1 0\n", "begins with"),
    "prose": ("Dear reader,\nhere it is.\n", "no known format"),
    "noise": (bytes(range(256)), "no known format"),
    "workbook": (zipped("xl/workbook.xml"), "Save the sheet as CSV"),
    "freefem": ("# HashMatrix Matrix (COO) 0x1\n1 1 1 0 0 0 0\n0 0 2\n", "FreeFEM"),
    "huge octave": (OCTAVE + f"# nnz: 0\n# rows: {10**12}\n# columns: 1\n", "the limit is"),
    "cut octave": (OCTAVE + "# nnz: 2\n# rows: 2\n# columns: 2\n1 1 5\n", "cut short"),
    "octave function": (b"Octave-1-L\0\1\0\0\0f\0\0\0\0\0\xff\3\0\0\0odd", "'f'.*-v7"),
    "empty": ("", "is empty"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_bad_files_are_refused_by_name_in_little_memory(tmp_path, fault):
    content, cause = REFUSED[fault]
    (tmp_path / "bad").write_bytes(content.encode() if isinstance(content, str) else content)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause) as refusal:
            read_matrices(tmp_path / "bad")
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()
    assert str(refusal.value).startswith(str(tmp_path / "bad"))
