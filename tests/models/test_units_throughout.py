"""A flow posed in any units gives the dimensionless results, with every default."""

import meshio
import numpy as np
import pytest
import tomli_w

import h2flow

NAMES = ("inlet", "sides", "outlet", "cylinder")


def drawn(seed):
    """A length from 10 microns to a kilometre, and a speed from 0.1 mm/s to 1 km/s."""
    rng = np.random.default_rng(seed)
    return 10 ** rng.uniform(-5, 3), 10 ** rng.uniform(-4, 3)


def posed(folder, D, U):
    """The same problem in these units: each noise and penalty has the unit of its signal."""
    mesh = h2flow.cylinder(70, 800).model.mesh
    blocks = [("line", mesh.boundaries[name]) for name in NAMES] + [("triangle", mesh.cells)]
    tags = [np.full(len(cells), tag) for tag, (_, cells) in enumerate(blocks, 1)]
    folder.mkdir()
    meshio.Mesh(
        np.pad(D * mesh.points, ((0, 0), (0, 1))),
        blocks,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array([tag, 1]) for tag, name in enumerate(NAMES, 1)},
    ).write(folder / "wake.msh", "gmsh22")
    inflow = {"type": "inflow", "velocity": [U, 0]}
    boundaries = dict(zip(NAMES, [inflow, "slip", "outflow", "wall"], strict=True))
    case = {
        "model": {"kind": "flow", "mesh": "wake.msh", "reynolds": 70 / (U * D)},
        "sensors": [{"at": [2.5 * D, 0.2 * D], "components": ["v"]}],
        "actuators": [{"kind": "rotation", "boundary": "cylinder", "bandwidth": 4 * U / D}],
        "design": {"sensor_noise": 0.1 / U, "control_penalty": 0.3 * D**2},
    }
    case["model"]["boundaries"] = boundaries
    (folder / "wake.toml").write_text(tomli_w.dumps(case))
    return folder / "wake.toml"


def dimensionless(folder, cli, D, U):
    """Figures that must agree closely, and those that follow a tuning, which feels rounding."""
    out, T = folder / "out", D / U
    for command in (
        ["run", posed(folder, D, U), "--out", out],
        ["export", out],
        ["simulate", out],
        ["simulate", out, "--nonlinear"],
        ["simulate", out, "--nonlinear", "--controller", "none"],
        ["simulate", out, "--nonlinear", "--controller", "reduced"],
    ):
        cli(*command, "--quiet")
    summary = h2flow.load(out).summary
    runs, loop = summary["simulations"], summary["margins"]["sensors"]["loops"][0]
    close = {f"J {side}": summary[side]["cost"] / T for side in ("oe", "fic", "ioc")}
    close |= {f"decay {side}": summary[side]["abscissa"] * T for side in ("oe", "fic")}
    close |= {f"average {side}": runs["linear"][side]["cost"] / T for side in ("oe", "ioc")}
    for name, run in runs.items():
        close |= {f"{name} {key}": run[key] / T for key in ("time_step", "duration")}
    for name in ("full", "none"):
        close |= {f"{name} {key}": e / (U * D) ** 2 for key, e in runs[name]["energy"].items()}
    tuned = {
        "J": summary["controller"]["cost"] / T,
        "order": summary["controller"]["order"],
        "peak of S": summary["margins"]["sensors"]["sensitivity"]["value"],
        "delay": loop["delay"]["value"] / T,
        "highest Re": summary["reynolds_range"]["upper"]["stable"] * U * D,
        "peak energy": runs["reduced"]["energy"]["peak"] / (U * D) ** 2,
    }
    return close, tuned


@pytest.mark.slow
def test_run_export_and_simulate(tmp_path, cli):
    close, tuned = dimensionless(tmp_path / "unit", cli, 1, 1)
    for seed in (0, 4):
        found = dimensionless(tmp_path / str(seed), cli, *drawn(seed))
        assert found[0] == pytest.approx(close, rel=1e-4, abs=0), drawn(seed)
        assert found[1] == pytest.approx(tuned, rel=0.03, abs=0), drawn(seed)
