"""Finite-element backends. Private: choose them by name."""

from h2flow import Offer, hookimpl


@hookimpl
def h2flow_backends() -> list[Offer]:
    return [
        Offer(
            "discretizer",
            "scikit-fem",
            "h2flow_discretizers._skfem:ScikitFem",
            "Taylor-Hood elements in pure Python",
        ),
        Offer(
            "discretizer",
            "firedrake",
            "h2flow_discretizers._firedrake:Firedrake",
            "the same elements, from Firedrake's forms",
            "Run `make backends` in h2flow's folder, or install h2flow beside Firedrake.",
        ),
    ]
