"""Sparse direct solvers. The modules are private: choose a backend by name."""

from h2flow import Offer, hookimpl

_MULTIFRONTAL = "h2flow_linsolvers._builtin:Multifrontal"
_PETSC, _MUMPS = "h2flow_linsolvers._petsc:Petsc", "h2flow_linsolvers._mumps:Mumps"
_GET_PETSC = "Run `make backends`, or `pip install '.[petsc]'` in h2flow's folder."
_GET_MUMPS = (
    "Run `make backends`, or install libmumps-seq-dev and then `pip install '.[mumps]'` "
    "in h2flow's folder."
)


@hookimpl
def h2flow_backends() -> list[Offer]:
    return [
        Offer("linear_solver", "multifrontal", _MULTIFRONTAL, "built-in LU; SuperLU as fallback"),
        Offer("linear_solver", "petsc", _PETSC, "MUMPS through PETSc, also over MPI", _GET_PETSC),
        Offer("linear_solver", "mumps", _MUMPS, "MUMPS without PETSc", _GET_MUMPS),
    ]
