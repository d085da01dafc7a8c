"""Whatever a finite-element code left in its matrices, the results are the clean system's.

What has two meanings is refused until a key says which.
"""

import gzip
import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import h2flow
from h2flow import InputError, System
from support.dense import DenseSystem, H, relative
from support.exports import PRESSURES, ROWS, exported
from support.matrix_files import petsc_bytes, save_v73

pytestmark = [
    pytest.mark.filterwarnings("ignore:Recognised"),
    pytest.mark.usefixtures("in_process"),
]

LEVELS = {"sensor_noise": 1, "control_penalty": 1}
MIXES = {
    "seed": st.integers(0, 10**6),
    "rows": st.lists(st.sampled_from(ROWS), max_size=3, unique=True),
    "pressure": st.sampled_from(PRESSURES),
    "is_complex": st.booleans(),
    "lumped": st.booleans(),
}


def write_market(path, matrix):
    with gzip.open(path, "wb") as stream:
        scipy.io.mmwrite(stream, sparse.coo_array(matrix))


WHOLE = {"mat": scipy.io.savemat, "v73.mat": save_v73, "npz": lambda to, all: np.savez(to, **all)}
SINGLE = {
    "mtx.gz": write_market,
    "npy": np.save,
    "sparse.npz": lambda path, matrix: sparse.save_npz(path, sparse.csc_array(matrix)),
    "petsc": lambda path, matrix: path.write_bytes(petsc_bytes(sparse.csr_array(matrix))),
}


def through(form, matrices, folder, **keys):
    if form in WHOLE:
        WHOLE[form](folder / f"all.{form}", matrices)
        return h2flow.read_system(folder / f"all.{form}", **keys)
    for name, matrix in matrices.items():
        SINGLE[form](folder / f"{name}.{form}", matrix)
    return h2flow.read_system(**{name: folder / f"{name}.{form}" for name in matrices}, **keys)


def assert_eigenvalues(found, expected):
    assert len(found) == len(expected)
    assert abs(found[:, None] - expected).min(axis=0).max() < 1e-8 * abs(expected).max()


def assert_solves_the_clean_problem(system, export, count=100):
    dense, spectrum = DenseSystem(export.clean), h2flow.eigenvalues(system, count)
    values, vectors = np.linalg.eig(dense.A)
    if count >= len(values):
        assert_eigenvalues(spectrum.values, values)
    nearest = abs(values - spectrum.values[0]).argmin()
    assert spectrum.values[0].real == pytest.approx(values.real.max())
    mode = export.spread(dense.states @ vectors[:, [nearest]])
    assert sla.subspace_angles(mode, spectrum.vectors[:, :1]) < 1e-6

    design, Kf, Kr = h2flow.design_lqg(system, **LEVELS), dense.Kf(1), dense.Kr(1)
    assert relative(design.Kf, export.spread(Kf)) < 1e-6
    assert relative(H(design.Kr), export.spread(H(Kr))) < 1e-6
    cost = h2flow.evaluate(design, spectra=False, maps=False, eigenvalues=0, method="exact")
    assert cost.ioc.cost == pytest.approx(dense.feedback_cost(Kf, Kr, 1, 1), rel=1e-5)


@pytest.mark.parametrize("seed", range(len(PRESSURES)))
def test_any_mix_in_any_format_gives_the_clean_results(seed, tmp_path):
    rows, forms = np.random.default_rng(seed).permutation(ROWS)[:3], [*SINGLE, *WHOLE]
    export = exported(seed, rows, PRESSURES[seed], is_complex=seed % 2, lumped=seed % 3 == 0)
    system = through(forms[seed % len(forms)], export.matrices, tmp_path, **export.keys)
    assert_solves_the_clean_problem(system, export)


@settings(max_examples=60)
@given(**MIXES)
def test_any_mix_leaves_the_clean_pencil_and_no_other_eigenvalue(**mix):
    export = exported(**mix)
    if export.keys:
        with pytest.raises(InputError, match="dirichlet = true"):
            System.from_matrices(**export.matrices)
    found, expected = (
        DenseSystem(System.from_matrices(**export.matrices, **export.keys)),
        DenseSystem(export.clean),
    )
    assert_eigenvalues(np.linalg.eigvals(found.A), np.linalg.eigvals(expected.A))
    assert found.resolvent_gains(0.7) == pytest.approx(expected.resolvent_gains(0.7), rel=1e-6)


@pytest.mark.slow
def test_a_system_beyond_the_dense_shortcuts():
    export = exported(3, ROWS, "multiplier", size=170)
    assert_solves_the_clean_problem(
        System.from_matrices(**export.matrices, **export.keys), export, count=2
    )


def bar(n=30, lumped=False):
    """Linear elements for convection and diffusion, with both ends."""
    h, shares = 1 / (n - 1), np.diag([0.5, *[1] * (n - 2), 0.5])

    def line(low, mid, high):
        return low * np.eye(n, k=-1) + mid * shares + high * np.eye(n, k=1)

    E = line(0, h, 0) if lumped else line(h / 6, 2 * h / 3, h / 6)
    A = 0.1 * line(1 / h, -2 / h, 1 / h) + line(0.2, 0, -0.2) + 1.5 * E
    return {"A": A, "E": E, "B": np.eye(n)[:, [n // 3]], "C": np.eye(n)[[2 * n // 3]]}


def inside(m):
    A, E = (m[name][1:-1, 1:-1] for name in "AE")
    return {"A": A, "E": E, "B": m["B"][1:-1], "C": m["C"][:, 1:-1]}


def with_state(m, rate, mass, *, force=0, reading=0, coupling=0):
    A = sla.block_diag(m["A"], rate)
    A[5, -1] = coupling
    B, C = np.vstack([m["B"], [force]]), np.hstack([m["C"], [[reading]]])
    return {"A": A, "E": sla.block_diag(m["E"], mass), "B": B, "C": C}


def in_other_units(m, unit):
    T = np.diag(np.where(np.arange(len(m["A"])) % 7 == 0, unit, 1))
    return {"A": T @ m["A"] @ T, "E": T @ m["E"] @ T, "B": T @ m["B"], "C": m["C"] @ T}


BAR, CHAIN = inside(bar()), np.eye(12, k=-1) - np.eye(12)
EXPLICIT = BAR | {"A": np.linalg.solve(BAR["E"], BAR["A"]), "E": np.eye(28)}
LOOK_ALIKES = {
    "a stiff diagonal": {"A": np.diag(-np.logspace(0, 16, 17))},
    "a stiff diagonal with coupling": {"A": np.diag(-np.logspace(0, 16, 17)) + np.eye(17, k=1)},
    "one stiff state": {"A": CHAIN - np.diag(np.eye(12)[4]) * 1e12},
    "a stiff element": BAR | {"A": BAR["A"] - np.diag(np.eye(28)[4]) * 1e7},
    "unit rows where E is the identity": with_state(with_state(EXPLICIT, -1, 1), 1, 1),
    "unit rows where E is its multiple": {"A": 3 * CHAIN, "E": 3 * np.eye(12)},
    "unit rows under a constraint": {"A": CHAIN, "G": np.arange(12)},
    "a textbook's masses": {"A": CHAIN[:3, :3], "E": np.diag([1, 2, 3])},
    "a textbook's full E": {"A": CHAIN[:3, :3] + np.eye(3, k=1) * [0, 0, 1], "E": 1 + np.eye(3)},
    "a textbook's triangular E": {"A": CHAIN[:2, :2], "E": [[1, 0], [1, 2]]},
    "a lag": with_state(BAR, -1, 1, force=1, coupling=2),
    "a very fast lag": with_state(BAR, -1e20, 1, force=1e20, coupling=2),
    "a coloured noise": with_state(BAR, -1, 1, coupling=1) | {"Bd": np.eye(29)[-1]},
    "states in large units": in_other_units(BAR, 1e12),
    "states in small units": in_other_units(BAR, 1e-12),
    "four growing modes in five": {"A": np.diag([0.1, 0.2, 0.3, 0.4, -9])},
    "a growing diagonal with decaying modes": {"A": np.kron(np.eye(150), [[1, 3], [3, 0.5]])},
    "two states that both grow": {"A": np.diag([1, 2])},
}
#: These are states too, but a boundary condition may leave the same rows.
TWO_MEANINGS = {
    "a circuit with one floating capacitor": {
        "A": CHAIN,
        "E": np.diag(np.arange(2, 14)) - np.eye(12, k=11) - np.eye(12, k=-11),
    },
    "a decoupled state": with_state(BAR, -0.4, 0.03),
    "a sensor's drift": with_state(BAR, -0.01, 1, reading=1),
    "a drift that nothing reads": with_state(BAR, -1e-6, 1),
    "two equal drifts": with_state(with_state(BAR, -0.01, 1, reading=1), -0.01, 1, reading=1),
    "a state apart with its own variance": with_state(BAR, -5, 1)
    | {"W": sla.block_diag(BAR["E"], 10)},
    "a state apart in large units": in_other_units(with_state(BAR, -0.4, 0.03, reading=1), 1e9),
    "a filter with W for its disturbance": with_state(BAR, -5, 1, coupling=1),
    "a filter in huge units": with_state(BAR, -5e20, 1e20, coupling=1),
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_a_look_alike_is_left_alone(name):
    matrices = LOOK_ALIKES[name]
    system, n = System.from_matrices(**matrices), len(matrices["A"])
    assert system.recognised is None
    np.testing.assert_array_equal(system.A.toarray()[:n, :n], matrices["A"])


@pytest.mark.parametrize("name", TWO_MEANINGS)
def test_a_row_with_two_meanings_is_kept_if_the_key_says_so(name):
    matrices = TWO_MEANINGS[name]
    with pytest.raises(InputError, match=r"dirichlet = true.*dirichlet = false"):
        System.from_matrices(**matrices)
    for keys in ({"dirichlet": False}, {"dirichlet": []}, {"recognise": False}):
        system = System.from_matrices(**matrices, **keys)
        np.testing.assert_array_equal(system.A.toarray(), matrices["A"])


@given(
    seed=st.integers(0, 10**6),
    pressure=st.sampled_from(["none", "open"]),
    lumped=st.booleans(),
    spread=st.sampled_from([0, 4, 10]),
)
def test_a_clean_system_in_any_units_is_left_alone(seed, pressure, lumped, spread):
    m = exported(seed, (), pressure, lumped=lumped).matrices
    T = np.diag(10.0 ** (spread * np.random.default_rng(seed).integers(-1, 2, len(m["A"]))))
    system = System.from_matrices(T @ m["A"] @ T, T @ m["E"] @ T, T @ m["B"], m["C"] @ T)
    assert system.recognised is None


def walled(value=1, mass=1, **options):
    m, ends = bar(**options), [0, -1]
    m["A"][ends], m["E"][ends] = value * np.eye(30)[ends], mass * np.eye(30)[ends]
    return m


def test_weights_and_direct_terms_lose_their_boundary_rows_too():
    m, rng = walled(), np.random.default_rng(0)
    Bd, direct = rng.standard_normal((30, 3)), {"D": [[0.5]], "Dd": [[1, 0, 2]]}
    system = System.from_matrices(**m, Bd=Bd, Q=m["E"], dirichlet=True, **direct)
    clean = System.from_matrices(**inside(bar()), Bd=Bd[1:-1], **direct)
    found, expected = (h2flow.design_lqg(each, **LEVELS) for each in (system, clean))
    assert relative(found.Kf, np.pad(expected.Kf, ((1, 1), (0, 0)))) < 1e-6
    assert relative(found.Kr, np.pad(expected.Kr, ((0, 0), (1, 1)))) < 1e-6


def test_rows_that_only_A_shows_on_a_mesh_where_its_entries_cancel():
    line, unit = bar(7), np.eye(49)
    E = np.kron(line["E"], line["E"])
    A = np.kron(line["A"], np.eye(7)) + np.kron(np.eye(7), line["A"])
    free = np.outer(*[np.arange(7) % 6 > 0] * 2).ravel()
    system = System.from_matrices(np.where(free[:, None], A, unit), E, dirichlet=True)
    expected = sla.eigvals(A[free][:, free], E[free][:, free])
    assert_eigenvalues(h2flow.eigenvalues(system, 100).values, expected)


def test_a_gradient_given_apart_may_keep_its_boundary_rows():
    G = np.diff(np.eye(30), axis=1)[:, ::3] @ (np.eye(10) - 0.1)
    system = System.from_matrices(**walled(-1, 0), G=G)
    clean = DenseSystem(System.from_matrices(**inside(bar()), G=G[1:-1, 1:], recognise=False))
    assert_eigenvalues(h2flow.eigenvalues(system, 100).values, np.linalg.eigvals(clean.A))
    Kf = np.pad(clean.Kf(1)[:28], ((1, 1), (0, 0)), constant_values=7)  # The walls do not count.
    found = h2flow.evaluate(system, Kf=Kf, sensor_noise=1, spectra=False, method="exact")
    assert found.oe.cost == pytest.approx(clean.estimator_cost(clean.Kf(1), 1), rel=1e-5)


def test_each_enclosed_region_has_a_constant_also_if_its_equations_are_scaled():
    parts = [exported(seed, (), "free") for seed in (1, 2)]
    A, E = (sla.block_diag(*(part.matrices[name] for part in parts)) for name in "AE")
    volumes = np.where(E.any(axis=1), 1, np.linspace(1, 9, len(A)))
    found = h2flow.eigenvalues(System.from_matrices(volumes[:, None] * A, E), 100).values
    assert_eigenvalues(found, np.hstack([np.linalg.eigvals(DenseSystem(p.clean).A) for p in parts]))


@pytest.mark.parametrize("pressure", ["open", "free"])
def test_a_pressure_block_that_changes_the_flow_is_refused(pressure):
    m = exported(0, (), pressure).matrices
    is_pressure = ~m["E"].any(axis=1)
    with pytest.raises(InputError, match="index 1"):
        System.from_matrices(m["A"] - 0.01 * abs(m["A"]).max() * np.diag(is_pressure), m["E"])


def test_a_sensor_of_a_free_pressure_is_not_dropped_with_it():
    m = exported(0, (), "free").matrices
    for index in np.flatnonzero(~m["E"].any(axis=1)):
        with pytest.raises(InputError, match="C reads a constraint's multiplier"):
            System.from_matrices(m["A"], m["E"], C=np.eye(len(m["A"]))[index])


def test_boundary_control_is_not_taken_for_a_wall():
    penalised, moving = bar(), {"B": np.eye(30)[0]}
    penalised["A"][0, 0], penalised["B"][0] = -1e30, 1e30
    for m in (penalised, walled(mass=0) | moving, walled(-1) | moving | {"dirichlet": True}):
        with pytest.raises(InputError, match=r"B drives Dirichlet rows \(row 0"):
            System.from_matrices(**m)
    with pytest.raises(InputError, match="Bd drives Dirichlet rows"):
        System.from_matrices(**walled(mass=0), Bd=np.eye(30)[0])


@pytest.mark.parametrize("mass", [0, 1])
def test_the_tail_of_a_force_is_dropped_on_a_wall_that_the_user_names(mass):
    B = np.exp(-(np.linspace(-1, 2, 30) ** 2))
    with pytest.raises(InputError, match="dirichlet = true"):
        System.from_matrices(**walled(mass=mass) | {"B": B})
    system = System.from_matrices(**walled(mass=mass) | {"B": B}, dirichlet=True)
    np.testing.assert_array_equal(system.B[:, 0], np.pad(B[1:-1], 1))


@pytest.mark.parametrize("rows", [[0, 29], np.isin(np.arange(31), [0, 29]), "all.npz:walls"])
def test_walls_and_a_filter_are_told_apart_by_a_list(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    m = with_state(walled(), -1, 1, coupling=1)
    np.savez("all.npz", **m, walls=np.isin(np.arange(31), [0, 29]), numbers=[1, 30])
    with pytest.raises(InputError, match=r"-1 in A and 1 in E at row 30; 1 in A .* rows 0, 29"):
        h2flow.read_system("all.npz")
    with pytest.raises(InputError, match=r"dirichlet = true would also .*\(row 30,"):
        System.from_matrices(**with_state(walled(), -4, 1, coupling=1), dirichlet=True)
    kept = np.ix_(*[[*range(1, 29), 30]] * 2)
    found = h2flow.eigenvalues(h2flow.read_system("all.npz", dirichlet=rows), 100).values
    assert_eigenvalues(found, sla.eigvals(m["A"][kept], m["E"][kept]))
    with pytest.raises(InputError, match="must be a mask of 31 entries"):
        h2flow.read_system("all.npz", dirichlet="all.npz:numbers")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dirichlet": [1, 29]}, r"no Dirichlet rows \(row 1,"),
        ({"dirichlet": [0, 30]}, "rows from 0 to 29"),
        ({"dirichlet": 0}, "must be true, false"),
        ({"dirichlet": "yes"}, "must be true, false"),
        ({"dirichlet": True, "recognise": False}, "drop one"),
        ({"dirichlet": True, "A_sign": -1}, "makes nearly all modes grow"),
        ({"A_sign": 2}, "must be 1 or -1"),
    ],
)
def test_a_key_that_does_not_fit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        System.from_matrices(**walled(), **keys)


def test_states_keep_their_place_beside_penalty_rows():
    m = with_state(bar(), -1, 1, coupling=1)
    m["A"][[0, 29], [0, 29]] = 1e30
    with pytest.warns(h2flow.H2FlowWarning, match="Recognised 2 penalty Dirichlet rows, and"):
        system = System.from_matrices(**m, dirichlet=False)
    assert system.A[30, 30] == -1 and system.E[30, 30] == 1


@pytest.mark.parametrize(("value", "keys"), [(1, {"dirichlet": True}), (-1e30, {})])
def test_walls_without_a_mass_matrix(value, keys):
    A = np.pad(EXPLICIT["A"], 1, constant_values=1)
    A[[0, -1]] *= value != 1
    A[[0, -1], [0, -1]] = value
    found = h2flow.eigenvalues(System.from_matrices(A, **keys), 100).values
    assert_eigenvalues(found, np.linalg.eigvals(EXPLICIT["A"]))


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("n", [7, 30, 300])
def test_a_stiffness_matrix_is_refused_until_its_sign_is_stated(n, lumped):
    m = inside(bar(n, lumped))
    K = m | {"A": -m["A"]}
    with pytest.raises(InputError, match=r"wrong sign.*A_sign = -1.*A_sign = 1"):
        System.from_matrices(**K)
    for keys, A in (({"A_sign": -1}, m["A"]), ({"A_sign": 1}, K["A"])):
        for recognise in (True, False):
            system = System.from_matrices(**K, **keys, recognise=recognise)
            np.testing.assert_array_equal(system.A.toarray(), A)
            np.testing.assert_array_equal(system.B, m["B"])
    assert System.from_matrices(-m["A"], -m["E"]).recognised is None


def test_the_sign_of_a_second_order_system_is_doubted_too():
    A = np.block([[0 * CHAIN, np.eye(12)], [CHAIN + CHAIN.T, -0.1 * np.eye(12)]])
    with pytest.raises(InputError, match="wrong sign"):
        System.from_matrices(-A)


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_divergence_serves_as_the_constraint(unit):
    J = np.eye(3, 12) + unit * np.eye(3, 12, k=5)
    free = sla.null_space(J)
    found = h2flow.eigenvalues(System.from_matrices(CHAIN + CHAIN.T, G=J), 100).values
    assert_eigenvalues(found, np.linalg.eigvals(H(free) @ (CHAIN + CHAIN.T) @ free))


@pytest.fixture
def case(tmp_path):
    np.savez(tmp_path / "bar.npz", **walled())
    (tmp_path / "bar.toml").write_text(
        '[model]\nkind = "matrices"\nfile = "bar.npz"\ndirichlet = true\n'
        "[design]\nsensor_noise = 1\ncontrol_penalty = 1\n"
    )
    return tmp_path / "bar.toml"


def test_a_run_says_what_it_found_and_keeps_the_ordering(case, cli, summary):
    cli("run", case, "--out", "out", "--quiet", "--set=evaluation.spectra=false")
    line = "Recognised 2 identity Dirichlet rows, and solved the clean problem."
    assert summary("out")["recognised"] == h2flow.load("out").system.recognised == line
    Kf = np.pad(DenseSystem(System.from_matrices(**BAR)).Kf(1), ((1, 1), (0, 0)))
    assert relative(np.load("out/gains.npz")["Kf"], Kf) < 1e-6


@pytest.mark.slow
def test_every_command_takes_it(case, cli, summary, monkeypatch, tmp_path):
    np.savez("clean.npz", **BAR)
    for out, file in (("given", "bar.npz"), ("clean", "clean.npz")):
        flags = case, "--out", out, f"--set=model.file={json.dumps(file)}"
        cli("resolvent", *flags, "--omega", 1)
        cli("run", *flags, "--set=design.method=iterative")
        cli("export", out)
        cli("simulate", out, "--duration", 1, "--ensemble", 4)
    given, clean = summary("given"), summary("clean")
    assert given["resolvent"]["gains"][0] == pytest.approx(clean["resolvent"]["gains"][0])
    assert given["ioc"]["cost"] == pytest.approx(clean["ioc"]["cost"], rel=1e-5)
    assert given["controller"]["order"] == clean["controller"]["order"]
    monkeypatch.delenv("H2FLOW_NO_REPORT", raising=False)
    cli("report", "given")
    assert given["recognised"] in (tmp_path / "given" / "report.html").read_text(encoding="utf-8")


def test_the_key_turns_it_off(case, cli, summary):
    cli("modes", case, "--out", "out", "--set=model.recognise=false", "--set=model.dirichlet=false")
    assert summary("out")["eigenvalues"][0] == pytest.approx([1, 0])
    assert "recognised" not in summary("out")


@pytest.mark.parametrize("recognise", [True, False])
def test_an_assembled_system_reads_back(case, cli, recognise):
    cli("assemble", case, "--out", "out")
    system = h2flow.read_system("out/system.mat", recognise=recognise)
    assert_eigenvalues(h2flow.eigenvalues(system, 100).values, sla.eigvals(BAR["A"], BAR["E"]))
