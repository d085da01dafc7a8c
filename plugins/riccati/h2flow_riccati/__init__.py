"""Riccati solvers. Private: choose them by name."""

from h2flow import Offer, hookimpl


@hookimpl
def h2flow_backends() -> list[Offer]:
    return [
        Offer(
            "riccati",
            "kleinman",
            "h2flow_riccati._kleinman:Kleinman",
            "Newton steps of two sweeps; any weight",
        ),
        Offer("riccati", "adi", "h2flow_riccati._radi:RADI", "low-rank RADI; factored weights"),
        Offer("riccati", "dense", "h2flow_riccati._dense:Dense", "Schur method; small systems"),
    ]
