"""Fields in tables and in arrays, as PIV systems, solvers and scripts write them."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from h2flow import InputError
from h2flow.mesh._readers import read_field
from h2flow.mesh._readers._names import KINEMATIC_VISCOSITY, VELOCITY, Wanted
from support.matrix_files import save_v73

XS, YS = 2 * np.linspace(0, 1, 9) ** 1.5, np.linspace(0, 1, 7) ** 0.8
X, Y = (each.ravel() for each in np.meshgrid(XS, YS))
PLACES = np.random.default_rng(0).uniform([0, 0], [2, 1], (60, 2))
ZERO, ONE, LOST = 0 * X, 0 * X + 1, np.isin(np.arange(len(X)), [20, 21, 40])


def exact(x, y):
    return np.array([1 + 2 * x - y / 2, 0.5 * x + 3 * y])


U, V = exact(X, Y)


def table(header, columns=(X, Y, U, V), separator=","):
    rows = zip(*(np.asarray(column).tolist() for column in columns), strict=True)
    return "\n".join([header, *(separator.join(map(str, row)) for row in rows)]) + "\n"


def field_of(path, name=None, **options):
    return read_field(path, Wanted(name, (2, 3), VELOCITY, **options))


@pytest.fixture
def read(tmp_path):
    def read(text, name=None, encoding="utf-8", **options):
        (tmp_path / "piv.csv").write_text(text, encoding)
        return field_of(tmp_path / "piv.csv", name, **options)

    return read


def assert_exact(field, factor=1):
    np.testing.assert_allclose(field.at(PLACES).values[:, :2].T, factor * exact(*PLACES.T))


def gaps_of(field):
    return sorted(field.places[~field.is_valid].tolist())


ZONE = "ZONE I=9, J=7, F=POINT"
COMSOL = "% Model: a.mph\n% Description: Velocity field, x and y\n% Length unit: mm\n"
PIVLAB = "PIVlab, ASCII chart output\nFRAME: 1, filenames: A: a.tif, conversion factor xy: 0.5\n"
#: Each table, with the units of its lengths and of its values.
TABLES = {
    "plain": (table("x,y,u,v"), "", ""),
    "a title": (table("Run 7, 12 Hz\nX [m],Y (m),U [m/s],V [m/s]"), "m", "m/s"),
    "a row of units": (table("x,y,u,v\n[cm],[cm],m/s,m/s"), "cm", "m/s"),
    "savetxt": (table("# x y u v", separator=" "), "", ""),
    "savetxt with other separators": (table("# x y u v"), "", ""),
    "decimal commas": (table("x;y;u;v", separator=";").replace(".", ","), "", ""),
    "other columns": (table("x,y,u,v,flag", [X, Y, U, V, ["ok"] * 63]), "", ""),
    "metadata": (table("variables = speed\nx,y,u,v"), "", ""),
    "a clock": (table("Time,x,y,u,v", [["12:30:05"] * 63, X, Y, U, V]), "", ""),
    "a temperature": (table("x,y,u,v,t", [X, Y, U, V, X]), "", ""),
    "paraview": (
        table('"U:0","U:1","Points:0","Points:1","Points:2"', [U, V, X, Y, ONE]),
        *("", ""),
    ),
    "fluent": (
        table(
            "nodenumber x-coordinate y-coordinate y-coordinate x-velocity y-velocity",
            [np.arange(63), X, Y, Y, U, V],
            "   ",
        ),
        *("", ""),
    ),
    "star-ccm+": (
        table(
            '"Velocity: Magnitude (m/s)","Velocity[i] (m/s)","Velocity[j] (m/s)","X (m)","Y (m)"',
            [ONE, U, V, X, Y],
        ),
        *("m", "m/s"),
    ),
    "comsol": (table(COMSOL + "% x    y    u (m/s)   v (m/s)", separator="  "), "mm", "m/s"),
    "comsol at a parameter": (
        table(COMSOL + "% X Y u (m/s) @ Re=90 v (m/s) @ Re=90", separator=" "),
        *("mm", "m/s"),
    ),
    "comsol's csv": (table("% Length unit,m\n% x,y,u (m/s),v (m/s)"), "m", "m/s"),
    "pivlab with spaces": (
        table(
            PIVLAB + "x [px] y [px] u [px/frame] v [px/frame] Vector type [-] "
            "shear rate (magnitude of the rate-of-strain tensor) [1/frame]",
            [X, Y, U, V, ONE, X],
            " ",
        ),
        *("px", "px/frame"),
    ),
    "pivlab's tecplot": (
        table(
            "# x [m] y [m] u [m/s] v [m/s] isNaN?\n"
            f'VARIABLES = "x", "y", "u", "v", "isNaN"\n{ZONE}',
            [X, Y, U, V, ZERO],
            " ",
        ),
        *("m", "m/s"),
    ),
    "davis": (
        table(
            '#DaVis 8.1.6 2D-vector 32 9 7 "position" "mm" "position" "mm" "velocity" "m/s"',
            separator="\t",
        ).replace(".", ","),
        *("mm", "m/s"),
    ),
    "insight": (
        table(
            f'TITLE="a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", DATASETAUXDATA A="b" {ZONE}',
            separator=", ",
        ),
        *("mm", "m/s"),
    ),
    "tecplot without quotes": (table("variables = x y u v\nzone i=9 j=7", separator=" "), "", ""),
    "tecplot with wrapped rows": (
        table(
            'VARIABLES = "x"\n"y"\n"u"\n"v"\nZONE T="a"\n I=9, J=7, K=1, ZONETYPE=Ordered\n'
            " DATAPACKING=POINT\n DT=(SINGLE SINGLE SINGLE SINGLE )",
            [X, Y, U, [f"\n{v}" for v in V]],
            " ",
        ),
        *("", ""),
    ),
    "tecplot with two zones": (
        table("VARIABLES=x,y,u,v\nZONE I=9, J=4, F=POINT", np.array([X, Y, U, V])[:, :36])
        + table("ZONE I=9, J=4, F=POINT", np.array([X, Y, U, V])[:, 27:]),
        *("", ""),
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_each_programs_table(read, name):
    text, length, speed = TABLES[name]
    assert_exact(field := read(text))
    assert (field.length_units, field.value_units) == ((length,) * 2, (speed,) * 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    field = read(table("Größe\nx [µm],y [µm],u,v"), encoding=encoding)
    assert_exact(field)
    assert field.length_units == ("µm", "µm")


def test_a_name_may_have_its_unit_and_needs_it_only_to_differ(read):
    assert_exact(read(table("x,y,a [m/s],b [m/s]"), "a [m/s],b"))
    text = table("% x,y,u @ t=1,v @ t=1,u @ t=2,v @ t=2", [X, Y, U, V, 2 * U, 2 * V])
    assert_exact(read(text, "u @ t=2,v @ t=2"), 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("1,2,3,4"), "does not name its columns"),
        (table("x,y,dx,dy"), r"as in FILE:u,v\. Choices: dx, dy"),
        (table("x,y,u,v,u", [X, Y, U, V, ONE]), "two of its columns are named 'u'"),
        (table("x [m],y [m],u,v,x [px]", [X, Y, U, V, 9 * X]), "two of its columns are named 'x'"),
        (table("x,y,u,v") + "0.0,0.0,5,5\n", r"different values at one place, \(0, 0\)"),
        (table("x,y,u,v") + "3,0,1\n", "has 3 cells in line 65, but names 4 columns in line 1"),
        (table("x,y,u,v") + "3,0,1,five\n", "'five' in line 65"),
        (table("x,y,u,v") + "3,0,1,2i\n", "complex number in line 65"),
        (table("x,y,u,v") + ",0,1,1\n", "line 65 lacks a coordinate"),
        (table("x,y,u,v", [X[:9], Y[:9], U[:9], V[:9]]), "on one line"),
        (table("x,y,z,u,v", [X, Y, X, U, V]), "does not lie in a plane"),
        (table("x,y,z,u,v", [X, ONE, Y, U, V]), "give all three components"),
        (
            table("VARIABLES=x,y,u,v\nZONE I=9, J=8, F=POINT"),
            "63 points, but its zones announce 72",
        ),
        (table("a,x,y,u,v", [["a"] * 63, X, Y, U, V]) + "Total,9,9,9,9", "'Total', in line 65"),
        ("x,y,u,v\n", "has no numbers"),
        ("\1\2\3\4 5", "is binary"),
    ],
    ids=range(16),
)
def test_bad_tables(read, text, message):
    with pytest.raises(InputError, match=rf"piv\.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("names", "marks", "rule"),
    [
        ("flags,mask", [LOST * 1, ZERO], None),
        ("flags,mask", [2 * (X > 1) * ~LOST, LOST * 1], None),
        ("sig2noise,mask", [X, LOST * 1], None),
        ("Vector type [-]", [np.where(LOST, 0, 1 + np.arange(63) % 3)], None),
        ("isValid", [~LOST], None),
        ("isNaN", [LOST * 1], None),
        ("CHC", [np.where(LOST, -3, 1)], None),
        ("vtkValidPointMask", [1 - LOST], None),
        ("mask", [1 - LOST], "mask=1"),
        ("Status", [np.where(LOST, 16, np.arange(63) % 2)], "u,v,status=0|1"),
        ("quality", [np.where(LOST, "bad", "good")], "quality=good"),
    ],
)
def test_a_flagged_vector_is_a_gap_whatever_its_value(read, names, marks, rule):
    field = read(table(f"x,y,u,v,{names}", [X, Y, U + 9 * LOST, V, *marks]), rule)
    assert gaps_of(field) == sorted(np.c_[X, Y][LOST].tolist())


@pytest.mark.parametrize(
    ("header", "marks"),
    [
        ("x,y,u,v,mask", [1 * LOST]),
        ("x,y,u,v,mask", [1 - LOST]),
        ("x,y,u,v,Vector type", [1 + LOST]),
        ("x [mm],y [mm],Velocity u [m/s],Velocity v [m/s]", []),
        ('#DaVis 8.4 2D-vector 8 9 7 "position" "mm" "position" "mm" "velocity" "m/s"', []),
    ],
)
def test_zeros_that_stand_for_no_vector_are_gaps(read, header, marks):
    field = read(table(header, [X, Y, U * ~LOST, V * ~LOST, *marks]))
    assert gaps_of(field) == sorted(np.c_[X, Y][LOST].tolist())


def test_fluid_at_rest_is_no_gap(read):
    assert not gaps_of(read(table("x,y,u,v,mask", [X, Y, U * ~LOST, V * ~LOST, ONE])))


def test_a_flag_of_uncertain_meaning_is_refused_with_the_way_to_settle_it(read):
    text = table("x,y,u,v,mask", [X, Y, U, V, 1 * LOST])
    with pytest.raises(InputError, match=r"'mask' may mark gaps.*FILE:mask=0, or FILE:mask=any"):
        read(text)
    assert_exact(read(text, "mask=any"))
    with pytest.raises(InputError, match="nothing named 'masc'"):
        read(text, "masc=0")


def test_a_flag_marks_a_viscosity_too(tmp_path):
    (path := tmp_path / "a.csv").write_text(table("x,y,nut,isValid", [X, Y, U, 1 - LOST]))
    assert len(gaps_of(read_field(path, Wanted(None, (1,), KINEMATIC_VISCOSITY)))) == 3


@pytest.mark.parametrize("cells", ["nan,nan", ",", "1,NA", "9.99e37,0", None])
def test_a_gap_in_a_grid_reaches_only_the_cells_around_it(read, cells):
    lines = table("x,y,u,v").split("\n")
    lines[1 + 31] = "" if cells is None else f"{X[31]},{Y[31]},{cells}"
    field = read("\n".join(lines))
    found = field.at(PLACES)
    is_near = (([XS[3], YS[2]] < PLACES) & ([XS[5], YS[4]] > PLACES)).all(axis=1)
    assert is_near.any() and not found.is_outside.any()
    np.testing.assert_array_equal(found.is_missing, is_near)
    np.testing.assert_allclose(field.at(PLACES, exact(X[31], Y[31])).values.T, exact(*PLACES.T))


def test_one_layer_in_any_plane(read):
    x, y, u, v, zero = (np.tile(each, 2) for each in (X, Y, U, V, ZERO))
    depth = np.repeat([0, 0.1], 63)
    assert_exact(read(table("x,y,z,u,v,w", [x, y, depth, u * (1 + 1e-4 * depth), v, zero])))
    assert_exact(field := read(table("x,y,z,u,v,w", [x, depth, y, u, zero, v])))
    assert field.axes == "xzy"
    with pytest.raises(InputError, match="different values at one place"):
        read(table("x,y,z,u,v,w", [x, y, depth, u + depth, v, zero]))


def test_a_table_with_times(read):
    times = np.repeat([1.0, 2, 3], 63)
    x, y, u, v = (np.tile(each, 3) for each in (X, Y, U, V))
    text = table("Time,x,y,u,v", [times, x, y, u * times, v * times])
    assert_exact(read(text, time="mean"), 2)
    assert_exact(read(text, time="last"), 3)
    with pytest.raises(InputError, match="holds 3 times"):
        read(text)
    with pytest.raises(InputError, match="points differ from time to time"):
        read(text + "3,9,9,1,1\n", time="last")


def test_cell_centres_reach_the_boundary(read):
    x, y = np.mgrid[0.125:2:0.25, 0.125:1:0.25].reshape(2, -1)
    header = "cellnumber,x-coordinate,y-coordinate,x-velocity,y-velocity"
    assert_exact(read(table(header, [np.arange(32), x, y, *exact(x, y)])))


def test_a_damaged_table_is_read_or_refused(read):
    rng, refusals = np.random.default_rng(0), 0
    for whole, *_ in TABLES.values():
        for start in rng.integers(250, size=6):
            filler = rng.choice(["", "-", "9", "nan", " 0 ", "\n", '"', ",", "="])
            try:
                read(whole[:start] + filler + whole[start + rng.integers(4) :]).at(PLACES[:2])
            except InputError:
                refusals += 1
    assert refusals > 25


def test_the_vectors_of_tsi_insight(reference_data):
    field = field_of(reference_data / "fields/insight.vec")
    assert (len(field.data), field.is_valid.sum()) == (3969, 3616)
    assert (field.length_units, field.value_units) == (("mm", "mm"), ("m/s", "m/s"))
    found = field.at(np.array([[9.99936, -9.99936]])).values
    np.testing.assert_allclose(found, [[0.059294, -0.010218]])


def test_the_table_of_openpiv(reference_data):
    field = field_of(reference_data / "fields/openpiv.txt")
    assert (len(field.data), (~field.is_valid).sum()) == (4977, 2466)


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array


def save_npz(path, arrays):
    with path.open("wb") as stream:
        np.savez(stream, **arrays)


GRIDS = dict(zip("xyuv", np.reshape([X, Y, U, V], (4, 7, 9)), strict=True))
VECTORS = GRIDS | {"x": XS, "y": YS}
ARRAYS = {
    "meshgrid in 7.3": (save_v73, VECTORS | {"Re": np.array(90.0), "t": XS}),
    "ndgrid in a struct": (savemat, {"flow": {k: a.T for k, a in VECTORS.items()}, "note": "a"}),
    "grids in groups": (save_hdf5, {f"a/{k}": a for k, a in GRIDS.items()} | {"b/x": GRIDS["x"]}),
    "lists": (save_npz, {"points": np.c_[X, Y], "velocity": np.array([U, V]), "a": {"b": 1}}),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays(tmp_path, name):
    save, arrays = ARRAYS[name]
    save(tmp_path / "flow.mat", arrays)
    assert_exact(field_of(tmp_path / "flow.mat"))


@pytest.mark.slow
@pytest.mark.parametrize("save", [save_v73, savemat])
def test_a_square_array_needs_its_order(tmp_path, save):
    x, y = np.linspace(0, 2, 5), np.linspace(0, 1, 5)
    save(
        path := tmp_path / "a.mat",
        dict(zip("xyuv", [x, y, *exact(*np.meshgrid(x, y))], strict=True)),
    )
    with pytest.raises(InputError, match="FILE:order=xy or FILE:order=yx"):
        field_of(path)
    assert_exact(field_of(path, "order=yx"))


def test_packed_frames_with_units_and_gaps(tmp_path):
    frames = {name: np.multiply.outer([1, 2, 3, 4], GRIDS[name]) for name in "uv"}
    frames["u"][0].flat[LOST] = -99
    save_hdf5(path := tmp_path / "a.nc", VECTORS | frames | {"t": np.arange(4.0)})
    with h5py.File(path, "r+") as file:
        file["x"].attrs["units"] = file["y"].attrs["units"] = np.bytes_("mm")
        file["u"].attrs.update(scale_factor=2.0, _FillValue=-99.0)
    field = field_of(path, time=(0, 2))
    assert field.length_units == ("mm", "mm") and len(gaps_of(field)) == 3
    right = exact(*field.places.T).T * [4, 2]
    np.testing.assert_allclose(field.data[field.is_valid], right[field.is_valid])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"u": U, "v": V}, "no arrays named x and y, among: u, v"),
        (VECTORS | {"u": U, "v": V}, r"shape \(63,\), which does not fit x \(9,\), y \(7,\)"),
        (GRIDS | {"v": GRIDS["v"].T}, "'v' has not the shape"),
        (GRIDS | {"u": GRIDS["u"] * 1j}, "'u' is complex"),
        (GRIDS | {"mask": np.ones((20, 20))}, "FILE:mask=any"),
        (GRIDS | {"mask": LOST.reshape(7, 9)}, "'mask' may mark gaps"),
        (GRIDS | {"x": h5py.ExternalLink("other.h5", "x")}, "no arrays named x and y"),
    ],
)
def test_bad_arrays(tmp_path, arrays, message):
    save_hdf5(tmp_path / "a.h5", arrays)
    with pytest.raises(InputError, match=message):
        field_of(tmp_path / "a.h5")


@pytest.mark.slow
@pytest.mark.parametrize("save", [save_v73, savemat, save_hdf5, save_npz])
def test_arrays_that_are_cut_short(tmp_path, save):
    save(path := tmp_path / "a.mat", GRIDS)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="damaged or cut short"):
        field_of(path)
