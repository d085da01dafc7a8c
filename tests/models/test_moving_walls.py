"""No wall lets fluid through, however it moves and however its parts are named."""

import json

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import h2flow
from h2flow import Actuator, InputError, Slot
from h2flow.interfaces import Mesh
from h2flow.models._problem import FlowProblem
from support import volumes
from support.flows import POISEUILLE, grid_mesh, rectangle

CENTRE = np.array([3.0, -1.0])
TURNING = {"type": "wall", "rotation": 2}
BOX = dict.fromkeys(["left", "right", "bottom", "top"], "wall")


def ring(cuts=(), count=40, stretch=1.0):
    """Uneven edges around CENTRE. The inner wall is cut at these edges into a, b and so on."""
    angles = np.cumsum(np.append(0, 1.5 + np.sin(np.arange(count))))
    z = np.outer([1, 1.4, 2], np.exp(2j * np.pi * angles / angles[-1]))
    cut = grid_mesh(z.real * stretch + 1j * z.imag + CENTRE @ [1, 1j])
    merged = (
        np.arange(z.size) // (count + 1) * (count + 1) + np.arange(z.size) % (count + 1) % count
    )
    names = dict(zip("abcd", np.split(merged[cut.boundaries["left"]], cuts), strict=False))
    return Mesh.from_cells(
        cut.points, merged[cut.cells], names | {"outer": merged[cut.boundaries["right"]]}
    )


def rough_shell(count, axes=(1, 1, 1)):
    """Between two spheres or ellipsoids, with unstructured faces."""
    k = np.arange(count) + 0.5
    z, around = 1 - 2 * k / count, np.exp(1j * np.pi * (1 + 5**0.5) * k)
    points = np.column_stack(
        [np.sqrt(1 - z**2) * part for part in (around.real, around.imag)] + [z]
    )
    points += np.random.default_rng(0).normal(0, 0.5 / count**0.5, points.shape)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    layers = np.multiply.outer([1, 1.4, 2], points * axes)
    return volumes.layered(layers, ConvexHull(points).simplices, {})


def prescribed(mesh, table):
    problem = FlowProblem(mesh, 1, table)
    return problem.space.lift[: mesh.nodes.size].reshape(mesh.dimension, -1).T


def fluxes(mesh, velocity, name):
    """Through each facet, by Simpson's rule or by the middles of a triangle's sides."""
    facets = mesh.boundaries[name]
    sides = np.diff(mesh.points[facets], axis=1)
    if mesh.dimension == 2:
        mean = (velocity[facets].sum(axis=1) + 4 * velocity[mesh.midpoints(facets)]) / 6
        return mean[:, 0] * sides[:, 0, 1] - mean[:, 1] * sides[:, 0, 0]
    mean = velocity[mesh.midpoints(facets[:, [[0, 1], [1, 2], [2, 0]]])].mean(axis=1)
    normals = np.cross(sides[:, 0], sides[:, 1]) / 2
    outward = np.sign(np.sum(normals * mesh.points[facets[:, 0]], axis=1))
    return np.sum(mean * normals, axis=1) * outward


def about_centre(mesh, nodes):
    return (mesh.nodes[nodes] - CENTRE) @ [[0, 1], [-1, 0]]


def test_arcs_turn_about_the_centre_of_their_circle():
    mesh = ring([1, 12, 30])
    velocity = prescribed(mesh, dict.fromkeys("abcd", TURNING) | {"outer": "wall"})
    for name in "abcd":
        nodes = mesh.boundaries[name].ravel()
        np.testing.assert_allclose(velocity[nodes], 2 * about_centre(mesh, nodes), atol=1e-12)


def test_one_arc_turns_between_walls_at_rest_as_a_key_and_as_an_actuator():
    mesh, table = ring([9]), dict.fromkeys(["a", "b", "outer"], "wall")
    velocity = prescribed(mesh, table | {"a": TURNING})
    inside = mesh.boundaries["a"][1:, 0]
    np.testing.assert_allclose(velocity[inside], 2 * about_centre(mesh, inside), atol=1e-12)
    assert np.abs(fluxes(mesh, velocity, "a")).max() < 1e-14
    driven = FlowProblem(mesh, 1, table).walls.velocity(Actuator(kind="rotation", boundary="a"))
    np.testing.assert_allclose(2 * driven, velocity, atol=1e-12)


@pytest.mark.parametrize("side", ["slip", {"type": "wall", "velocity": [0, -2]}])
def test_a_lid_does_not_blow_through_the_wall_that_it_meets(side):
    mesh = rectangle()
    velocity = prescribed(mesh, BOX | {"top": {"type": "wall", "velocity": [1, 0]}, "left": side})
    assert not velocity[mesh.nodes[:, 0] == 0, 0].any()
    assert not velocity[mesh.nodes[:, 1] == 1, 1].any()
    assert velocity[:, 0].max() == 1


def test_a_slanted_inflow_does_not_blow_through_a_slip_wall():
    mesh, inflow = rectangle(), {"type": "inflow", "velocity": [1, 0.3]}
    model = h2flow.flow(mesh, 5, POISEUILLE | {"left": inflow, "top": "slip"}).model
    assert np.abs(fluxes(mesh, model.base_velocity, "top")).max() < 1e-15


@pytest.mark.parametrize(
    ("mesh", "table", "message"),
    [
        (ring(stretch=1.2), {"a": TURNING, "outer": "wall"}, r"a\.rotation .* arc of a circle"),
        (rectangle(), BOX | {"top": TURNING}, r"top\.rotation .* through the wall"),
        (rectangle(), POISEUILLE | {"top": {"type": "wall", "velocity": [1, 0.05]}}, "5% .*inflow"),
        (ring(), {"a": {"type": "wall", "velocity": [1, 0]}, "outer": "outflow"}, r"a\.velocity"),
        (rough_shell(200, (1.3, 1, 1)), {"back": TURNING, "front": "wall"}, "round about that"),
    ],
    ids=["ellipse", "line", "suction", "translation", "ellipsoid"],
)
def test_a_motion_through_the_wall_is_refused(mesh, table, message):
    with pytest.raises(InputError, match=rf"^boundaries\..*{message}"):
        h2flow.flow(mesh, 1, table)


def test_an_actuator_cannot_turn_a_body_that_is_not_round():
    actuator = Actuator(kind="rotation", boundary="a")
    with pytest.raises(InputError, match=r"^actuators\[0\], which turns 'a', would carry fluid"):
        h2flow.flow(ring(stretch=1.2), 1, {"a": "wall", "outer": "wall"}, actuators=[actuator])


@pytest.mark.parametrize("axes", [(1, 1, 1), (1, 1, 2)], ids=["sphere", "spheroid"])
def test_a_part_of_an_unstructured_body_turns_about_its_axis(axes):
    shell = rough_shell(300, axes)
    faces = shell.boundaries["back"]
    is_cap = shell.points[faces].mean(axis=1) @ [1, 0, 0.5] > 0.3
    names = {"cap": faces[is_cap], "rest": faces[~is_cap], "front": shell.boundaries["front"]}
    mesh = Mesh.from_cells(shell.points, shell.cells, names)
    rigid = np.cross([0, 0, 2], mesh.nodes)
    both = prescribed(mesh, {"cap": TURNING, "rest": TURNING, "front": "wall"})
    np.testing.assert_allclose(both[faces], rigid[faces], atol=0.005)
    alone = prescribed(mesh, {"cap": TURNING, "rest": "wall", "front": "wall"})
    inside = np.setdiff1d(names["cap"], names["rest"])
    np.testing.assert_allclose(alone[inside], rigid[inside], atol=0.02)
    assert abs(fluxes(mesh, alone, "cap").sum()) < 1e-14


def test_an_unstructured_pipe_turns_and_slides_along_its_axis():
    drum = volumes.extruded(ring(count=24), np.linspace(0, 2, 7))
    rng, z = np.random.default_rng(0), (drum.points[:, :2] - CENTRE) @ [1, 1j]
    z *= np.exp(1j * rng.uniform(-0.03, 0.03, len(z)))
    heights = drum.points[:, 2] + rng.uniform(-0.08, 0.08, len(z)) * (drum.points[:, 2] % 2 > 0)
    mesh = Mesh.from_cells(np.column_stack([z.real, z.imag, heights]), drum.cells, drum.boundaries)
    screw = TURNING | {"velocity": [0, 0, 1]}
    velocity = prescribed(
        mesh, {"a": screw, "outer": "wall", "back": "outflow", "front": "outflow"}
    )
    nodes = mesh.boundaries["a"].ravel()
    expected = np.cross([0, 0, 2], mesh.points[nodes]) + np.array([0, 0, 1])
    np.testing.assert_allclose(velocity[nodes], expected, atol=0.01)
    prescribed(mesh, {"a": TURNING, "outer": "wall", "back": "wall", "front": "slip"})  # No flux.
    with pytest.raises(InputError, match="round about that axis"):
        tilted = {"type": "wall", "rotation": [0.3, 0, 1]}
        prescribed(mesh, dict.fromkeys(mesh.boundaries, "wall") | {"a": tilted})


def test_the_halves_of_a_disc_turn_together_but_one_has_no_centre():
    plane = ring()
    drum = volumes.extruded(plane, [0, 0.5, 1])
    faces = drum.boundaries["back"]
    is_near = drum.points[faces, 1].mean(axis=1) > CENTRE[1]
    names = {**drum.boundaries, "back": faces[is_near], "other": faces[~is_near]}
    mesh, table = Mesh.from_cells(drum.points, drum.cells, names), dict.fromkeys(names, "wall")
    velocity = prescribed(mesh, table | {"back": TURNING, "other": TURNING})
    inside = np.setdiff1d(faces, np.append(names["a"], names["outer"]))
    expected = 2 * about_centre(plane, inside)
    np.testing.assert_allclose(velocity[inside, :2], expected, atol=0.005)
    with pytest.raises(InputError, match="no evident centre"):
        prescribed(mesh, table | {"back": TURNING})


def test_a_round_slot_fills_its_own_marker():
    z = np.append(0, np.outer([0.15, 0.3, 1], np.exp(2j * np.pi * np.arange(8) / 8)))
    points = np.column_stack([z.real, z.imag])
    cells = ConvexHull(np.column_stack([points, abs(z) ** 2 + 1e-6 * np.cos(range(25))]))
    disc = Mesh.from_cells(points, cells.simplices[cells.equations[:, 2] < -1e-3])
    drum = volumes.extruded(disc, [0, 0.5, 1])
    faces = drum.boundaries["back"]
    names = {"slot": faces[(abs(z[faces]) < 0.31).all(axis=1)], "front": drum.boundaries["front"]}
    names["rest"] = drum.exterior.nodes[:, :3]
    mesh = Mesh.from_cells(drum.points, drum.cells, names)
    problem = FlowProblem(mesh, 1, {"slot": "wall", "rest": "wall", "front": "outflow"})

    def jet(width):
        slots = [Slot((0, 0, 0), width)]
        return problem.checked("jet", Actuator(kind="jet", boundary="slot", slots=slots))

    blown = problem.walls.velocity(jet(0.6))
    assert blown[0, 2] == pytest.approx(1, abs=0.25)
    with pytest.raises(InputError, match="runs past the end"):
        jet(0.66)


def test_a_flow_that_an_earlier_release_stored_keeps_its_walls():
    arrays = FlowProblem(rectangle(), 1, POISEUILLE).to_arrays()
    settings = json.loads(str(arrays["settings"]))
    del settings["is_tight"]
    settings["conditions"]["top"]["rotation"] = 1.0
    problem = FlowProblem.from_arrays(arrays | {"settings": np.array(json.dumps(settings))})
    x, y = problem.mesh.nodes.T
    v = problem.space.lift[len(x) : 2 * len(x)]
    np.testing.assert_allclose(v[y == 1], x[y == 1] - 1, atol=1e-14)
