"""``accuracy``, from coarse outlines to known answers."""

import numpy as np
import pytest
import tomli_w
from scipy.special import jn_zeros

import h2flow
from h2flow.adaptation import _passes
from support.flows import POISEUILLE, eigenvalues_near, mesh_script, rectangle
from support.outlines import STREAM, circle, disc, in_stream

SERIAL = h2flow.Backends(workers=1)


def history(system):
    return system.model.adaptation["passes"]


def test_sixteen_points_give_the_slowest_mode_of_a_disc():
    system = h2flow.flow(disc(16), 10, {"rim": "wall"}, accuracy=1e-3, backends=SERIAL)
    exact = -(jn_zeros(1, 1)[0] ** 2) / 10
    error = abs(eigenvalues_near(system, exact)[0] / exact - 1)
    assert error < history(system)[-1]["errors"]["eigenvalue"] <= 1e-3


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"accuracy": 0}, "accuracy = 0 must be a relative error"),
        ({"accuracy": 5}, "accuracy = 5 must be"),
        ({"accuracy": True}, "accuracy = True must be"),
        ({"base_flow": np.zeros((117, 2))}, "base_flow is an array"),
        ({"Bd": np.ones((9, 1))}, "Bd is an array"),
        ({"disturbance": {"snapshots": "flow.pvd"}}, "disturbance.snapshots"),
    ],
)
def test_what_cannot_be_adapted_is_refused(keys, words):
    with pytest.raises(h2flow.InputError, match=words):
        h2flow.flow(rectangle(), 10, POISEUILLE, **{"accuracy": 1e-3} | keys)


def test_periodic_boundaries_are_refused():
    sides = {"left": "right", "right": "left"}
    joined = {name: {"type": "periodic", "with": other} for name, other in sides.items()}
    with pytest.raises(h2flow.InputError, match=r"accuracy cannot adapt .* periodic"):
        h2flow.flow(rectangle(), 10, POISEUILLE | joined, accuracy=1e-3)


@pytest.mark.parametrize(
    "model", ['"sphere"\nresolution = 1500', '"ginzburg-landau"', '"matrices"\nA = "A.mtx"']
)
def test_other_kinds_of_model_refuse_the_key(cli, tmp_path, model):
    (tmp_path / "case.toml").write_text(f"[model]\nkind = {model}\naccuracy = 1e-3\n")
    assert "model.accuracy" in cli("modes", "case.toml", status=2).err


@pytest.fixture
def channel(tmp_path):
    """A case of two triangles, whose jet needs far shorter edges."""
    mesh_script()["write"](tmp_path / "channel.msh", rectangle(1, 1))
    model = {"kind": "flow", "mesh": "channel.msh", "reynolds": 20, "boundaries": POISEUILLE}
    jet = {"kind": "jet", "boundary": "bottom", "slots": [{"at": [0.5, 0.004], "width": 0.1}]}
    case = {"model": model, "actuators": [jet], "backends": {"workers": 1}}
    case["sensors"] = [{"at": [1.2, 0.3], "width": 0.1}]
    (tmp_path / "case.toml").write_text(tomli_w.dumps(case))
    return lambda accuracy: ("case.toml", "--out", "out", "--set", f"model.accuracy={accuracy}")


def test_an_accuracy_beyond_the_memory_keeps_its_passes(cli, channel, summary, monkeypatch):
    monkeypatch.setattr(_passes, "machine_memory", lambda: 10**8)
    message = " ".join(cli("modes", *channel(1e-8), status=1).err.split())
    assert "accuracy = 1e-08 was not met" in message
    assert "GB of memory can adapt only" in message

    monkeypatch.delattr(_passes._Passes, "run")
    cli("modes", *channel(message.split("Set accuracy = ")[1].split()[0]))
    facts, model = summary("out")["adaptation"], h2flow.load("out").system.model
    assert model.adaptation == facts
    assert facts["passes"][-1]["unknowns"] == model.plant.unknowns
    assert model.actuators[0].slots[0].at == pytest.approx((0.5, 0))


@pytest.mark.slow
def test_a_resumed_run_has_the_mesh_of_a_fresh_one_and_reports_it(
    cli, channel, summary, tmp_path, monkeypatch
):
    cli("modes", *channel(0.1))
    accuracy = 0.9 * max(summary("out")["adaptation"]["passes"][-1]["errors"].values())
    monkeypatch.delenv("H2FLOW_NO_REPORT")
    assert "passes adapted the mesh" in cli("modes", *channel(accuracy), "--overwrite").out
    stored, case = h2flow.load("out").system, h2flow.load("out").case
    devices = case.sensors, case.actuators
    fresh = h2flow.flow("channel.msh", 20, POISEUILLE, *devices, accuracy=accuracy, backends=SERIAL)
    assert np.array_equal(fresh.model.mesh.points, stored.model.mesh.points)
    assert "Adapted mesh" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert (tmp_path / "out" / "figures" / "adapted-mesh.png").exists()


@pytest.mark.slow
def test_the_cylinders_eigenvalue_takes_far_fewer_unknowns_than_on_the_built_in_mesh():
    """benchmarks/adaptation.py extrapolates the limit. The built-in mesh needs 100,000 unknowns."""
    limit = 0.115387 + 0.759738j
    system = h2flow.cylinder(90, 5000, (), (), accuracy=1e-4, backends=SERIAL)
    assert abs(eigenvalues_near(system, limit)[0] - limit) < 1e-4
    assert system.unknowns < 45_000
    points = system.model.mesh.points @ [1, 1j]
    assert np.isin(points.conj().round(11), points.round(11)).mean() > 0.99


@pytest.mark.slow
def test_the_response_is_as_accurate_as_asked():
    sensors = [h2flow.Sensor(kind="force", boundary="body", components="lift")]
    actuators = [h2flow.Actuator(kind="rotation", boundary="body", bandwidth=10)]

    def response(system):
        solver, values = SERIAL.create("linear_solver"), []
        for omega in (0.5, 0.89, 1.1):  # The second is the peak's.
            factors = solver.factorize((1j * omega * system.E - system.A).tocsr())
            values.append((system.C @ factors.solve(system.B) + system.D).item())
        return np.array(values)

    flow = 40, STREAM, sensors, actuators
    system = h2flow.flow(in_stream(circle(16)), *flow, accuracy=1e-2, backends=SERIAL)
    found = response(system)
    finer = response(h2flow.flow(system.model.mesh, *flow, refine=1, backends=SERIAL))
    assert np.abs(found - finer).max() < 1e-2 * np.abs(finer).max()


@pytest.mark.slow
def test_a_mesh_too_coarse_for_newton_gets_going(monkeypatch):
    """This flow has a dozen unstable modes, so the test ends where their search would begin."""

    class Reached(Exception):
        pass

    def stop(coarse, *_):
        raise Reached(coarse)

    monkeypatch.setattr(_passes, "goals", stop)
    lid, messages = {"type": "wall", "velocity": [1, 0]}, []
    conditions = dict.fromkeys(("left", "right", "bottom"), "wall") | {"top": lid}
    how = {"backends": SERIAL, "progress": lambda _, message: messages.append(message)}
    with pytest.raises(Reached) as reached:
        h2flow.flow(rectangle(3, 3, 1.0), 12_500, conditions, accuracy=0.1, **how)
    (system,) = reached.value.args
    assert "too few for the base flow" in messages[1]
    assert "Re 12500" not in messages[1]
    assert system.model.reynolds == 12_500
    assert np.abs(system.model.rate(np.zeros(system.unknowns))).max() < 1e-9


@pytest.mark.slow
def test_an_infinite_response_ends_with_its_place(monkeypatch):
    monkeypatch.setattr(_passes, "STALLED", 1.9)  # Two passes, in place of five.
    at = (0.7, 0.4)
    devices = [h2flow.Sensor(at, "u")], [h2flow.Actuator(at, "u")]
    with pytest.raises(h2flow.ConvergenceError, match=r"stopped falling.* at \(0\.(7|69)"):
        h2flow.flow(rectangle(1, 1), 20, POISEUILLE, *devices, accuracy=1e-3, backends=SERIAL)
