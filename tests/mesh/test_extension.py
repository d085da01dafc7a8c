"""A larger domain: which boundaries move, and that the new cells continue the flow."""

import numpy as np
import pytest

import h2flow
from h2flow.io import read_case
from h2flow.mesh import Mesh, as_conditions, assign, extended
from h2flow.models import Meshing, sphere_problem
from h2flow.models._cylinder import CONDITIONS
from support.flows import EXAMPLES, INFLOW, POISEUILLE, rectangle
from support.volumes import brick, extruded


def larger(mesh, conditions, kept=()):
    found = extended(mesh, as_conditions(conditions), kept)
    assign(*found[:2])  # It refuses a facet with no condition.
    assert np.array_equal(
        found[0].points[found[0].cells[: len(mesh.cells)]], mesh.points[mesh.cells]
    )
    return found


def reach(mesh):
    return np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)]).ravel()


def test_the_far_field_of_a_wake_doubles_and_stays_symmetric():
    mesh = Meshing(2000).mesh()
    wide, _, moved = larger(mesh, CONDITIONS)
    assert moved == ["inlet", "outlet", "sides"]
    assert np.ptp(wide.points, axis=0) == pytest.approx(2 * np.ptp(mesh.points, axis=0))
    assert len(wide.points) <= 2 * len(mesh.points)
    centres = wide.points[wide.cells].mean(axis=1).round(7) + 0.0
    assert np.unique(centres, axis=0) == pytest.approx(np.unique(centres * [1, -1] + 0.0, axis=0))


def test_a_boundary_that_is_kept_only_grows_longer():
    mesh = Meshing(2000).mesh()
    long, _, moved = larger(mesh, CONDITIONS, ["sides", "inlet"])
    assert moved == ["outlet"]
    assert reach(long)[[0, 2, 3]] == pytest.approx(reach(mesh)[[0, 2, 3]])
    assert reach(long)[1] > 1.5 * reach(mesh)[1]


def test_the_floor_of_a_cavity_stays_while_its_top_rises():
    problem = read_case(EXAMPLES / "cavity.toml").posed()
    mesh, _, _ = larger(problem.mesh, problem.conditions)
    x, y = mesh.points.T
    assert y.max() == pytest.approx(1)
    assert np.all((y > -1e-12) | (np.abs(x - 0.5) < 0.5 + 1e-9))
    assert np.ptp(mesh.points[mesh.boundaries["Wall"], 0]) == pytest.approx(2.15)


def test_a_plane_of_symmetry_stays():
    problem = sphere_problem(resolution=1500)
    mesh, _, moved = larger(problem.mesh, problem.conditions)
    assert moved == ["inlet", "outlet", "sides"]
    assert np.abs(mesh.points[mesh.boundaries["symmetry"], 2]).max() < 1e-12
    assert mesh.points[:, 2].max() == pytest.approx(8)


def test_a_slab_keeps_its_span():
    slab = extruded(Meshing(800).mesh(), [0, 0.5, 1])
    inlet = {"type": "inflow", "velocity": [1, 0, 0]}
    mesh, _, _ = larger(slab, CONDITIONS | {"inlet": inlet, "back": "slip", "front": "slip"})
    assert reach(mesh)[2:] == pytest.approx([-10, 10, 0, 1])


@pytest.mark.parametrize("angle", [0, 0.4])
def test_poiseuille_flow_goes_on_in_a_longer_channel(angle):
    turn = np.exp(1j * angle)
    inlet = POISEUILLE["left"] | {"velocity": [turn.real, turn.imag]}
    mesh, conditions, moved = larger(rectangle(angle=angle), POISEUILLE | {"left": inlet})
    model = h2flow.flow(mesh, 10, conditions).model
    places = model.nodes @ [1, 1j] / turn
    assert moved == ["left", "right"]
    assert np.ptp(places.real) == pytest.approx(4)
    speeds = 4 * places.imag * (1 - places.imag)
    assert model.base_velocity @ [1, 1j] / turn == pytest.approx(speeds, abs=1e-9)


def test_a_uniform_inflow_stays_where_a_boundary_layer_starts():
    assert larger(rectangle(), POISEUILLE | {"left": INFLOW})[2] == ["right"]
    plate, _, moved = larger(rectangle(), POISEUILLE | {"left": INFLOW, "top": "slip"})
    assert moved == ["right", "top"]
    assert reach(plate)[[0, 2]] == pytest.approx([0, 0], abs=1e-12)
    duct = dict.fromkeys(brick().boundaries, "wall") | {"right": "outflow"}
    assert larger(brick(), duct | {"left": {"type": "inflow", "velocity": [1, 0, 0]}})[2] == [
        "right"
    ]


@pytest.mark.parametrize(
    ("inflow", "wall", "moved"),
    [
        ({"rotation": 1}, {"rotation": 1}, ["left", "right"]),
        ({"rotation": 1}, {}, ["right"]),
        ({}, {"rotation": 1}, ["right"]),
        ({"velocity": [1, 0, 0.5]}, {}, ["right"]),
        ({}, {"velocity": [1, 0]}, ["right"]),
    ],
)
def test_a_parabolic_inflow_stays_unless_its_duct_would_keep_it(inflow, wall, moved):
    sides = {"left": POISEUILLE["left"] | inflow, "top": {"type": "wall"} | wall, "bottom": "axis"}
    problem = h2flow.flow(
        rectangle(3, 3), 1, POISEUILLE | sides, azimuthal_wavenumber=0
    ).model.problem
    assert larger(problem.mesh, problem.conditions)[2] == moved


def test_a_slot_in_a_body_stays():
    mesh = Meshing(2000).mesh()
    slot = {"type": "inflow", "velocity": [0, 1], "profile": "parabolic"}
    mesh = Mesh(
        mesh.points, mesh.cells, {**mesh.boundaries, "slot": mesh.boundaries["cylinder"][:1]}
    )
    assert "slot" not in larger(mesh, CONDITIONS | {"slot": slot})[2]


def test_a_flow_with_no_larger_domain_is_refused():
    walls = dict.fromkeys(POISEUILLE, "wall")
    with pytest.raises(h2flow.InputError, match="no outflow"):
        larger(rectangle(), walls)
    with pytest.raises(h2flow.InputError, match="No boundary can move"):
        larger(rectangle(), POISEUILLE, ["left", "right"])


def test_an_axis_and_periodic_sides_grow_longer_and_can_be_refined():
    joined = {"type": "periodic", "with": "top"}, {"type": "periodic", "with": "bottom"}
    cases = [
        ({"bottom": "axis", "top": "slip"}, {"azimuthal_wavenumber": 0}, ["left", "right", "top"]),
        ({"bottom": joined[0], "top": joined[1]}, {}, ["left", "right"]),
    ]
    for sides, keys, expected in cases:
        ends = {"left": INFLOW, "right": "outflow"}
        problem = h2flow.flow(rectangle(4, 3), 10, ends | sides, **keys).model.problem
        mesh, conditions, moved = larger(problem.mesh, problem.conditions)
        assert moved == expected
        model = h2flow.flow(mesh, 10, conditions, refine=1, **keys).model
        assert model.base_velocity[:, 0] == pytest.approx(1)
