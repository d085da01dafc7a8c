"""Damaged files of the formats that libraries read, each in its isolated process."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from h2flow import InputError
from h2flow._runtime._isolated import isolated
from h2flow.mesh._readers import mesh_files, read_mesh
from support.readers import mutated, velocity_in

DATA = Path(__file__).parent / "data"
#: The file to read, the part of it to damage, and the array to read if not the mesh.
VICTIMS = [
    ("vtk/raw-lz4.vtu", "", None),
    ("foam", "foam/4/U", "U"),
    *(
        pytest.param(*victim, marks=pytest.mark.slow)
        for victim in [
            ("vtk/text.vtu", "", "velocity"),
            ("dolfin/collection.xdmf", "", None),
            ("dolfinx/two.xdmf", "dolfinx/two.h5", None),
            ("dolfinx/mesh.pvd", "dolfinx/mesh_p1_000000.vtu", None),
            ("foam-split", "foam-split/processor1/constant/polyMesh/faces", None),
            ("foam/legacy/foam_1.vtk", "", "U"),
            ("foam/EnSight/foam.case", "foam/EnSight/data/constant/geometry", None),
            ("foam/fluentInterface/foam1.cas", "", None),
            ("foam/fluentInterface/foam1.cas", "foam/fluentInterface/foam1.dat", "MOMENTUM"),
            ("su2/vol_solution.cgns", "", "Velocity"),
            ("su2/vol_solution.dat", "", "Velocity_x,Velocity_y"),
            ("channel.e", "", None),
            ("nek/run.nek5000", "nek/run0.f00003", "Velocity"),
        ]
    ),
]


def copy_of(name, solvers, folder):
    top = name.partition("/")[0]
    source = DATA / top if (DATA / top).exists() else solvers / top
    (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / top)
    return folder / name


def read(path, array):
    return velocity_in(path, array, "last") if array else read_mesh(path)


@pytest.mark.parametrize(("name", "part", "array"), VICTIMS)
def test_a_truncated_file_gets_one_message(solvers, tmp_path, capfd, name, part, array):
    path, victim = copy_of(name, solvers, tmp_path), tmp_path / (part or name)
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size * 3 // 10])
    with pytest.raises(InputError, match=f"^{path}: [^\n]*(truncated|damaged)[^\n]*$"):
        read(path, array)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "part", "array"), VICTIMS)
def test_a_damaged_file_is_read_or_refused_in_silence(solvers, tmp_path, capfd, name, part, array):
    path, victim = copy_of(name, solvers, tmp_path), tmp_path / (part or name)
    content, rng = victim.read_bytes(), np.random.default_rng(0)
    for _ in range(5):
        content = mutated(content, rng)
    victim.write_bytes(content)
    try:
        assert len(read(path, array).cells)
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("function", "arguments", "cause"),
    [(os.abort, (), "its reader crashed"), (bytearray, (10**10,), "MemoryError")],
)
def test_a_reader_cannot_take_this_process_with_it(function, arguments, cause):
    with pytest.raises(InputError, match=rf"^damaged \({cause}"):
        isolated(function, *arguments, size=100, damaged="damaged")


def test_an_image_that_claims_too_many_cells(tmp_path, in_process):
    extent = 'Extent="0 9999 0 9999 0 9999"'
    (path := tmp_path / "m.vti").write_text(
        f'<VTKFile type="ImageData"><ImageData Whole{extent}><Piece {extent}/></ImageData>'
        "</VTKFile>"
    )
    with pytest.raises(InputError, match="the limit is 5,000,000"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("entry", "message"),
    [('file="m.pvd"', "in a circle"), ('timestep="soon" file="m.pvd"', "a time is wrong")],
)
def test_a_bad_list_is_refused_before_any_reader_starts(tmp_path, entry, message):
    (path := tmp_path / "m.pvd").write_text(
        f'<VTKFile type="Collection"><Collection><DataSet {entry}/></Collection></VTKFile>'
    )
    with pytest.raises(InputError, match=message):
        mesh_files(path)
