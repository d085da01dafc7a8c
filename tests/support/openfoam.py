"""Cases for OpenFOAM, and its programs, from the installation that H2FLOW_OPENFOAM names."""

import math
import os
import subprocess
from pathlib import Path

HEADER = "FoamFile {{ version 2.0; format ascii; class {}; object {}; }}\n"
CONTROL = """application simpleFoam; startFrom startTime; startTime 0; stopAt endTime;
endTime 2000; deltaT 1; writeControl timeStep; writeInterval 2000; writeFormat {};
writePrecision 12;"""
SCHEMES = """ddtSchemes { default steadyState; } gradSchemes { default Gauss linear; }
divSchemes { default Gauss linear; div(phi,U) bounded Gauss linear; }
laplacianSchemes { default Gauss linear corrected; } interpolationSchemes { default linear; }
snGradSchemes { default corrected; }"""
SOLUTION = """solvers { p { solver GAMG; smoother GaussSeidel; tolerance 1e-9; relTol 0.1; }
U { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-9; relTol 0.1; } }
SIMPLE { consistent yes; residualControl { p 1e-5; U 1e-6; } }
relaxationFactors { equations { U 0.9; } }"""


def run(case, *command, fails=False):
    """What the command prints, in OpenFOAM's environment."""
    prefix = Path(os.environ["H2FLOW_OPENFOAM"]).resolve()
    settings = {"CONDA_PREFIX": str(prefix), "PATH": f"{prefix}/bin:{os.environ['PATH']}"}
    activated = '. "$CONDA_PREFIX/etc/conda/activate.d/openfoam_activate.sh" && exec "$@"'
    program = ["bash", "-c", activated, "bash", *map(str, command)]
    done = subprocess.run(program, cwd=case, env=os.environ | settings, capture_output=True)
    printed = (done.stdout + done.stderr).decode(errors="replace")
    assert bool(done.returncode) == fails, printed[-2000:]
    return printed


def write(case, name, text, kind="dictionary"):
    (case / name).parent.mkdir(parents=True, exist_ok=True)
    (case / name).write_text(HEADER.format(kind, Path(name).name) + text + "\n")


def listed(rows):
    return "(" + " ".join(listed(r) if hasattr(r, "__len__") else str(r) for r in rows) + ")"


def mesh_blocks(case, xs, ys, body=None, swap=False, layout="ascii"):
    """Run blockMesh for one layer of cells in a channel, with a block left out as the ``body``.

    ``xs`` and ``ys`` are the first coordinate, and then for each block its end, its number of
    cells and their grading. With ``swap`` the layer lies in the plane of x and z.
    """
    (x0, *xs), (y0, *ys) = xs, ys
    places = [(x, y) for x in [x0, *(x[0] for x in xs)] for y in [y0, *(y[0] for y in ys)]]
    vertices = [(x, -z, y) if swap else (x, y, z) for z in (0, 0.1) for x, y in places]
    row, top = len(ys) + 1, len(places)
    blocks, patches = [], {"inlet": [], "outlet": [], "walls": [], "body": []}
    for i, (_, nx, gx) in enumerate(xs):
        for j, (_, ny, gy) in enumerate(ys):
            a, b, c, d = base = [i * row + j + step for step in (0, row, row + 1, 1)]
            sides = [[p, q, q + top, p + top] for p, q in ((a, b), (b, c), (c, d), (d, a))]
            if (i, j) == body:
                patches["body"] = sides
                continue
            corners = listed([*base, *(n + top for n in base)])
            blocks.append(f"hex {corners} ({nx} {ny} 1) simpleGrading ({gx} {gy} 1)")
            patches["walls"] += sides[:1] * (j == 0) + sides[2:3] * (j == len(ys) - 1)
            patches["inlet"] += sides[3:] * (i == 0)
            patches["outlet"] += sides[1:2] * (i == len(xs) - 1)
    boundary = [
        f"{name} {{ type {'patch' if 'let' in name else 'wall'}; faces {listed(faces)}; }}"
        for name, faces in patches.items()
        if faces
    ]
    write(
        case,
        "system/blockMeshDict",
        f"vertices {listed(vertices)}; blocks ({' '.join(blocks)}); "
        f"boundary ({' '.join(boundary)}); defaultPatch {{ name frontAndBack; type empty; }}",
    )
    _mesh(case, layout)


def _mesh(case, layout):
    write(case, "system/controlDict", CONTROL.format(layout))
    write(case, "system/fvSchemes", SCHEMES)
    write(case, "system/fvSolution", SOLUTION)
    run(case, "blockMesh")


def mesh_ring(case, around=16, outwards=32):
    """Run blockMesh for one layer of cells between a cylinder of diameter 1 and a circle of 12."""

    def at(turns, radius, z):
        return radius * math.cos(math.tau * turns), radius * math.sin(math.tau * turns), z

    rings = [(radius, z) for z in (0, 0.3) for radius in (0.5, 6)]
    vertices = [at((k - 0.5) / 4, *ring) for ring in rings for k in range(4)]
    quarters = [(k, (k + 1) % 4) for k in range(4)]
    arcs = [
        f"arc {4 * n + a} {4 * n + b} {listed(at(a / 4, *ring))}"
        for n, ring in enumerate(rings)
        for a, b in quarters
    ]
    blocks = [
        f"hex {listed([n + top for top in (0, 8) for n in (a, a + 4, b + 4, b)])} "
        f"({outwards} {around} 1) simpleGrading (25 1 1)"
        for a, b in quarters
    ]
    inner = [[a, b, b + 8, a + 8] for a, b in quarters]
    outlet, *inlet = ([n + 4 for n in face] for face in inner)
    write(
        case,
        "system/blockMeshDict",
        f"vertices {listed(vertices)}; blocks ({' '.join(blocks)}); edges ({' '.join(arcs)}); "
        f"boundary (inlet {{ type patch; faces {listed(inlet)}; }} "
        f"outlet {{ type patch; faces {listed([outlet])}; }} "
        f"body {{ type wall; faces {listed(inner)}; }}); "
        "defaultPatch { name frontAndBack; type empty; }",
    )
    _mesh(case, "binary")


def write_field(case, name, inside, **patches):
    """A velocity or a pressure. Patches that are not named have no gradient."""
    is_vector = Path(name).name.startswith("U")
    entries = {'".*"': "zeroGradient", **patches, "frontAndBack": "empty"}
    write(
        case,
        name,
        f"dimensions [0 {'1 -1' if is_vector else '2 -2'} 0 0 0 0]; internalField {inside}; "
        f"boundaryField {{ {' '.join(f'{k} {{ type {v}; }}' for k, v in entries.items())} }}",
        "volVectorField" if is_vector else "volScalarField",
    )


def solve_square(case, reynolds):
    """The steady flow past a unit square between walls that are 5 apart, from a uniform inflow."""
    xs = [-3, (-0.5, 20, 0.15), (0.5, 16, 1), (10, 60, 8)]
    ys = [-2.5, (-0.5, 20, 0.3), (0.5, 16, 1), (2.5, 20, 1 / 0.3)]
    mesh_blocks(case, xs, ys, body=(1, 1), layout="binary")
    write(case, "constant/transportProperties", f"transportModel Newtonian; nu {1 / reynolds};")
    write(case, "constant/turbulenceProperties", "simulationType laminar;")
    inflow = "fixedValue; value uniform (1 0 0)"
    write_field(case, "0/U", "uniform (1 0 0)", inlet=inflow, walls="slip", body="noSlip")
    write_field(case, "0/p", "uniform 0", outlet="fixedValue; value uniform 0")
    assert "SIMPLE solution converged" in run(case, "simpleFoam")
