"""Writes solvers.zip: a small channel, as the field's programs save it. Run it in this folder.

It needs OpenFOAM v2412 in H2FLOW_OPENFOAM, SU2_CFD 8 and FreeFem++-nw 4 on the PATH, and the
packages gmsh 4.15, meshio, netCDF4 and pymech. The channel is [0, 2] x [0, 1]. Its velocity is
``plane`` times the time, except where SU2 has solved for it.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import gmsh
import meshio
import netCDF4
import numpy as np
from pymech.core import HexaData
from pymech.neksuite import writenek

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from support import openfoam as foam

SU2 = """SOLVER= INC_NAVIER_STOKES
INC_VELOCITY_INIT= (1, 0, 0)
VISCOSITY_MODEL= CONSTANT_VISCOSITY
MU_CONSTANT= 0.1
INC_INLET_TYPE= VELOCITY_INLET
INC_OUTLET_TYPE= PRESSURE_OUTLET
MARKER_INLET= (inlet, 300, 1, 1, 0, 0)
MARKER_OUTLET= (outlet, 0)
MARKER_HEATFLUX= (walls, 0)
CONV_NUM_METHOD_FLOW= FDS
ITER= 20
MESH_FILENAME= ../gmsh/plane.su2
VOLUME_OUTPUT= (COORDINATES, SOLUTION)
OUTPUT_FILES= (RESTART_ASCII, PARAVIEW, PARAVIEW_MULTIBLOCK, PARAVIEW_LEGACY, TECPLOT_ASCII, CGNS)
"""
FREEFEM = """border a(t=0,2){x=t;y=0;label=3;} border b(t=0,1){x=2;y=t;label=2;}
border c(t=2,0){x=t;y=1;label=3;} border d(t=1,0){x=0;y=t;label=1;}
savemesh(buildmesh(a(4)+b(3)+c(4)+d(3)), "freefem.mesh");"""


def plane(x, y):
    return np.array([1 + 2 * x - y, 0.5 * x + 3 * y, 0 * x])


def set_times(case, swap=False):
    foam.run(case, "postProcess", "-func", "writeCellCentres", "-constant")
    listed = (case / "constant/C").read_text().split("boundaryField")[0]
    x, y, z = np.array([row.split() for row in re.findall(r"\(([-\d. e]+)\)", listed)], float).T
    for name in ("C", "Cx", "Cy", "Cz"):
        (case / "constant" / name).unlink()
    values = plane(x, z)[[0, 2, 1]].T if swap else plane(x, y).T
    for time in (0, 1, 2, 4):
        inside = f"nonuniform List<vector> {len(x)} {foam.listed((time * values).tolist())}"
        foam.write_field(case, f"{time}/U", inside)
        foam.write(case, f"{time}/uniform/time", f'value {time}; name "{time}"; index {time};')


def openfoam(root):
    for name in ("foam", "foam-xz", "foam-refined", "foam-dual", "foam-baffle"):
        foam.mesh_blocks(root / name, [0, (2, 4, 2)], [0, (1, 3, 1)], swap=name == "foam-xz")
    case = root / "foam-refined"  # Its cells beside the refined ones have hanging nodes.
    box = "name left; type cellSet; action new; source boxToCell; box (0 0 -1) (0.8 0.6 1);"
    foam.write(case, "system/topoSetDict", f"actions ({{ {box} }});")
    text = "set left; coordinateSystem global; globalCoeffs { tan1 (1 0 0); tan2 (0 1 0); } "
    text += "directions (tan1 tan2); useHexTopology true; geometricCut false; writeMesh false;"
    foam.write(case, "system/refineMeshDict", text)
    foam.run(case, "topoSet")
    foam.run(case, "refineMesh", "-overwrite")
    case = root / "foam-baffle"  # A plate across two cells, first with shared points.
    text = "type searchableSurface; surface plate; origin (-1 0.3333 -1); span (1.8 0 2); "
    text += "patchPairs { type wall; }"
    foam.write(
        case,
        "system/createBafflesDict",
        f"internalFacesOnly true; baffles {{ plate {{ {text} }} }}",
    )
    foam.run(case, "createBaffles", "-overwrite")
    foam.run(
        shutil.copytree(case, root / "foam-plate"), "mergeOrSplitBaffles", "-split", "-overwrite"
    )
    case = root / "foam-dual"  # Polyhedra in space, 0.1 deep.
    blocks = case / "system/blockMeshDict"
    blocks.write_text(blocks.read_text().replace("3 1) s", "3 2) s").replace("empty", "wall"))
    foam.run(case, "blockMesh")
    foam.run(case, "polyDualMesh", "60", "-overwrite")
    for name in ("foam", "foam-xz", "foam-refined"):
        set_times(root / name, name == "foam-xz")
    case = root / "foam"
    split = shutil.copytree(case, root / "foam-split")
    text = "numberOfSubdomains 2; method simple; coeffs { n (2 1 1); }"
    foam.write(split, "system/decomposeParDict", text)
    control = split / "system/controlDict"
    control.write_text(control.read_text().replace("writeFormat ascii", "writeFormat binary"))
    foam.run(split, "decomposePar", "-time", "0:")
    for time in "124":
        shutil.rmtree(split / time)
    foam.write(case, "system/foamDataToFluentDict", "U 2;")
    foam.run(case, "foamToVTK", "-noZero", "-no-point-data")
    foam.run(case, "foamToVTK", "-legacy", "-name", "legacy", "-time", "1", "-no-point-data")
    foam.run(case, "foamToEnsight", "-time", "1:")
    foam.run(case, "foamMeshToFluent")
    foam.run(case, "foamDataToFluent", "-time", "1")
    (case / "fluentInterface/foam.msh").rename(case / "fluentInterface/foam1.cas")


def with_gmsh(folder):
    """Triangles beside quadrilaterals: in the plane, as one layer, and under tetrahedra."""
    folder.mkdir()
    gmsh.initialize()
    for name, layers in {"plane": 0, "layer": 1, "solid": 2}.items():
        gmsh.clear()
        occ, model = gmsh.model.occ, gmsh.model
        occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
        if layers:
            occ.extrude([(2, 1), (2, 2)], 0, 0, 0.5, [layers], recombine=True)
        if layers > 1:
            occ.fragment([(3, 1), (3, 2)], [(3, occ.addBox(0, 0, 0.5, 2, 1, 0.5))])
        occ.synchronize()
        model.mesh.setRecombine(*model.getEntitiesInBoundingBox(-1, -1, -1, 1.1, 2, 0.1, 2)[0])
        model.mesh.setSize(model.getEntities(0), 0.6)
        dimension, e = 2 + bool(layers), 1e-3
        boxes = {"inlet": [(0, 0, 0, 1)], "outlet": [(2, 0, 2, 1)]}
        boxes["walls"] = [(0, 0, 2, 0), (0, 1, 2, 1)]
        for number, (label, sides) in enumerate(boxes.items(), 1):
            found = [
                tag
                for x, y, X, Y in sides
                for _, tag in model.getEntitiesInBoundingBox(
                    x - e, y - e, -1, X + e, Y + e, 2, dimension - 1
                )
            ]
            model.addPhysicalGroup(dimension - 1, found, number, label)
        model.addPhysicalGroup(dimension, [t for _, t in model.getEntities(dimension)], 9, "fluid")
        model.mesh.generate(dimension)
        for suffix in ("msh", "vtk", "cgns", "su2"):
            gmsh.write(str(folder / f"{name}.{suffix}"))
        model.mesh.setOrder(2)
        gmsh.write(str(folder / f"{name}-order2.msh"))


def exodus(root):
    """meshio writes no side sets, so they are added as the format's manual has them."""
    x, y = np.mgrid[0:2:5j, 0:1:4j].reshape(2, -1)
    quads = np.add.outer(4 * np.arange(4), np.arange(3)).reshape(-1, 1) + np.array([0, 4, 5, 1])
    data = dict(zip(("vel_x", "vel_y"), plane(x, y), strict=False))
    meshio.write(root / "channel.e", meshio.Mesh(np.c_[x, y], {"quad": quads}, data))
    sides = {"inlet": [(c, 4) for c in (1, 2, 3)], "outlet": [(c, 2) for c in (10, 11, 12)]}
    sides["walls"] = [(c, 1) for c in (1, 4, 7, 10)] + [(c, 3) for c in (3, 6, 9, 12)]
    with netCDF4.Dataset(root / "channel.e", "a") as file:
        file.createDimension("num_side_sets", 3)
        file.createVariable("ss_status", "i4", "num_side_sets")[:] = 1
        file.createVariable("ss_prop1", "i4", "num_side_sets")[:] = [1, 2, 3]
        file["ss_prop1"].setncattr("name", "ID")
        names = file.createVariable("ss_names", "S1", ("num_side_sets", "len_string"))
        for n, (name, pairs) in enumerate(sides.items(), 1):
            names[n - 1] = np.frombuffer(name.encode().ljust(33, b"\0"), "S1")
            file.createDimension(f"num_side_ss{n}", len(pairs))
            for kind, column in zip(("elem", "side"), np.transpose(pairs), strict=True):
                file.createVariable(f"{kind}_ss{n}", "i4", f"num_side_ss{n}")[:] = column


def nek(folder):
    folder.mkdir()
    nodes = (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2
    for number, time in enumerate((1, 2, 4), 1):
        data = HexaData(2, 2, [4, 4, 1], [2 * (number == 1), 2, 1, 0, 0])
        data.wdsz, data.endian, data.time, data.istep = 4, "little", time, number
        for start, element in enumerate(data.elem):
            x, y = np.meshgrid(start + nodes, nodes)
            element.pos[:2, 0], element.vel[:, 0] = (x, y), time * plane(x, y)
        writenek(folder / f"run0.f{number:05d}", data)
    text = "filetemplate: run%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: 3\n"
    (folder / "run.nek5000").write_text(text)


with TemporaryDirectory() as scratch:
    root = Path(scratch)
    openfoam(root)
    with_gmsh(root / "gmsh")
    exodus(root)
    nek(root / "nek")
    (root / "su2").mkdir()
    for folder, program, script in (
        (root / "su2", "SU2_CFD", SU2),
        (root, "FreeFem++-nw", FREEFEM),
    ):
        (folder / "script").write_text(script)
        subprocess.run([program, "script"], cwd=folder, check=True)
        (folder / "script").unlink()
    for name in ("freefem.mesh.gmsh", "su2/history.csv", "foam/legacy/foam.vtk.series"):
        (root / name).unlink()
    shutil.make_archive("solvers", "zip", root)
