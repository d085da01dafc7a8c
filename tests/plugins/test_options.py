"""The backends' options, their failures, and life without the optional libraries."""

import os
import sys

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow import registry, testing
from h2flow.cli import main
from h2flow.interfaces import EigenProblem, SVDProblem, Weight
from h2flow_linsolvers._builtin import KERNEL_SIZE
from support.backends import BUILT_IN, distance, launch, needing, needs


def test_the_options_of_superlu_reach_superlu(monkeypatch):
    thresholds = []

    def splu(matrix, **options):
        thresholds.append(options["diag_pivot_thresh"])
        return sparse.linalg.splu(matrix, **options)

    monkeypatch.setattr("h2flow_linsolvers._superlu.splu", splu)
    # Large enough for the kernel, which would leave SuperLU uncalled.
    matrix = sparse.diags_array([1j, 5.0, -2.0], offsets=[-1, 0, 1], shape=(KERNEL_SIZE,) * 2)
    options = {"linear_solver": {"kernel": False, "pivot_threshold": 0.25}}
    factors = h2flow.Backends(options=options).create("linear_solver").factorize(matrix)
    block = np.ones((KERNEL_SIZE, 1))
    assert distance(matrix @ factors.solve(block), block) < 1e-12
    assert thresholds == [0.25]


def test_a_case_file_may_give_the_options_of_superlu(tmp_path, capsys):
    case = tmp_path / "case.toml"
    case.write_text("""[model]
kind = "ginzburg-landau"
[backends.options.linear_solver]
kernel = false
pivot_threshold = 0.25
""")
    assert main(["modes", str(case), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    found = np.array(h2flow.load(tmp_path / "out").summary["eigenvalues"]) @ [1, 1j]
    assert distance(found, h2flow.eigenvalues(h2flow.ginzburg_landau()).values) < 1e-8
    too_large = "backends.options.linear_solver.pivot_threshold=2"
    assert main(["modes", str(case), "--out", str(tmp_path / "bad"), "--set", too_large]) == 2
    assert "pivot_threshold = 2 must be below 1" in capsys.readouterr().err


@needing("petsc4py")
def test_each_environment_has_the_build_that_it_should():
    from petsc4py import PETSc

    if "H2FLOW_REQUIRE_BACKENDS" not in os.environ:
        pytest.skip("only `make test-backends` knows the environments")
    assert (np.dtype(PETSc.ScalarType).kind == "c") == sys.prefix.endswith("-complex")


@needing("petsc4py")
def test_petsc_takes_options_from_the_case_file(case, default_run, tmp_path):
    view, own = tmp_path / "View.txt", tmp_path / "case.toml"
    own.write_text(f"""{case.read_text()}
[backends]
linear_solver = "petsc"
[backends.options.linear_solver.petsc_options]
mat_mumps_icntl_14 = 77
-mat_mumps_cntl_1 = 0.125
ksp_view = "ascii:{view}:ascii_info_detail"
""")
    assert main(["modes", str(own), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    lines = [line.split() for line in view.read_text().splitlines()]
    settings = {words[0]: words[-1] for words in lines if words}
    assert (settings["ICNTL(14)"], settings["CNTL(1)"]) == ("77", "0.125")
    assert "rows=50," not in view.read_text(), "the last matrix must be the flow's, not the trial's"
    found = h2flow.load(tmp_path / "out").summary["eigenvalues"]
    assert distance(found, default_run.summary["eigenvalues"]) < 1e-8


@needing("petsc4py")
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres"},
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        {"pc_factor_mat_solver_type": "petsc"},
    ],
)
def test_other_petsc_solvers(options):
    matrix = sparse.diags_array([1j, 5.0, -2.0], offsets=[-1, 0, 1], shape=(40, 40))
    factors = registry.create("linear_solver", "petsc", {"petsc_options": options}).factorize(
        matrix
    )
    block = np.arange(80).reshape(40, 2) + 1j
    assert distance(matrix @ factors.solve(block), block) < 1e-11
    assert distance(matrix.conj().T @ factors.solve(block, adjoint=True), block) < 1e-11


@needing("petsc4py", "slepc4py")
@pytest.mark.parametrize(
    ("kind", "name", "options", "message"),
    [
        ("linear_solver", "petsc", {"pc_type": "lux"}, "lux"),
        ("linear_solver", "petsc", {"-mat_mumps_icntl_35": 2}, "Set compression instead"),
        ("linear_solver", "petsc", {"pc_type": "jacobi"}, "working solver"),
        ("linear_solver", "petsc", {"ksp_type": "cg", "pc_type": "none"}, "did not converge"),
        ("linear_solver", "petsc", {"pc_type": "python"}, "would run code"),
        ("linear_solver", "petsc", {"ksp type": "cg"}, "not the name"),
        ("linear_solver", "petsc", {"ksp_type": ["cg"]}, "must be a word"),
        ("linear_solver", "petsc", "-ksp_view", "must be a table"),
        ("svd", "slepc", {"svd_type": "lanzos"}, "lanzos"),
        ("eigen", "slepc", {"eps_type": "arnoldy"}, "arnoldy"),
    ],
)
def test_bad_petsc_options_are_refused_at_once(kind, name, options, message, capfd):
    with pytest.raises(h2flow.InputError, match=f"^options.{kind}.petsc_options.*{message}"):
        registry.create(kind, name, {"petsc_options": options})
    assert capfd.readouterr() == ("", "")


@pytest.mark.backends
@pytest.mark.skipif(sys.prefix.endswith("-complex"), reason="PETSc 3.18 cannot tell")
@pytest.mark.parametrize(("kind", "name"), [("linear_solver", "petsc"), ("svd", "slepc")])
def test_a_misspelt_petsc_option_is_refused(kind, name):
    pytest.importorskip("slepc4py")
    with pytest.raises(h2flow.InputError, match="mat_mumps_icntl14 was not used"):
        registry.create(kind, name, {"petsc_options": {"mat_mumps_icntl14": 50}})


@needing("slepc4py")
def test_slepc_takes_options():
    options = {"petsc_options": {"eps_type": "arnoldi", "eps_ncv": 30}}
    testing.check_eigen_solver(registry.create("eigen", "slepc", options))


@needing("slepc4py")
@pytest.mark.parametrize("options", [{"max_iterations": 1}, {"petsc_options": {"{}_max_it": 1}}])
def test_slepc_says_when_it_has_not_converged(options):
    def solver(kind, prefix):
        table = {key.format(prefix): n for key, n in options.get("petsc_options", {}).items()}
        return registry.create(kind, "slepc", options | {"petsc_options": table})

    crowded = np.linspace(1, 0.9, 500)[:, None]
    unit = Weight(sparse.eye_array(500, format="csr"))
    problem = SVDProblem(crowded.__mul__, crowded.__mul__, unit, unit, 2)
    assert not solver("svd", "svd").solve(problem).converged
    problem = EigenProblem(crowded.__mul__, np.ones(500, complex), 2)
    assert not solver("eigen", "eps").solve(problem).converged


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=needs(BUILT_IN["linear_solver"][n])) for n in ("petsc", "mumps")]
)
def test_mumps_survives_heavy_pivoting_and_wild_units(name):
    rng, size = np.random.default_rng(0), 3000
    # The tiny diagonal is useless, so most pivots are delayed beyond MUMPS's estimate.
    line = sparse.diags_array([1.0, 1e-9, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
    matrix = sparse.kronsum(line, 0.7 * line.tocsr()[:50, :50])
    units = sparse.diags_array(10 ** rng.uniform(-8, 8, size))
    x = rng.standard_normal((size, 1))
    factors = registry.create("linear_solver", name).factorize(units @ matrix)
    assert distance(factors.solve(units @ (matrix @ x)), x) < 1e-8


HIDDEN = """
import sys
sys.modules.update(dict.fromkeys(["firedrake", "mpi4py", "mumps", "petsc4py", "slepc4py"]))
from h2flow.cli import main
"""


def test_without_its_library_a_backend_says_how_to_get_it(case, tmp_path):
    optional = [(k, name) for k, names in BUILT_IN.items() for name in names if names[name]]
    program = f"""{HIDDEN}
assert main(["plugins"]) == 0
for kind, name in {optional}:
    assert main(["run", {str(case)!r}, "--set", f"backends.{{kind}}={{name}}"]) == 2
import os
os.environ["OMPI_COMM_WORLD_SIZE"] = "2"
assert main(["run", {str(case)!r}]) == 2
"""
    done = launch(0, "-c", program, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    states = {tuple(words[:2]): words[2] for words in map(str.split, done.stdout.splitlines())}
    for kind, names in BUILT_IN.items():
        for name, library in names.items():
            assert states[kind, name] == ("unavailable" if library else "ready")
    *refusals, no_mpi = done.stderr.splitlines()
    for (kind, name), refusal in zip(optional, refusals, strict=True):
        assert f"{kind} = '{name}' is not available" in refusal
        assert "make backends" in refusal
    assert "mpi4py is not available" in no_mpi
    assert not list(tmp_path.glob("results/*"))


@needing("firedrake", "mumps", "slepc4py")
def test_the_libraries_load_only_when_chosen_and_then_quietly(tmp_path):
    program = """
import sys, h2flow
from h2flow.cli import main
with h2flow.all_ranks():
    h2flow.design_lqg(h2flow.ginzburg_landau())
assert not {"firedrake", "mpi4py", "mumps", "petsc4py", "slepc4py"} & set(sys.modules)
import os
del os.environ["OMP_NUM_THREADS"]
main(["plugins"])
"""
    done = launch(0, "-c", program, "--set", "-help", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert {line.split()[2] for line in done.stdout.splitlines()} == {"state", "ready"}
