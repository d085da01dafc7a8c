import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as sla
from scipy.sparse.linalg import LinearOperator, svds
from scipy.special import roots_legendre

import h2flow
from h2flow._pipeline._job import Job
from h2flow._pipeline._study import study_case
from h2flow.cli import main
from h2flow.evaluation._evaluate import densities_of
from h2flow.io._folder import open_folder
from h2flow.linalg._store import Store
from h2flow.report._page import Plot
from h2flow.report._study import section
from h2flow.report._style import render
from h2flow.study._tables import CASES
from support.dense import DenseSystem, H

RESOLUTION, NOISE = 800, 1e-4
FLAGS = ["study", "--resolution", str(RESOLUTION), "--cases", "a", "b", "--quiet"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--cases", "e"], "invalid choice"),
        (["--resolution", "corse"], "coarse"),
        (["--set", "design.refine=true"], "design.refine is fixed"),
        (["--set", "design.modes=2"], "design.modes is fixed"),
        (["--set", "design.frequencies=[0, 1]"], "cannot be a list"),
        (["--set", "design.sensor_noise=[1, 2]"], "design.sensor_noise cannot be a list"),
        (["--set", "design.control_penalty=[1, 2]"], "design.control_penalty cannot be a list"),
        (["--set", "actuators.0.bandwidth=5"], "actuators[0].bandwidth is not supported"),
        (["--set", 'actuators.1={kind="rotation", boundary="cylinder"}'], "[1].kind = 'rotation'"),
        (["--set", 'sensors.0={kind="force", boundary="cylinder"}'], "sensors[0].kind = 'force'"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(flags, cause, tmp_path, capsys):
    assert main(["study", "--out", str(tmp_path / "out"), *flags]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study")
    assert main([*FLAGS, "--out", str(path)]) == 0
    with open_folder(path) as folder:
        job = Job(study_case(RESOLUTION, {}), folder)
        gains = {}
        for name in "ab":
            changes = dict(zip(("design.modes", "design.max_frequency"), CASES[name], strict=True))
            design = Job(job.case.with_overrides(changes), folder, job).design
            gains[name] = design.Kf, design.Kr
        dense, dual = DenseSystem(job.system), DenseSystem(job.system.dual())
        gains["exact"] = dense.Kf(NOISE), dense.Kr(NOISE)
        areas = densities_of(job.system)["oe"].areas
    summary = json.loads((path / "summary.json").read_text())["study"]
    rows = {name: {row["case"]: row for row in summary[name]} for name in ("oe", "fic", "ioc")}
    return SimpleNamespace(
        path=path, summary=summary, rows=rows, gains=gains, dense=dense, dual=dual, areas=areas
    )


def dense_cost(study, problem, name):
    Kf, Kr = study.gains[name]
    if problem == "ioc":
        return study.dense.feedback_cost(Kf, Kr, NOISE, NOISE)
    system, gain = (study.dense, Kf) if problem == "oe" else (study.dual, H(Kr))
    return system.estimator_cost(gain, NOISE)


def dense_gains(study, problem, name, omega, count):
    """sigma^2, in states whose energy and covariance are the identity."""
    dense, (Kf, Kr) = study.dense, study.gains[name]
    K, L, one = H(dense.tests) @ Kf, Kr @ dense.states, np.eye(len(dense.A))
    F, inputs, outputs = dense.A - (K @ dense.C if problem == "oe" else dense.B @ L), one, one
    if problem == "ioc":
        F = np.block([[dense.A, -dense.B @ L], [K @ dense.C, F - K @ dense.C]])
        inputs, outputs = sla.block_diag(one, NOISE * K), sla.block_diag(one, NOISE * L)
    factors = sla.lu_factor(1j * omega * np.eye(len(F)) - F)
    transfer = LinearOperator(
        (len(outputs), inputs.shape[1]),
        matvec=lambda d: multiply(outputs, sla.lu_solve(factors, multiply(inputs, d))),
        rmatvec=lambda z: multiply(inputs.T, sla.lu_solve(factors, multiply(outputs.T, z), 2)),
        dtype=complex,
    )
    return np.sort(svds(transfer, count, tol=1e-3, return_singular_vectors=False))[::-1] ** 2


def multiply(matrix, vector):
    return matrix @ vector.real + 1j * (matrix @ vector.imag)


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["oe", "fic", "ioc"])
def test_costs_and_gaps_match_dense_lyapunov_solutions(study, problem):
    rows, best = study.rows[problem], dense_cost(study, problem, "exact")
    assert abs(rows["exact"]["cost"] - best) <= 4 * rows["exact"]["cost_error"] + 1e-6 * best
    for name in "ab":
        gap = dense_cost(study, problem, name) - best
        assert rows[name]["gap"] == pytest.approx(gap, rel=1e-3)
        assert rows[name]["cost"] - rows["exact"]["cost"] == pytest.approx(gap, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["oe", "fic", "ioc"])
def test_gamma2_rises_and_the_cost_falls(study, problem):
    rows = study.rows[problem]
    assert rows["a"]["gamma2"] < rows["b"]["gamma2"] < rows["b"]["cost"]
    assert rows["a"]["cost"] > rows["b"]["cost"] > rows["exact"]["cost"]
    assert np.all(np.diff([*(rows[n]["exact_gamma2"] for n in CASES), rows["exact"]["cost"]]) > 0)
    assert "cost" not in rows["c"]


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["oe", "fic", "ioc"])
@pytest.mark.parametrize("name", ["a", "exact"])
def test_spectra_match_dense_singular_values(study, problem, name):
    findings = h2flow.load(study.path).stage("study")
    for index in np.abs(findings.omega[:, None] - [0.7, 18]).argmin(axis=0):
        found = findings.gains[f"{name}-{problem}"][index]
        expected = dense_gains(study, problem, name, findings.omega[index], len(found))
        assert found == pytest.approx(expected, rel=1e-2)
        assert found.sum() == pytest.approx(expected.sum(), rel=3e-3)


@pytest.mark.slow
def test_the_exact_gamma2_matches_a_dense_quadrature(study):
    dense, (Kf, _) = study.dense, study.gains["exact"]
    ends, (roots, weights) = np.array([0, 0.5, 1, 1.5, 3, 6]), roots_legendre(5)
    half = np.diff(ends)[:, None] / 2
    omega, weights = (ends[:-1, None] + half * (1 + roots)).ravel(), (half * weights).ravel()
    gains = np.array([dense_gains(study, "oe", "exact", w, 3) for w in omega])
    K = NOISE * H(dense.tests) @ Kf
    z2 = np.trace(sla.solve_continuous_lyapunov(dense.estimator(Kf), -K @ H(K)))
    for name in "ab":
        inside = omega <= CASES[name][1]
        integral = weights[inside] @ gains[inside, : CASES[name][0]].sum(axis=1) / np.pi
        assert study.rows["oe"][name]["exact_gamma2"] == pytest.approx(integral + z2, rel=5e-3)


@pytest.mark.slow
def test_the_sweep_matches_a_dense_optimum(study):
    for side, dense in (("oe", study.dense), ("fic", study.dual)):
        costs = {row["noise"]: row["cost"] for row in study.summary["sweep"][side]}
        rise = dense.estimator_cost(dense.Kf(10.0), 10.0) - dense_cost(study, side, "exact")
        assert costs[10.0] - costs[NOISE] == pytest.approx(rise, rel=1e-4)
        assert np.all(np.diff(list(costs.values())) > 0)


@pytest.mark.slow
def test_maps_integrate_to_the_tables_and_figures_draw(study):
    result = h2flow.load(study.path)
    for side, maps in result.stage("study").maps.items():
        for name, field in maps.items():
            expected = study.rows[side][name]["cost" if name == "exact" else "gamma2"]
            assert study.areas @ field**2 == pytest.approx(expected, rel=1e-2)
    plots = [block for block in section(result).blocks if isinstance(block, Plot)]
    assert len(plots) == 8
    assert all(render(plot.draw)["png"].startswith(b"\x89PNG") for plot in plots)


@pytest.mark.slow
def test_a_second_run_solves_nothing_and_prints_the_same_tables(study, monkeypatch, capsys):
    def refuse(*_):
        raise AssertionError("a matrix was factorised")

    monkeypatch.setattr(Store, "_factors", refuse)
    markdown = (study.path / "study.md").read_text()
    assert main([*FLAGS, "--out", str(study.path)]) == 0
    assert (study.path / "study.md").read_text() == markdown
    with (study.path / "study-oe.csv").open() as stream:
        first = next(csv.DictReader(stream))
    assert float(first["cost"]) == study.rows["oe"]["a"]["cost"]
    printed = capsys.readouterr().out
    for text in (f"{float(first['cost']):.2f}", "21170.07", "Illingworth"):
        assert text in printed
        assert text in markdown
