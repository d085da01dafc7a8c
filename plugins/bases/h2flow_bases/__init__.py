"""Basis builders. The modules are private: choose a backend by name."""

from h2flow import Offer, hookimpl

_INCREMENTAL = "h2flow_bases._pod:Incremental"


@hookimpl
def h2flow_backends() -> list[Offer]:
    return [
        Offer("basis", "pod", "h2flow_bases._pod:POD", "POD of all the snapshots at once"),
        Offer("basis", "incremental", _INCREMENTAL, "POD a batch at a time, in less memory"),
    ]
