"""Eigenvalue and singular value solvers. Private: choose them by name."""

from h2flow import Offer, hookimpl

_SLEPC = "Run `make backends`, or `pip install '.[slepc]'` in h2flow's folder."


@hookimpl
def h2flow_backends() -> list[Offer]:
    return [
        Offer(
            "svd",
            "randomized",
            "h2flow_eigsvd._randomized:Randomized",
            "block Krylov with warm starts",
        ),
        Offer("svd", "arpack", "h2flow_eigsvd._arpack:ArpackSVD", "restarted Arnoldi"),
        Offer("eigen", "arpack", "h2flow_eigsvd._arpack:ArpackEigen", "restarted Arnoldi"),
        Offer("svd", "slepc", "h2flow_eigsvd._slepc:SlepcSVD", "SLEPc's SVD", _SLEPC),
        Offer("eigen", "slepc", "h2flow_eigsvd._slepc:SlepcEigen", "Krylov-Schur", _SLEPC),
    ]
