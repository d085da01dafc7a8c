"""Sparse direct solvers. Private: choose them by name."""

from h2flow import Offer, hookimpl


@hookimpl
def h2flow_backends() -> list[Offer]:
    return [
        Offer(
            "linear_solver",
            "superlu",
            "h2flow_linsolvers._superlu:SuperLU",
            "sparse LU after nested dissection",
        ),
    ]
