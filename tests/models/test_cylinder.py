import io

import numpy as np
import pytest
from scipy import linalg

import h2flow
from h2flow import Actuator, InputError, Sensor
from h2flow.models._cylinder import RESOLUTIONS, cylinder_problem
from h2flow.models._flow import linearize
from h2flow.models._kinds import system_from_arrays


@pytest.fixture(scope="module")
def system():
    return h2flow.cylinder(90, 900)


class Memory(dict):
    load, save = dict.get, dict.__setitem__


@pytest.mark.parametrize("name", ["tiny", "coarse", "paper"])
def test_the_mesh_is_symmetric_and_of_its_nominal_size(name):
    problem = cylinder_problem(90, name)
    assert problem.unknowns == pytest.approx(RESOLUTIONS[name], rel=0.04)
    nodes = problem.mesh.nodes @ [1, 1j]
    np.testing.assert_array_equal(np.sort(nodes), np.sort(nodes.conj()))


def test_the_paper_mesh_is_as_the_paper_describes_it():
    mesh = cylinder_problem(90, "paper").mesh
    assert len(mesh.cells) == pytest.approx(2.7e4, rel=0.03)
    x, y = mesh.points.T
    assert np.diff(np.sort(x[(y == 0) & (x > 0)]))[0] == pytest.approx(0.01, rel=0.1)
    assert mesh.volumes.sum() == pytest.approx(np.pi * 15**2 / 2 + 23 * 30 - np.pi / 4, rel=1e-3)


def test_a_very_small_mesh_has_one_unstable_pair(system):
    n = system.model.problem.space.velocities
    A, E = system.A.toarray(), system.E.toarray()
    Z = linalg.null_space(A[n:, :n])
    values = linalg.eigvals(linalg.solve(Z.T @ E[:n, :n] @ Z, Z.T @ A[:n, :n] @ Z))
    assert np.abs(values[values.real > 0].imag) == pytest.approx([0.78, 0.78], abs=0.1)


def test_the_system_is_a_valid_saddle_point(system):
    assert system.W is system.Q
    assert system.W.matrix is system.E
    assert (system.B.shape[1], system.C.shape[0]) == (2, 2)
    n = system.model.problem.space.velocities
    assert system.A[n:, n:].nnz == 0
    assert abs(system.A[n:, :n] - system.A[:n, n:].T).max() == 0
    checked = h2flow.System.from_matrices(system.A, system.E, system.B, system.C)
    assert checked.unknowns == system.unknowns


def test_the_nonlinear_rate_splits_into_a_and_the_rest(system):
    model = system.model
    x = np.random.default_rng(0).standard_normal(system.unknowns)
    assert np.abs(model.rate(0 * x)).max() < 1e-11
    np.testing.assert_allclose(model.rate(x), system.A @ x + model.nonlinear(x), atol=1e-11)


def test_another_reynolds_number_matches_a_cold_start_on_the_same_pattern(system):
    warm, cold = system.model.at_reynolds(30), h2flow.cylinder(30, 900)
    assert abs(warm.A - cold.A).max() < 1e-9
    np.testing.assert_array_equal(warm.A.indices, system.A.indices)
    np.testing.assert_array_equal(warm.C, system.C)


def test_a_start_on_another_mesh_gives_the_same_flow(system):
    problem = cylinder_problem(60, "tiny")
    warm, cold = linearize(problem, start=system.model), linearize(problem)
    np.testing.assert_allclose(warm.model.base_flow, cold.model.base_flow, atol=1e-9)


def test_a_cold_start_at_re_200_continues_and_resumes():
    problem, saved, steps = cylinder_problem(200, "tiny"), Memory(), []
    first = linearize(problem, checkpoint=saved, progress=lambda *said: steps.append(said))
    assert np.abs(first.model.rate(np.zeros(first.unknowns))).max() < 1e-11
    for name in ("base_flow", "continuation"):
        fewer = []
        only = Memory({name: saved[name]})
        again = linearize(problem, checkpoint=only, progress=lambda *s, to=fewer: to.append(s))
        np.testing.assert_allclose(again.model.base_flow, first.model.base_flow, atol=1e-12)
        assert len(fewer) < len(steps)


def test_a_hopeless_reynolds_number_says_how_far_it_got():
    with pytest.raises(h2flow.ConvergenceError, match=r"continuation stopped at Re \d"):
        h2flow.cylinder(1e6, 800)


def test_new_devices_share_the_matrices_and_add_up(system):
    one, other = Actuator((2, 1), "v", 0.3), Actuator((3, -1))
    both = system.model.with_devices([Sensor((5, 1))] * 2, [one, other])
    assert all(getattr(both, name) is getattr(system, name) for name in "AEWQ")
    apart = [system.model.with_devices(actuators=[a]).B for a in (one, other)]
    np.testing.assert_array_equal(both.B, np.hstack(apart))
    np.testing.assert_array_equal(both.C[:2], both.C[2:])
    assert system.model.sensors == (Sensor((7.7, 0.73), ("u", "v"), 0),)


def test_a_sensor_on_a_vertex_or_an_edge_reads_that_node(system):
    model = system.model
    x = np.random.default_rng(0).standard_normal(system.unknowns)
    count = len(model.mesh.points)
    for nodes in (np.arange(count), np.arange(count, len(model.nodes))):
        node = nodes[np.hypot(*(model.nodes[nodes] - [4, 0]).T).argmin()]
        C = model.with_devices([Sensor(model.nodes[node], ["v", "u"])]).C
        np.testing.assert_allclose(C @ x, model.nodal_values(x)[node, ::-1])


@pytest.mark.parametrize("width", [0, 0.05, 0.8])
def test_position_derivatives_match_differences(system, width):
    at, model = np.array([0.63, 0.41]), system.model
    exact = model.device_gradients(Sensor(at, width=width))
    for axis, step in enumerate(1e-6 * np.eye(2)):
        ahead, behind = (model.with_devices(Sensor(at + s, None, width)).C.T for s in (step, -step))
        np.testing.assert_allclose((ahead - behind) / 2e-6, exact[axis], atol=1e-7)


def test_the_geometry_is_known(system):
    model = system.model
    assert model.contains((2, 0))
    assert not model.contains((0.1, 0))
    assert model.wall_distance((2, 0)) == pytest.approx(1.5, abs=0.02)
    assert model.wall_distance((0, 0)) == pytest.approx(-0.5, abs=0.03)
    assert model.wall_distance((9, 0), walls_only=False) == pytest.approx(1)
    assert model.mesh_size((0.6, 0.1)) < model.mesh_size((8, 3))


def test_saved_arrays_give_the_same_system():
    system = h2flow.cylinder(50, 800, [Sensor((3, 1), "v", 0.2)], cost_region=[1, 9, -2, 2])
    file = io.BytesIO()
    np.savez(file, **system.model.to_arrays())
    file.seek(0)
    arrays = dict(np.load(file, allow_pickle=False))
    again = system_from_arrays(arrays)
    assert abs(again.A - system.A).max() == abs(again.Q.matrix - system.Q.matrix).max() == 0
    np.testing.assert_array_equal(again.C, system.C)
    with pytest.raises(InputError, match="has format 2"):
        system_from_arrays(arrays | {"format": np.array(2)})
    with pytest.raises(InputError, match="damaged"):
        system_from_arrays(arrays | {"base_flow": np.zeros(3)})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sensors": [Sensor((0.2, 0.1))]}, r"sensors\[0\].at = \[0.2, 0.1\] is not in .*cylinder"),
        ({"actuators": [Actuator((99, 0))]}, r"actuators\[0\].* not in the fluid .*outlet"),
        ({"sensors": [Sensor(3)]}, r"must be \[x, y\]"),
        ({"sensors": [Sensor((3, 0), width=1e-30)]}, "too narrow"),
        ({"sensors": [Sensor((3, 5), "v")]}, "lies on the boundary sides"),
        ({"sensors": [Actuator((3, 0))]}, "must be a Sensor"),
        ({"sensors": [{"at": [3, 0], "widht": 1}]}, "Did you mean 'width'"),
        ({"sensors": [Sensor((3, 0))] * 501}, "the limit is 500"),
        ({"resolution": "corase"}, "Did you mean 'coarse'"),
        ({"resolution": 1e12}, "number of unknowns from 800"),
        ({"reynolds": float("nan")}, "reynolds = nan"),
        ({"reynolds": 1e300}, "must lie between"),
        ({"cost_region": [50, 60, 0, 1]}, "cost_region .* no cell"),
    ],
)
def test_bad_input_is_refused_before_the_base_flow(keywords, message):
    with pytest.raises(InputError, match=message):
        h2flow.cylinder(**{"resolution": 800} | keywords, progress=lambda *_: pytest.fail("ran"))


@pytest.mark.parametrize(
    "keywords",
    [{"at": (1, np.nan)}, {"at": "here"}, {"components": ["z"]}, {"components": []}, {"width": -1}],
)
def test_a_bad_device_is_refused_by_its_key(keywords):
    with pytest.raises(InputError, match=f"^{next(iter(keywords))} = "):
        Sensor(**{"at": (1, 1)} | keywords)
