"""Plants whose A is singular: chains of integrators, alone or beside damped states."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import block_diag

import h2flow
from support.dense import DenseSystem, relative

NOISES = {"sensor_noise": 0.05, "control_penalty": 0.05}


def chains(*lengths, damped=0, is_mixed=False):
    """Each chain is driven at one end and read at the other. Mixing the states hides them."""
    rng = np.random.default_rng(3)
    rod = np.eye(damped, k=1) + np.eye(damped, k=-1) - 2.2 * np.eye(damped)
    A = block_diag(*(2 * np.eye(n, k=-1) for n in lengths), rod)
    ends, states = np.cumsum(lengths), np.eye(len(A))
    B, C = states[:, ends - lengths], states[ends - 1]
    B[ends[-1] :], C[:, ends[-1] :] = 0.1 * rng.standard_normal((damped, 1)), 0.02
    T = np.linalg.qr(rng.standard_normal(A.shape))[0] if is_mixed else states
    return h2flow.System.from_matrices(T @ A @ T.T, B=T @ B, C=C @ T.T)


def optimum(system):
    dense = DenseSystem(system)
    return dense.feedback_cost(dense.Kf(0.05), dense.Kr(0.05), 0.05, 0.05)


@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("damped", [4, 155])
def test_every_link_has_the_eigenvalue_zero(damped, is_mixed):
    system = chains(5, 2, damped=damped, is_mixed=is_mixed)
    spectrum = h2flow.eigenvalues(system, 9)
    rod = -2.2 + 2 * np.cos(np.pi * np.array([1, 2]) / (damped + 1))
    assert spectrum.unstable == 7
    assert spectrum.values == pytest.approx([0] * 7 + list(rod), abs=1e-10)
    assert np.abs(system.A @ spectrum.vectors - spectrum.vectors * spectrum.values).max() < 1e-9


def test_the_resolvent_is_right_beside_the_pole_and_says_where_it_is_infinite():
    system = chains(4, is_mixed=True)
    with pytest.warns(h2flow.H2FlowWarning, match="infinite at omega = 0,"):
        found, dense = h2flow.resolvent(system), DenseSystem(system)
    exact = [dense.resolvent_gains(omega)[0] for omega in found.frequencies[1:]]
    assert found.gains[1:, 0] == pytest.approx(exact, rel=1e-5)
    assert found.gains[0, 0] == np.inf


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (chains(4, 1, is_mixed=True), {}),
        (chains(3, 1), {"method": "iterative", "frequencies": 7, "tolerance": 0.1}),
        pytest.param(chains(3, 2, damped=155, is_mixed=True), {}, marks=pytest.mark.slow),
    ],
)
def test_gains_cost_and_spectra_are_the_dense_ones(system, options):
    design, dense = h2flow.design_lqg(system, **NOISES, **options), DenseSystem(system)
    assert relative(design.Kf, dense.Kf(0.05)) < 1e-6
    assert relative(design.Kr, dense.Kr(0.05)) < 1e-6
    found = h2flow.evaluate(design)
    assert found.ioc.cost == pytest.approx(optimum(system), rel=1e-6)
    loop = dense.estimator(design.Kf)
    exact = [dense.resolvent_gains(omega, loop)[0] for omega in found.frequencies]
    assert found.frequencies[0] == 0
    assert found.oe.gains[:, 0] == pytest.approx(exact, rel=1e-5)


def test_the_peak_sensitivity_is_the_closed_loops():
    system = chains(3, 2, is_mixed=True)
    design = h2flow.design_lqg(system, **NOISES)
    K = design.reduce(order=5)
    F = np.block([[system.A.toarray(), system.B @ K.C], [K.B @ system.C, K.A]])
    into, out = np.vstack([system.B, np.zeros((5, 2))]), np.hstack([np.zeros((2, 5)), K.C])
    s = 1j * np.linspace(0, 30, 3001)[:, None, None]
    S = np.eye(2) + out @ np.linalg.solve(s * np.eye(10) - F, into[None])
    peak = np.linalg.norm(S, 2, axis=(1, 2)).max()
    assert h2flow.margins(design, K).actuators.sensitivity.value == pytest.approx(peak, rel=1e-4)


def test_a_chain_that_is_read_in_the_middle_is_refused():
    plant = chains(3, is_mixed=True)
    system = h2flow.System.from_matrices(plant.A, B=plant.B, C=plant.C @ plant.A)
    with pytest.raises(h2flow.StabilityError, match="eigenvalue 0 is out of the sensors' sight"):
        h2flow.design_lqg(system, **NOISES)


def test_placement_takes_the_only_devices_that_can_stabilise():
    plant = chains(3)
    system = h2flow.System.from_matrices(plant.A, B=np.eye(3), C=np.eye(3))
    found = h2flow.place(system, **NOISES)
    assert (found.sensors, found.actuators) == ((2,), (0,))
    assert found.cost == pytest.approx(optimum(plant), rel=1e-6)


@pytest.mark.slow
def test_every_command(cli, summary, monkeypatch):
    monkeypatch.delenv("H2FLOW_NO_REPORT", raising=False)
    system = chains(3, 1, is_mixed=True)
    savemat("plant.mat", {name: getattr(system, name) for name in "ABC"})
    design = "".join(f"{key} = {value}\n" for key, value in NOISES.items())
    with open("case.toml", "w") as file:
        file.write(f'[model]\nkind = "matrices"\nfile = "plant.mat"\n[design]\n{design}')
    for command in ("modes", "resolvent", "place", "run"):
        cli(command, "case.toml", "--out", command)
    cli("export", "run", "--sample-time", 0.002)
    cli("simulate", "run")
    assert summary("modes")["eigenvalues"] == [[0, 0]] * 4
    assert summary("run")["ioc"]["cost"] == pytest.approx(optimum(system), rel=1e-6)
    assert summary("run")["controller"]["cost"] == pytest.approx(optimum(system), rel=0.02)
