import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat
from scipy.linalg import expm
from scipy.signal import cont2discrete

from h2flow import H2FlowWarning, InputError, System
from h2flow._runtime import _machine, _resources
from h2flow.io._case import read_case
from h2flow.io._matrices import read_system, write_system
from h2flow.linalg import dense

RNG = np.random.default_rng(0)
A, B, C, G = (RNG.standard_normal(shape) for shape in ((5, 5), (5, 2), (1, 5), (5, 1)))
E = np.diag([1.0, 2, 3, 4, 5])


def assert_same(first, second):
    for name in "AEBC":
        np.testing.assert_array_equal(dense(getattr(first, name)), dense(getattr(second, name)))
    identity = np.eye(first.unknowns)
    np.testing.assert_allclose(first.W.apply(identity), second.W.apply(identity), atol=1e-14)
    np.testing.assert_allclose(first.Q.apply(identity), second.Q.apply(identity), atol=1e-14)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch, in_process):
    monkeypatch.chdir(tmp_path)


def test_a_file_gives_its_matrices_by_name_and_keys_replace_them():
    variables = {"A": A, "M": E, "B": sparse.csc_array(B), "C": C.T, "G": [], "W": 2 * E}
    savemat("all.mat", variables | {"notes": {"by": "hand"}})
    np.save("Bd.npy", B[:, 0])
    found = read_system("all.mat", E="all.mat:M", Bd="Bd.npy")
    assert_same(found, System.from_matrices(A, E, B, C, Bd=B[:, 0]))


@pytest.mark.parametrize(
    "extra",
    [{}, {"G": G, "W": 2 * E, "Cz": C + 1j}, {"Bd": 1j * B + 1, "Q": E @ E, "B": None}],
    ids=["plain", "constrained", "no actuator"],
)
def test_a_written_system_reads_back_with_its_weights(tmp_path, extra):
    system = System.from_matrices(**{"A": A, "E": E, "B": B, "C": C} | extra)
    write_system(tmp_path / "system.mat", system)
    assert_same(read_system("system.mat"), system)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "A is required"),
        ({"A": A}, "from_matrices takes arrays"),
        ({"A": "nowhere.mtx"}, "A: .*nowhere.mtx does not exist"),
        ({"A": "."}, "is not a file"),
        ({"A": "all.npz:J"}, "no variable J. It holds: A, M, bad, text, wide"),
        ({"A": "all.npz", "B": "all.npz"}, "B: .* Choose one"),
        ({"A": "all.npz:text"}, "not a matrix of numbers"),
        ({"A": "all.npz:bad"}, r"A \(from .*all.npz:bad\) holds NaN"),
        ({"A": "all.npz", "C": "all.npz:wide"}, r"C \(from .*\) is 5 x 1001"),
        ({"A": "all.npz", "B": "all.npz:wide"}, "1,001 actuators; the limit is 1000"),
        ({"file": "all.npz"}, r'holds M.*E = "all.npz:M".*E = "identity"'),
    ],
)
def test_refusals_name_the_key_and_the_file(keys, message):
    np.savez("all.npz", A=A, M=E, text="words", bad=A * np.nan, wide=np.ones((5, 1001)))
    with pytest.raises(InputError, match=message):
        read_system(**keys, E=None if "file" in keys else "identity")


def test_direct_terms_are_found_by_name_or_given_by_key():
    n = len(A)
    weights = {"Cz": np.eye(n), "Bd": np.eye(n), "Dz": np.ones((n, 2)), "Dd": np.ones((1, n))}
    np.savez("all.npz", A=A, B=B, C=C, D=[[0, 1]], other=[[2, 3]], **weights)
    system = read_system("all.npz")
    assert system.D.tolist() == [[0, 1]] and system.Dz.shape == (n, 2) and system.Dd.shape == (1, n)
    assert read_system("all.npz", D="all.npz:other").D.tolist() == [[2, 3]]


@pytest.mark.parametrize("name", ["J", "D", "Div"])
def test_a_divergence_under_another_name_is_not_passed_over(name, recwarn):
    J = RNG.standard_normal((3, 5))
    np.savez("all.npz", A=A, B=B, C=C, **{name: J})
    with pytest.raises(InputError, match=f'set G = "all.npz:{name}". If not, set G = "none"'):
        read_system("all.npz")
    assert_same(
        read_system("all.npz", G=f"all.npz:{name}"), System.from_matrices(A, B=B, C=C, G=J.T)
    )
    assert_same(read_system("all.npz", G="none"), System.from_matrices(A, B=B, C=C))


def test_a_derivative_that_is_called_d_is_no_feedthrough():
    np.savez("all.npz", A=A, B=B, C=C, D=A, Dz=A)
    with pytest.warns(H2FlowWarning, match="a direct term is not 5 x 5"):
        system = read_system("all.npz")
    assert system.D is None and system.Dz is None
    np.savez("wrong.npz", A=A, B=B, C=C, D=[[1]])
    with pytest.raises(InputError, match=r"D \(from .*\) is 1 x 1, but must be 1 x 2"):
        read_system("wrong.npz")


@pytest.mark.parametrize(
    ("name", "step"), [("Ts", 0.05), ("Ts", -1), ("dt", 0.05), ("dt", True), ("Delta_t", 2)]
)
@pytest.mark.parametrize("keys", [{"file": "map.npz"}, {"A": "map.npz:A", "B": "map.npz:B"}])
def test_a_sampled_model_is_refused_by_its_sample_time(name, step, keys):
    np.savez("map.npz", A=expm(0.05 * A), B=B, **{name: step})
    with pytest.raises(
        InputError, match=rf"A \(from .*\) comes with the time step {name} = .*dt = 0"
    ):
        read_system(**keys)
    assert read_system(**keys, recognise=False).unknowns == 5
    np.testing.assert_array_equal(dense(read_system(**keys, dt=0, A_sign=1).A), expm(0.05 * A))


@pytest.mark.parametrize("unit", [1, 1 + 0.5j])
def test_a_sampled_model_is_converted_if_the_key_says_so(unit):
    Ad, held, *_ = cont2discrete((unit * A, np.hstack([B, G]), C, np.zeros((1, 3))), 0.1, "zoh")
    np.savez("map.npz", A=E @ Ad, E=E, B=E @ held[:, :2], Bd=E @ held[:, 2], C=C, Ts=0.1)
    system = read_system("map.npz", dt=0.1)
    for found, expected in ((system.A, unit * A), (system.B, B), (system.W.factor, G)):
        np.testing.assert_allclose(dense(found), E @ expected, atol=1e-10)


@pytest.mark.parametrize(
    ("extra", "dt", "message"),
    [
        ({"A": np.diag([0.5, -0.5])}, 1, "eigenvalue -0.5 is not positive"),
        ({"G": G}, 1, "with a constraint"),
        ({"W": E}, 1, "Give Bd instead"),
        ({}, -1, "must be 0 for continuous time"),
    ],
)
def test_what_cannot_be_converted_is_refused(extra, dt, message):
    np.savez("map.npz", **{"A": expm(0.05 * A)} | extra)
    with pytest.raises(InputError, match=message):
        read_system("map.npz", dt=dt)


MASS = E + 0.3 * (np.eye(5, k=1) + np.eye(5, k=-1))


@pytest.mark.parametrize(("name", "mass"), [("Q_h", MASS), ("B", -MASS), ("Vol", E), ("m", A)])
def test_a_mass_matrix_under_another_name_is_asked_about(name, mass):
    np.savez("all.npz", A=A, **{name: mass})
    with pytest.raises(InputError, match=f'E = "all.npz:{name}"'):
        read_system("all.npz")
    system = read_system("all.npz", E=f"all.npz:{name}", A_sign=1)
    np.testing.assert_array_equal(dense(system.E), mass)
    assert system.B.shape == (5, 0)
    np.testing.assert_array_equal(dense(read_system("all.npz", E="identity").E), np.eye(5))


def test_what_cannot_be_a_mass_matrix_is_passed_over():
    np.savez(
        "all.npz", A=A, B=np.eye(5), Q=MASS, M=0.3, old=A, R=np.triu(MASS), notes=np.array([{}])
    )
    assert_same(read_system("all.npz"), System.from_matrices(A, B=np.eye(5), Q=MASS))


@pytest.mark.parametrize(("name", "size"), [("building", 48), ("cdplayer", 120)])
def test_the_factors_beside_a_benchmark_are_no_mass_matrix(reference_data, name, size):
    assert read_system(reference_data / f"slicot/{name}.mat").unknowns == size


def test_a_case_negates_and_transposes(tmp_path):
    np.savez("all.npz", K=-A.T, B=-B, c=(1j * C).conj().T, negated=np.tril(MASS))
    (tmp_path / "case.toml").write_text(
        '[model]\nkind = "matrices"\nA = "all.npz:K:Negated:transposed"\nB = "all.npz:negated"\n'
        'C = "all.npz:c:adjoint"\nE = "all.npz:negated:symmetric"'
    )
    case = read_case("case.toml", {"model.B": "all.npz:B:negated"})
    (tmp_path / "copy.toml").write_text(case.to_toml(tmp_path))
    found = read_case("copy.toml").model.pose((), ())
    assert_same(found, System.from_matrices(A, MASS, B, 1j * C))
    for words, message in (("K:negate", "Did you mean 'negated'"), ("K:symmetric", "no triangle")):
        with pytest.raises(InputError, match=message):
            read_system(A=f"all.npz:{words}")


def test_a_written_system_needs_no_key_to_be_read_back(tmp_path):
    system = System.from_matrices(
        np.eye(8) + np.eye(8, k=1), np.diag(np.arange(1, 9)), recognise=False
    )
    write_system(tmp_path / "system.mat", system)
    assert_same(read_system("system.mat"), system)


@pytest.mark.parametrize("extra", [{"Ts": 0}, {"Ts": 0.1}, {"dt": 0.1}, {"ts": np.arange(1, 4)}])
def test_a_continuous_model_is_read_whatever_its_file_says_of_time(extra):
    np.savez("flow.npz", A=A - 9 * E, E=E, **extra)
    assert_same(read_system("flow.npz"), System.from_matrices(A - 9 * E, E))


def test_a_job_too_large_for_the_machine_is_refused_with_its_estimate(monkeypatch):
    monkeypatch.setattr(_machine, "machine_memory", lambda: 4 * 10**9)
    _resources.check_job(250_000)
    _resources.check_job(1_000_000, entries=3_000_000)
    with pytest.raises(InputError, match=r"1,000,000 unknowns needs about 6\.22 GB .* only 4 GB"):
        _resources.check_job(1_000_000)
