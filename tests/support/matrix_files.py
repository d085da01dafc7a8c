"""Writers of the matrix formats that SciPy has none for, after their published layouts."""

import h5py
import numpy as np
from scipy import sparse


def save_v73(path, variables):
    """As MATLAB does: HDF5 behind a header of 512 bytes, with dense arrays transposed."""

    def stored(values):
        if values.dtype.kind != "c":
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if sparse.issparse(value):
                value = sparse.csc_array(value)
                node = file.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node["jc"] = value.indptr.astype(np.uint64)
                if value.nnz:
                    node["ir"], node["data"] = value.indices.astype(np.uint64), stored(value.data)
            else:
                node = file.create_dataset(name, data=stored(np.atleast_2d(value).T))
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def petsc_bytes(matrix, index=">i4", scalar=None):
    scalar = scalar or (">c16" if matrix.dtype.kind == "c" else ">f8")
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        header = [1211216, *matrix.shape, matrix.nnz, *np.diff(matrix.indptr), *matrix.indices]
        matrix = matrix.data
    else:
        header = [1211214, matrix.size] if matrix.ndim == 1 else [1211216, *matrix.shape, -1]
    return np.array(header, index).tobytes() + matrix.astype(scalar).tobytes()
